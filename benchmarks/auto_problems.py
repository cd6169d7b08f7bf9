"""Problems with known answers that are awkward in different ways, for judging `auto`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, stats

import rarehpc as rh

tail = stats.norm.sf


def mean_over_normal(f: Callable[[float], float]) -> float:
    return float(integrate.quad(lambda z: f(z) * stats.norm.pdf(z), -12, 12, points=[-4, 0, 4], limit=500, epsabs=0)[0])


def union(*betas: float) -> float:
    return float(-np.expm1(np.log1p(-tail(betas)).sum()))


def turned(g: Callable[[np.ndarray], np.ndarray], rank: int, dim: int, reference: float) -> rh.Problem:
    """g of `rank` variables that lie along no axis of `dim` inputs."""
    axes = np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, rank)))[0]
    return rh.Problem(lambda u: g(u @ axes), dim, reference=reference)


def series(betas: list[float], dim: int) -> rh.Problem:
    return turned(lambda z: (betas - z).min(axis=1), len(betas), dim, union(*betas))


def parabola(beta: float, curvature: float, dim: int) -> rh.Problem:
    reference = mean_over_normal(lambda z: tail(beta + curvature * z**2))
    return turned(lambda z: beta + curvature * z[:, 1] ** 2 - z[:, 0], 2, dim, reference)


def sphere(dim: int, probability: float) -> rh.Problem:
    return rh.Problem(lambda u: stats.chi2.isf(probability, dim) - np.sum(u**2, axis=1), dim, reference=probability)


def behind_a_ridge(dim: int) -> rh.Problem:
    """g leads downhill to a far region; the near one shows only at the last moment."""
    return turned(lambda z: np.minimum(0.1 * (5 - z[:, 0]), 10 * (4 - z[:, 1])), 2, dim, union(5, 4))


def two_levels(coarse: Callable[[np.ndarray], np.ndarray], dim: int = 20) -> rh.Problem:
    finest = rh.Level(lambda u: np.minimum(4 - u[:, 0], 4.1 - u[:, 1]), dim, cost=100)
    return rh.Problem(levels=[rh.Level(coarse, dim, cost=1), finest], reference=union(4, 4.1))


def sum_of(distribution: object, count: int, limit: float, reference: float) -> rh.Problem:
    inputs = {f"x{number}": distribution for number in range(count)}
    return rh.Problem(lambda x: limit - x.sum(axis=1), inputs=inputs, reference=reference)


PROBLEMS: dict[str, Callable[[], rh.Problem]] = {
    "even odds": lambda: series([0.0], 3),
    "P = 0.04": lambda: series([1.75], 20),
    "P = 1e-12, dim 1": lambda: series([7.034], 1),
    "P = 1e-12, dim 50": lambda: series([7.034], 50),
    "plane, dim 1000": lambda: series([4.0], 1000),
    "both tails, dim 1": lambda: rh.Problem(lambda u: np.minimum(4 - u, 4.3 + u), 1, reference=tail(4) + tail(4.3)),
    "unequal modes, dim 3": lambda: series([4.5, 4.7, 5.0], 3),
    "unequal modes, dim 100": lambda: series([4.5, 4.7, 5.0], 100),
    "ten modes, dim 10": lambda: series([4.5] * 10, 10),
    "forty modes, dim 40": lambda: series([4.0] * 40, 40),
    "behind a ridge, dim 2": lambda: behind_a_ridge(2),
    "behind a ridge, dim 60": lambda: behind_a_ridge(60),
    "corner, dim 5": lambda: turned(lambda z: (2.2 - z).max(axis=1), 3, 5, tail(2.2) ** 3),
    "corner, dim 50": lambda: turned(lambda z: (2.2 - z).max(axis=1), 3, 50, tail(2.2) ** 3),
    "concave, dim 2": lambda: parabola(4.5, -0.12, 2),
    "concave, dim 100": lambda: parabola(4.5, -0.12, 100),
    "convex, dim 100": lambda: parabola(4, 2.5, 100),
    "kink, dim 30": lambda: turned(
        lambda z: 5.5 - np.abs(z[:, 1]) - z[:, 0], 2, 30, mean_over_normal(lambda z: tail(5.5 - abs(z)))
    ),
    "product, dim 2": lambda: rh.Problem(
        lambda u: 10 - u[:, 0] * u[:, 1], 2, reference=mean_over_normal(lambda z: tail(10 / max(abs(z), 1e-9)))
    ),
    "sphere, dim 5": lambda: sphere(5, 1e-6),
    "sphere, dim 100": lambda: sphere(100, 1e-5),
    "island, dim 2": lambda: rh.Problem(
        lambda u: np.hypot(u[:, 0] - 3, u[:, 1] - 3) - 0.5, 2, reference=stats.ncx2.cdf(0.25, 2, 18)
    ),
    "stairs, dim 20": lambda: turned(lambda z: np.ceil(2 * (4 - z[:, 0])), 1, 20, tail(4)),
    "ripples, dim 20": lambda: turned(
        lambda z: 4 + 0.3 * np.sin(8 * z[:, 1]) - z[:, 0],
        2,
        20,
        mean_over_normal(lambda z: tail(4 + 0.3 * math.sin(8 * z))),
    ),
    "pass or fail, dim 3": lambda: turned(lambda z: np.sign(4.5 - z[:, 0]), 1, 3, tail(4.5)),
    "pass or fail, dim 30": lambda: turned(lambda z: np.sign(3 - z[:, 0]), 1, 30, tail(3)),
    "exponential g, dim 40": lambda: turned(lambda z: math.exp(13.5) - np.exp(3 * z[:, 0]), 1, 40, tail(4.5)),
    "20 exponentials": lambda: sum_of(stats.expon(), 20, 45, stats.gamma.sf(45, 20)),
    "4 uniforms": lambda: sum_of(stats.uniform(), 4, 3.9, 0.1**4 / 24),
    "5 Cauchy inputs": lambda: sum_of(stats.cauchy(), 5, 1e5, stats.cauchy.sf(1e5, scale=5)),
    "two modes, dim 1000": lambda: series([4.0, 4.2], 1000),
    "four lobes, dim 25": lambda: turned(
        lambda z: 12.5 - np.abs(z[:, 0] * z[:, 1]),
        2,
        25,
        mean_over_normal(lambda z: 2 * tail(12.5 / max(abs(z), 1e-9))),
    ),
    "origin fails, dim 100": lambda: rh.Problem(
        lambda u: 0.1 * np.sum(u[:, 1:] ** 2, axis=1) - 4.5 - u[:, 0],
        100,
        reference=mean_over_normal(lambda z: stats.chi2.cdf(10 * (4.5 + z), 99)),
    ),
    "bowl, dim 50": lambda: rh.Problem(
        lambda u: 7 - 0.05 * np.sum(u[:, 1:] ** 2, axis=1) - u[:, 0],
        50,
        reference=mean_over_normal(lambda z: stats.chi2.sf(20 * (7 - z), 49)),
    ),
    "thin slab, dim 5": lambda: turned(lambda z: np.abs(z[:, 0] - 3.5) - 0.02, 1, 5, tail(3.48) - tail(3.52)),
    "largest of 200": lambda: rh.Problem(lambda u: 5 - u.max(axis=1), 200, reference=union(*[5.0] * 200)),
    "smallest of 15": lambda: rh.Problem(lambda u: -u.min(axis=1), 15, reference=0.5**15),
    "plane and corner, dim 8": lambda: turned(
        lambda z: np.minimum(4.3 - z[:, 0], 5 * (2.7 - z[:, 1:]).max(axis=1)), 3, 8, tail(4.3) + tail(2.7) ** 2
    ),
    "plane and corner, dim 40": lambda: turned(
        lambda z: np.minimum(4.3 - z[:, 0], 5 * (2.7 - z[:, 1:]).max(axis=1)), 3, 40, tail(4.3) + tail(2.7) ** 2
    ),
    "hidden cliff, dim 30": lambda: turned(lambda z: np.where(z[:, 1] > 4, -1, 4.2 - z[:, 0]), 2, 30, union(4, 4.2)),
    "hidden cliff, dim 6": lambda: turned(lambda z: np.where(z[:, 1] > 4, -1, 4.2 - z[:, 0]), 2, 6, union(4, 4.2)),
    "noisy solver, dim 30": lambda: turned(
        lambda z: 4 - z[:, 0] + 0.1 * np.sin(1e5 * z[:, 1]), 2, 30, float(tail(4 + 0.1 * np.sin(np.arange(999))).mean())
    ),
    "plateau, dim 40": lambda: turned(lambda z: np.minimum(1, 4.5 - z[:, 0]), 1, 40, tail(4.5)),
    "coarse level is good": lambda: two_levels(lambda u: np.minimum(4.1 - u[:, 0], 4.2 - u[:, 1]) + 0.05 * u[:, 2]),
    "coarse level lacks a mode": lambda: two_levels(lambda u: 4 - u[:, 0]),
    "coarse level shifts a mode": lambda: two_levels(lambda u: np.minimum(4 - u[:, 0], 5.6 - u[:, 1])),
    "coarse level points away": lambda: two_levels(lambda u: 4 + u[:, 0]),
}


def of_one(
    g: Callable[[np.ndarray], np.ndarray], reference: float, distribution: object = None, **options: Any
) -> Callable[[], rh.Problem]:
    return lambda: rh.Problem(g, inputs={"x": distribution or stats.norm()}, reference=reference, **options)


HARD_CASES = {
    "certain failure": of_one(lambda x: x - 5000, 1.0),
    "origin fails": of_one(lambda x: x - 0.9, 0.9, stats.uniform()),
    "plateau": of_one(lambda x: np.minimum(1, 4 - x), tail(4)),
    "pass or fail": of_one(lambda x: np.where(x > 3, -1, 1), tail(3)),
    "tiny g": of_one(lambda x: 1e-9 * (3.5 - x), tail(3.5)),
    "huge g": of_one(lambda x: 1e9 * (3.5 - x), tail(3.5)),
    "far tail": of_one(lambda x: 8 - x, tail(8)),
    "far tail of a marginal": of_one(lambda x: 40 - x, math.exp(-40), stats.gumbel_r()),
    "NaN fails": of_one(lambda x: np.sqrt(np.where(x < 0, np.nan, x)) - 0.1, tail(2.99), stats.norm(3), on_nan="fail"),
    "infinite g": of_one(lambda x: np.where(x < 0, np.inf, 3 - x), tail(3)),
}
