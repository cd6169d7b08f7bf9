"""Problems whose inputs have rare states, with their exact probabilities."""

import itertools

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

import rarehpc as rh

MARGIN = {"R": stats.norm(11, 1), "S": stats.norm(4, 1)}


def shifted(effect, *distributions, values=(0, 1)):
    """g = R - S - effect(the discrete inputs)."""
    states = np.array(list(itertools.product(values, repeat=len(distributions))), dtype=float)
    masses = np.prod([one.pmf(column) for one, column in zip(distributions, states.T, strict=True)], axis=0)
    return rh.Problem(
        lambda x: x[:, 0] - x[:, 1] - effect(x[:, 2:]),
        inputs=MARGIN | {f"B{number}": one for number, one in enumerate(distributions)},
        reference=float(masses @ ndtr((effect(states) - 7) / np.sqrt(2))),
    )


class MostlyAbsent(stats.rv_continuous):
    """0, but exponential with the chance p."""

    def _cdf(self, x, p):
        return 1 - self._sf(x, p)

    def _sf(self, x, p):
        return p * np.exp(-x)

    def _pdf(self, x, p):
        return p * np.exp(-x)

    def _ppf(self, q, p):
        return self._isf(1 - q, p)

    def _isf(self, q, p):
        return np.maximum(np.log(p / q), 0)


def loaded(load, reference):
    return rh.Problem(lambda x: x[:, 0] - x[:, 1] - x[:, 2], inputs=MARGIN | {"L": load}, reference=reference)


def mostly_absent():
    given_load = integrate.quad(lambda x: np.exp(-x) * ndtr((2 * x - 7) / np.sqrt(2)), 0, 40)[0]
    return loaded(MostlyAbsent(a=0)(1e-4, scale=2), (1 - 1e-4) * ndtr(-7 / np.sqrt(2)) + 1e-4 * given_load)


def far_component():
    load = stats.Mixture([stats.Normal(mu=0, sigma=0.2), stats.Normal(mu=5, sigma=0.5)], weights=[1 - 1e-4, 1e-4])
    return loaded(load, (1 - 1e-4) * ndtr(-7 / np.sqrt(2.04)) + 1e-4 * ndtr(-2 / 1.5))


def barrier():
    """Nothing happens while it holds."""
    return rh.Problem(
        lambda x: np.where(x[:, 2] == 1, x[:, 0] - x[:, 1] - 3, 1),
        inputs=MARGIN | {"B": stats.bernoulli(1e-3)},
        reference=1e-3 * ndtr(-4 / np.sqrt(2)),
    )


def own_modes():
    """Each barrier that fails exposes another load."""
    return rh.Problem(
        lambda x: (np.where(x[:, 3:] == 1, 2.5, 5.5) - x[:, :3]).min(axis=1),
        inputs={f"L{n}": stats.norm() for n in range(3)} | {f"B{n}": stats.bernoulli(1e-3) for n in range(3)},
        reference=1 - (1 - 1e-3 * ndtr(-2.5) - 0.999 * ndtr(-5.5)) ** 3,
    )


CLASSES = stats.rv_discrete(values=([-6, 0, 1.5], [2e-5, 0.9, 0.1 - 2e-5]))
CASES = {
    "accident": lambda: shifted(lambda b: 5 * b[:, 0], stats.bernoulli(1e-4)),
    "harmless accident": lambda: shifted(lambda b: 0.1 * b[:, 0], stats.bernoulli(1e-3)),
    "two accidents": lambda: shifted(lambda b: b @ [3, 6], stats.bernoulli(1e-3), stats.bernoulli(1e-5)),
    "three barriers": lambda: shifted(lambda b: 8 * b.prod(axis=1), *[stats.bernoulli(0.02)] * 3),
    "one pair of eight": lambda: shifted(
        lambda b: 0.2 * b.sum(axis=1) + 5 * b[:, 2] * b[:, 5], *[stats.bernoulli(0.01)] * 8
    ),
    "rare count": lambda: shifted(lambda n: 2 * n[:, 0], stats.poisson(0.02), values=range(20)),
    "count": lambda: shifted(lambda n: 0.3 * n[:, 0] - 1, stats.poisson(3), values=range(40)),
    "count with a threshold": lambda: shifted(lambda n: 6.0 * (n[:, 0] >= 10), stats.poisson(2), values=range(40)),
    "rare lowest class": lambda: shifted(lambda c: np.abs(c[:, 0]) - 1, CLASSES, values=CLASSES.xk),
    "mostly absent load": mostly_absent,
    "far component of a mixture": far_component,
    "barrier": barrier,
    "own modes": own_modes,
}
