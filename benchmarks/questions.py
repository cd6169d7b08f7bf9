"""Curves, design values and sensitivities against closed forms: python benchmarks/questions.py KIND WAY RUNS [words].

KIND is curve, solve-for or sensitivity. WAY is "plain", "learn", or a max_calls. The references come from formulas or
from one-dimensional integrals.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

import rarehpc as rh

TARGETS = np.logspace(-2, -7, 6)
SCORES = np.linspace(-9, 9, 1201)
WEIGHTS = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])


@dataclass(frozen=True)
class Family:
    problem: rh.Problem
    over: str | None
    between: tuple[float, float]
    exact: Callable[[float], float]

    def value_for(self, probability: float) -> float:
        return brentq(lambda value: np.log(max(self.exact(value), 1e-300) / probability), *self.between)


def lognormal(mean: float, cov: float) -> Any:
    return rh.distribution("lognormal", mean=mean, cov=cov)


def beam(over: str | None) -> Family:
    """A Gumbel load against a product of five lognormal inputs, which is lognormal itself."""
    covs = {"strength": 0.08, "width": 0.03, "span": 0.02, "model": 0.1, "duration": 0.05}
    inputs = {name: lognormal(1, cov) for name, cov in covs.items()}
    inputs |= {"load": rh.distribution("gumbel", mean=100, std=20), "depth": 0.37}
    problem = rh.Problem(
        rh.Formula("1 - load * span / (3000 * strength * width * model * duration * depth^2)"), inputs=inputs
    )
    variances = np.log1p(np.square(list(covs.values())))
    ratios = np.exp(np.sqrt(variances.sum()) * SCORES - variances.sum() / 2 + variances[2])

    def exact(threshold: float = 0.0, depth: float = 0.37, mean: float = 100.0) -> float:
        return float(
            WEIGHTS @ rh.distribution("gumbel", mean=mean, std=20).sf((1 - threshold) * 3000 * depth**2 * ratios)
        )

    if over == "load.mean":
        return Family(problem, over, (1.0, 300.0), lambda value: exact(mean=value))
    if over == "depth":
        return Family(problem, over, (0.2, 0.45), lambda value: exact(depth=value))
    return Family(problem, None, (-0.5, 0.7), exact)


def parabola(over: str | None) -> Family:
    """A curved surface in ten inputs."""

    def g(x: np.ndarray) -> np.ndarray:
        return x[:, 10] - x[:, :9].sum(axis=1) / 3 - 0.08 * x[:, 9] ** 2

    def exact(margin: float) -> float:
        return float(WEIGHTS @ ndtr(0.08 * SCORES**2 - margin))

    problem = rh.Problem(g, inputs={f"x{number}": stats.norm() for number in range(10)} | {"margin": 4.0})
    return (
        Family(problem, over, (1.5, 6.5), exact) if over else Family(problem, None, (-2.5, 2.5), lambda t: exact(4 - t))
    )


def two_modes(over: str | None) -> Family:
    """The minimum of two modes, not declared as a system. The second takes over at the rare end."""

    def g(x: np.ndarray) -> np.ndarray:
        return np.minimum(x[:, 3] - x[:, 0], x[:, 3] + 1.5 - 1.4 * x[:, 1])

    def exact(margin: float) -> float:
        first, second = ndtr(-margin), ndtr(-(margin + 1.5) / 1.4)
        return float(first + second - first * second)

    problem = rh.Problem(g, inputs={name: stats.norm() for name in "abc"} | {"margin": 4.0})
    return (
        Family(problem, over, (1.5, 7.0), exact) if over else Family(problem, None, (-3.0, 2.5), lambda t: exact(4 - t))
    )


FAMILIES = {
    "beam, threshold": lambda: beam(None),
    "beam, depth": lambda: beam("depth"),
    "beam, load.mean": lambda: beam("load.mean"),
    "parabola, threshold": lambda: parabola(None),
    "parabola, margin": lambda: parabola("margin"),
    "two modes, threshold": lambda: two_modes(None),
    "two modes, margin": lambda: two_modes("margin"),
}


def one_curve(family: Family, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    values = [family.value_for(target) for target in TARGETS]
    found = rh.curve(family.problem, values, family.over, seed=seed, **options)
    low, high = found.interval.T
    figures = {"holds": (low <= TARGETS) & (high >= TARGETS), "errors": found.probability / TARGETS - 1}
    if not options:
        figures["rarest alone"] = rh.curve(family.problem, values[-1:], family.over, seed=seed).calls
    return figures | {"answer": found}


def one_solution(family: Family, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    target, between = TARGETS[2 + seed % 3], family.between if family.over else None
    found = rh.solve_for(family.problem, family.over, between, probability=target, seed=seed, **options)
    holds = found.interval[0] <= family.value_for(target) <= found.interval[1]
    return {"holds": [holds], "errors": [family.exact(found.value) / target - 1], "answer": found}


@cache
def correlated_lognormals() -> tuple[rh.Problem, dict[str, np.ndarray]]:
    """R - S1 * S2 with Pearson correlations, and its derivatives by differences of the closed form."""
    names, correlation = ["R", "S1", "S2"], np.array([[1, 0.3, 0], [0.3, 1, 0.5], [0, 0.5, 1]])
    moments, signs = np.array([[40, 4], [2, 0.4], [5, 1.0]]), np.array([1, -1, -1])

    def exact(moments: np.ndarray) -> float:
        covs = moments[:, 1] / moments[:, 0]
        covariance = np.log1p(correlation * np.outer(covs, covs))
        return float(
            ndtr(-signs @ (np.log(moments[:, 0]) - covariance.diagonal() / 2) / np.sqrt(signs @ covariance @ signs))
        )

    slopes = np.reshape(
        [(exact(moments + step) - exact(moments - step)) / 2e-6 for step in 1e-6 * np.eye(6).reshape(6, 3, 2)], (3, 2)
    )
    inputs = {
        name: rh.distribution("lognormal", mean=mean, std=std) for name, (mean, std) in zip(names, moments, strict=True)
    }
    return rh.Problem(rh.Formula("R - S1 * S2"), inputs=inputs, correlation=correlation), dict(
        zip(names, slopes, strict=True)
    )


def one_sensitivity(_: Any, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    problem, exact = correlated_lognormals()
    found = rh.estimate(problem, seed=seed, **options)
    rows = np.array(
        [[found.sensitivity[name][key] for key in ("mean", "std", "mean_error", "std_error")] for name in exact]
    )
    truths = np.array(list(exact.values()))
    return {
        "holds": np.abs(rows[:, :2] - truths) <= 1.96 * rows[:, 2:],
        "errors": rows[:, :2] / truths - 1,
        "answer": found,
    }


def show(name: str, runs: list[dict[str, Any]]) -> None:
    holds, errors = (np.concatenate([np.ravel(run[key]) for run in runs]) for key in ("holds", "errors"))
    calls = [run["answer"].calls for run in runs]
    cells = {
        "runs": len(runs),
        "intervals hold": f"{holds.sum()}/{len(holds)}",
        "median error": f"{np.median(np.abs(errors)):.3f}",
        "largest": f"{np.max(np.abs(errors)):.2f}",
        "solves": f"{np.median(calls):.0f} (most {max(calls)})",
        "doubted": sum(bool(run["answer"].warnings) for run in runs),
        "s": f"{np.median([run['seconds'] for run in runs]):.1f}",
    }
    if "rarest alone" in runs[0]:
        cells["over the rarest alone"] = f"{sum(calls) / sum(run['rarest alone'] for run in runs):.2f}"
    print(f"{name:<21}", "  ".join(f"{key} {value}" for key, value in cells.items()), flush=True)


def main(kind: str = "curve", way: str = "learn", repetitions: str = "3", *words: str) -> None:
    measure = {"curve": one_curve, "solve-for": one_solution, "sensitivity": one_sensitivity}[kind]
    options = {"max_calls": int(way)} if way.isdigit() else {"plain": {}, "learn": {"learn": True}}[way]
    all_runs = []
    for name, build in ({"correlated lognormals": dict} if kind == "sensitivity" else FAMILIES).items():
        if not words or any(word in name for word in words):
            family, runs = build(), []
            for seed in range(100, 100 + int(repetitions)):
                start = time.process_time()
                runs.append(measure(family, seed, options) | {"seconds": time.process_time() - start})
            show(name, runs)
            all_runs += runs
    show("all", all_runs)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
