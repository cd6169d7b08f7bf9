"""`auto` with learning: python benchmarks/learning.py SUITE BUDGET RUNS [words].

SUITE has formulas: development, held-out, awkward (up to 10 inputs), wide (awkward, with more), signs (development, as
pass or fail), sums or costs. Or it has real solvers: black-boxes, outputs, held-out-black-boxes or held-out-outputs.

BUDGET is a max_calls; "free" for learn=True alone; "race" for that and the ratio of its cost to a run without learning;
"plain-N" for max_calls=N without learning; "advice" for 150 solves, and then the budget that the run advises; or "near"
for 150 solves, and how many of them lie near failure.
"""

import importlib
import re
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import simulators
from auto import SUITES as AUTO_SUITES
from auto_problems import HARD_CASES, PROBLEMS
from engineering_problems import DEVELOPMENT, HELD_OUT, SUMS
from threadpoolctl import threadpool_limits

import rarehpc as rh
from rarehpc.model.problem import attempt, system_values, to_standard

Suite = dict[str, Callable[[], rh.Problem]]
FEW_INPUTS = 10
SMALL_BUDGET = 150
LOWEST_END = 0.01  # of the reference; the score takes a lower end of 0 as this


def awkward(has_few_inputs: bool) -> Suite:
    return {
        name: build for name, build in (PROBLEMS | HARD_CASES).items() if (build().dim <= FEW_INPUTS) == has_few_inputs
    }


def only_signs(build: Callable[[], rh.Problem]) -> rh.Problem:
    problem = build()
    return rh.Problem(lambda u: np.sign(problem.evaluate(u)), problem.dim, reference=problem.reference)


def from_simulator(name: str, attribute: str):
    return getattr(importlib.import_module(f"simulators.{name}"), attribute)


def on_simulators(names: list[str], form: str) -> Suite:
    return {name: partial(from_simulator, name, form) for name in names}


SUITES: dict[str, Callable[[], Suite]] = {
    "development": lambda: DEVELOPMENT,
    "held-out": lambda: HELD_OUT,
    "awkward": partial(awkward, True),
    "wide": partial(awkward, False),
    "signs": lambda: {name: partial(only_signs, build) for name, build in DEVELOPMENT.items()},
    "sums": lambda: SUMS,
    "costs": lambda: AUTO_SUITES["costs"] | {"two-mass": DEVELOPMENT["two mass oscillator"]},
    "black-boxes": partial(on_simulators, simulators.DEVELOPMENT, "black_box"),
    "outputs": partial(on_simulators, simulators.DEVELOPMENT, "problem"),
    "held-out-black-boxes": partial(on_simulators, simulators.HELD_OUT, "black_box"),
    "held-out-outputs": partial(on_simulators, simulators.HELD_OUT, "problem"),
}


def options_of(budget: str) -> dict[str, object]:
    if budget in ("free", "race"):
        return {"learn": True}
    if budget.startswith("plain-"):
        return {"learn": False, "max_calls": int(budget.removeprefix("plain-"))}
    return {"max_calls": int(budget) if budget.isdigit() else SMALL_BUDGET}


def judge(result: rh.Result, truth: float, truth_cov: float) -> dict[str, float]:
    """The interval score of Gneiting and Raftery, on log P: the width, and 40 times the distance of a miss."""
    with np.errstate(divide="ignore"):
        low, middle, high = np.log(np.maximum([result.interval[0], result.probability, result.interval[1]], 0) / truth)
    reach = high - middle if middle < 0 else middle - low
    miss = max(abs(middle) - np.hypot(reach, 1.96 * truth_cov), 0) if np.isfinite(middle) else max(-high, 0)
    return {
        "error": result.probability / truth - 1,
        "holds": miss == 0,
        "ratio": np.exp(high - low),
        "score": high - max(low, np.log(LOWEST_END)) + 40 * miss,
        "trusted": result.status == "converged" and not result.warnings,
        "stopped": any(step["step"] == "stop learning" for step in result.history),
        "cost": result.cost,
    }


def follow_advice(problem: rh.Problem, result: rh.Result, store: str) -> dict[str, float]:
    if not (advice := re.search(r"Roughly max_calls=(\d+)", " ".join(result.warnings))):
        return {}
    second = rh.estimate(problem, max_calls=int(advice[1]), store=store, progress=False)
    suffices = second.status == "converged"
    return {"advised": 1, "sufficed": suffices, "and within 2": suffices and second.calls >= int(advice[1]) / 2}


def near_failure(problem: rh.Problem, store: str, beta: float) -> dict[str, float]:
    """Solves no further out than failures usually lie, at which g changes its sign within 15 % of their distance."""
    u = to_standard(problem, rh.open_solves(store)[list(problem.input_names)].to_numpy())
    usual = problem.dim + beta**2
    u = u[np.sum(u**2, axis=1) < usual + 3 * np.sqrt(2 * usual)]
    inner, outer = (system_values(problem, attempt(problem, factor * u).components) for factor in (0.85, 1.15))
    return {"near failure": np.sum((inner > 0) & ~(outer > 0))}


def measure(problem: rh.Problem, seed: int, budget: str, truth_cov: float) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        start, store = time.process_time(), f"{folder}/run.zarr" if budget in ("advice", "near") else None
        result = rh.estimate(problem, seed=seed, store=store, progress=False, **options_of(budget))
        figures = judge(result, problem.reference, truth_cov) | {"seconds": time.process_time() - start}
        if budget == "race":
            figures["plain cost"] = rh.estimate(problem, seed=seed, learn=False).cost
        elif budget == "advice":
            figures |= follow_advice(problem, result, store)
        elif budget == "near":
            figures |= near_failure(problem, store, result.beta)
    return figures


def show(name: str, runs: list[dict[str, float]]) -> None:
    figures = {key: np.array([run.get(key, 0) for run in runs]) for one in runs for key in one}
    errors = np.abs(figures["error"])
    cells = {
        "runs": len(runs),
        "bias": f"{figures['error'].mean():+.3f}",
        "median error": f"{np.median(errors):.3f}",
        "within 10 %": np.sum(errors <= 0.1),
        "within 20 %": np.sum(errors <= 0.2),
        "covered": figures["holds"].sum(),
        "median ratio": f"{np.median(figures['ratio']):.3g}",
        "ratio to 10": np.sum(figures["ratio"] <= 10),
        "score": f"{figures['score'].mean():.2f}",
        "silently off": np.sum(figures["trusted"] & (errors > 0.2)),
        "doubted": np.sum(~figures["trusted"]),
        "stopped learning": figures["stopped"].sum(),
        "median cost": f"{np.median(figures['cost']):.0f}",
        "s": f"{np.median(figures['seconds']):.1f}",
    }
    cells |= {key: figures[key].sum() for key in ("advised", "sufficed", "and within 2") if key in figures}
    if "near failure" in figures:
        cells["near failure"] = f"{figures['near failure'].mean():.0f}"
    if "plain cost" in figures:
        cells["over plain"] = f"{figures['cost'].sum() / figures['plain cost'].sum():.2f}"
    print(f"{name:<27}", "  ".join(f"{key} {value}" for key, value in cells.items()), flush=True)


def main(suite: str = "held-out", budget: str = "150", repetitions: str = "10", *words: str) -> None:
    all_runs = []
    for name, build in SUITES[suite]().items():
        if not words or any(word in name for word in words):
            problem, is_simulator = build(), name in (*simulators.DEVELOPMENT, *simulators.HELD_OUT)
            truth_cov = from_simulator(name, "REFERENCE_COV") if is_simulator else 0.0
            with threadpool_limits(1):
                runs = [measure(problem, 100 + seed, budget, truth_cov) for seed in range(int(repetitions))]
            show(name, runs)
            all_runs += runs
    show("all", all_runs)


if __name__ == "__main__":
    main(*sys.argv[1:])
