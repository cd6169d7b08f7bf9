"""The von Mises-Fisher-Nakagami family: a direction and an independent radius.

Wagner et al., "Multilevel sequential importance sampling for rare event estimation", 4.2.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.special import expit, gammaln, ive

from rarehpc.arrays import Floats
from rarehpc.sampling.density import denoise_mean, squared_norms
from rarehpc.sampling.weights import log_mean, noise_factor

_LONGEST_RESULTANT = 0.95  # (4.2); at 1 the density would be a point


@dataclass(frozen=True)
class VonMisesFisherNakagami:
    direction: Floats
    concentration: float
    shape: float
    spread: float

    @classmethod
    def fit(cls, points: Floats, weights: Floats, guide: Floats | None) -> "VonMisesFisherNakagami":
        """Moment estimates from weights that sum to one."""
        dim, squares = points.shape[1], squared_norms(points)
        resultant = (weights / np.sqrt(squares)) @ points
        resultant = denoise_mean(resultant, float(1 - resultant @ resultant) * noise_factor(weights), guide)
        length = float(np.linalg.norm(resultant))
        chi = min(length, _LONGEST_RESULTANT)
        concentration = math.atanh(chi) if dim == 1 else (chi * dim - chi**3) / (1 - chi**2)
        spread = float(weights @ squares)
        # One effective sample's worth of the prior's variance keeps a collapsed population from a zero.
        variance = weights @ (squares - spread) ** 2 + 2 * dim * (weights @ weights)
        direction = resultant / length if length > 0 else np.eye(1, dim)[0]
        return cls(direction, concentration, max(spread**2 / variance, 0.5), spread)

    @property
    def mean(self) -> Floats:
        """Up to a positive factor."""
        return self.direction

    @staticmethod
    def parameter_count(dim: int) -> int:
        return dim + 2

    def sample(self, count: int, rng: Generator) -> Floats:
        radii = np.sqrt(rng.gamma(self.shape, self.spread / self.shape, count))
        if len(self.direction) == 1:
            signs = np.where(rng.random(count) < expit(2 * self.concentration), 1, -1)
            return np.outer(radii * signs, self.direction)
        cosines = self._sample_cosines(count, rng)
        points = rng.standard_normal((count, len(self.direction)))
        along = points @ self.direction
        stretch = radii * np.sqrt((1 - cosines**2) / np.maximum(squared_norms(points) - along**2, 1e-300))
        points *= stretch[:, None]
        points += np.outer(radii * cosines - stretch * along, self.direction)
        return points

    def log_density(self, points: Floats) -> Floats:
        """On R^n, so with the Jacobian 1 / r^(n - 1) of polar coordinates."""
        squares = squared_norms(points)
        radial = (self.shape - len(self.direction) / 2) * np.log(squares) - self.shape / self.spread * squares
        return self._log_constant + radial + self.concentration * (points @ self.direction) / np.sqrt(squares)

    def widened(self) -> "VonMisesFisherNakagami":
        """With a radius that varies at least as much as that of a shifted prior."""
        dim = len(self.direction)
        variance = 2 * dim + 4 * max(self.spread - dim, 0)
        return replace(self, shape=max(min(self.shape, self.spread**2 / variance), 0.5))

    @cached_property
    def _log_constant(self) -> float:
        nakagami = math.log(2) + self.shape * math.log(self.shape / self.spread) - math.lgamma(self.shape)
        return nakagami - _log_sphere_integral(len(self.direction), self.concentration)

    def _sample_cosines(self, count: int, rng: Generator) -> Floats:
        """Rejection sampling after Wood, "Simulation of the von Mises Fisher distribution"."""
        kappa, m = self.concentration, len(self.direction) - 1
        b = m / (2 * kappa + math.hypot(2 * kappa, m))
        mode = (1 - b) / (1 + b)
        accepted = np.empty(0)
        while len(accepted) < count:
            z = rng.beta(m / 2, m / 2, 16 + 3 * (count - len(accepted)) // 2)
            w = (1 - (1 + b) * z) / (1 - (1 - b) * z)
            log_chance = kappa * (w - mode) + m * np.log((1 - mode * w) / (1 - mode**2))
            accepted = np.append(accepted, w[log_chance >= -rng.standard_exponential(len(z))])
        return accepted[:count]


def _log_sphere_integral(dim: int, kappa: float) -> float:
    """log of the integral of exp(kappa cos) over the unit sphere."""
    if kappa > 1e-3 and (bessel := ive(dim / 2 - 1, kappa)) > 1e-250:
        return dim / 2 * math.log(2 * math.pi / kappa) + math.log(kappa * bessel) + kappa
    # For a large dimension and a small kappa the Bessel function underflows, so its series is summed in logarithms.
    k = np.arange(int(kappa) + 50)
    terms = 2 * k * math.log(max(kappa, 1e-300) / 2) - gammaln(k + 1) - gammaln(k + dim / 2)
    return math.log(2 * len(k)) + dim / 2 * math.log(math.pi) + log_mean(terms)
