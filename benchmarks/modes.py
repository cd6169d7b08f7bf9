"""How often the modes' 95 % intervals and bounds hold, on limits with exact probabilities."""

import argparse
import math

import numpy as np
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.estimators.methods import find_method
from rarehpc.estimators.run import Run
from rarehpc.model.problem import shape_of

METHODS = {"auto": {"learn": False}, "sus": {}, "sis": {}, "ce": {}, "mc": {"samples": 30_000}}


def planes(betas, angle, units=1.0, skews=1e-9, system=None):
    """Each limit's plane is turned by `angle` from a shared direction towards one of its own."""
    betas, skews, count = np.array(betas), np.array(skews), len(betas)
    normals = math.cos(math.radians(angle)) * np.eye(1, 6) + math.sin(math.radians(angle)) * np.eye(count, 6, 1)

    def solver(**inputs):
        scores = np.column_stack(list(inputs.values())) @ normals.T
        return {"margins": (np.expm1(skews * betas) - np.expm1(skews * scores)) / skews * units}

    problem = rh.Problem(
        rh.Solver(solver, vectorized=True),
        inputs={f"u{number}": stats.norm() for number in range(6)},
        limits={f"limit{number}": f"margins[{number}]" for number in range(count)},
        system=system,
    )
    return problem, ndtr(-betas)


def column():
    """A Gumbel load against two lognormal capacities, by quadrature."""
    load, strength, stiffness = (
        stats.gumbel_r(5600, 700),
        stats.lognorm(0.15, scale=2e4),
        stats.lognorm(0.13, scale=1.6e4),
    )
    problem = rh.Problem(
        rh.Solver(lambda load, stiffness: {"stress": 750 * load, "drift": 0.01 * load / stiffness}, vectorized=True),
        inputs={"load": load, "strength": strength, "stiffness": stiffness},
        limits={"strength": "750 * strength - stress", "sway": "0.01 - drift"},
    )
    scores, step = np.linspace(-8, 8, 4001, retstep=True)
    weights = step * stats.norm.pdf(scores)
    return problem, np.array([weights @ load.sf(capacity.ppf(ndtr(scores))) for capacity in (strength, stiffness)])


PROBLEMS = {
    "apart": planes([3.5, 3.7, 4.3, 6], 90),
    "overlapping": planes([3.5, 3.7, 4.3, 6], 20),
    "units": planes([3.5, 3.7, 4.3, 6], 50, units=[1e7, 1e-3, 1, 10]),
    "skewed": planes([3.5, 3.7, 4.3, 5], 50, skews=[0.4, -0.3, 0.2, -0.2]),
    "column": column(),
    "parallel": planes([1.5, 2, 3], 50, system="parallel"),
    "cut sets": planes([1.5, 3, 3.6], 70, system=[[0, 1], [2]]),
}


def outcomes(problem, exact, method, rng):
    """For each mode: whether its interval holds, whether it is a bound, and whether it should govern but does not."""
    run = Run(find_method(method, METHODS[method]), shape_of(problem), rng)
    run.finish(problem)
    modes = run.result().modes
    return [
        (
            mode.interval[0] <= own <= mode.interval[1],
            mode.is_bound,
            own == exact.max() and bool(modes.governing) and not mode.governs,
        )
        for mode, own in zip(modes.values(), exact, strict=True)
    ]


def main(seeds):
    for method in METHODS:
        rows, lowest = [], {}
        for number, (name, (problem, exact)) in enumerate(PROBLEMS.items()):
            found = np.array(
                [outcomes(problem, exact, method, np.random.default_rng([number, seed])) for seed in seeds]
            )
            rows.append(found.reshape(-1, 3))
            lowest[name] = found[:, :, 0].mean(axis=0).min()
        holds, is_bound, is_overlooked = np.vstack(rows).T
        print(f"{method}: the likeliest mode is not among the governing in {is_overlooked.sum()} runs")
        for kind, own in ("intervals", holds[~is_bound]), ("bounds", holds[is_bound]):
            print(f"  {own.mean():.1%} of {len(own)} {kind} hold")
        print(
            "  the worst mode of each:", ", ".join(f"{name} {share:.0%}" for name, share in lowest.items()), flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    main(range(options.first_seed, options.first_seed + options.runs))
