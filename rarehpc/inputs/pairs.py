"""Copulas of two inputs, as maps between normal scores that stay accurate in both far tails.

All that is needed of a copula C is h(v | u) = dC/du, the distribution function of one variable given the other.
The families are those of Joe, "Dependence Modeling with Copulas". Probabilities are held as logarithms.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, stdtr, stdtrit

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.validation import Settings, check

LAST_SCORE = 20.0
_HALVINGS = 50
_NEWTON_STEPS = 12
_MOST_THETA = 200.0


class Conditioning(ABC):
    """Between a variable's own score z, and its score w among the cases in which another has the score `given`."""

    @abstractmethod
    def forward(self, z: Floats, given: Floats) -> Floats: ...

    def inverse(self, w: Floats, given: Floats) -> Floats:
        low, width = np.full(w.shape, -LAST_SCORE), 2 * LAST_SCORE
        for _ in range(_HALVINGS):
            width /= 2
            low = low + width * (self.forward(low + width, given) < w)
        return low + width / 2


@dataclass(frozen=True)
class Gaussian(Conditioning):
    rho: float

    def forward(self, z: Floats, given: Floats) -> Floats:
        return (z - self.rho * given) / math.sqrt(1 - self.rho**2)

    def inverse(self, w: Floats, given: Floats) -> Floats:
        return self.rho * given + math.sqrt(1 - self.rho**2) * w


@dataclass(frozen=True)
class Student(Conditioning):
    rho: float
    df: float

    def forward(self, z: Floats, given: Floats) -> Floats:
        centre, spread = self._given(given)
        return _t_to_score((_score_to_t(z, self.df) - centre) / spread, self.df + 1)

    def inverse(self, w: Floats, given: Floats) -> Floats:
        centre, spread = self._given(given)
        return _t_to_score(centre + spread * _score_to_t(w, self.df + 1), self.df)

    def _given(self, given: Floats) -> tuple[Floats, Floats]:
        t = _score_to_t(given, self.df)
        return self.rho * t, np.hypot(t, math.sqrt(self.df)) * math.sqrt((1 - self.rho**2) / (self.df + 1))


@dataclass(frozen=True)
class Clayton(Conditioning):
    """h = (1 + u^theta (v^-theta - 1))^-(1 + 1/theta)."""

    theta: float

    def forward(self, z: Floats, given: Floats) -> Floats:
        inner = self.theta * log_ndtr(given) + _log_expm1(-self.theta * log_ndtr(z))
        return ndtri_exp(-(1 + 1 / self.theta) * np.logaddexp(0, inner))

    def inverse(self, w: Floats, given: Floats) -> Floats:
        inner = _log_expm1(-log_ndtr(w) / (1 + 1 / self.theta)) - self.theta * log_ndtr(given)
        return ndtri_exp(-np.logaddexp(0, inner) / self.theta)


@dataclass(frozen=True)
class Gumbel(Conditioning):
    """-log h = x (e^s - 1) + (theta - 1) s, with x = -log u, y = -log v and e^(theta s) = 1 + (y / x)^theta."""

    theta: float

    def forward(self, z: Floats, given: Floats) -> Floats:
        x = -log_ndtr(given)
        s = np.logaddexp(0, self.theta * np.log(-log_ndtr(z) / x)) / self.theta
        return ndtri_exp(-x * np.expm1(s) - (self.theta - 1) * s)

    def inverse(self, w: Floats, given: Floats) -> Floats:
        x, wanted, slope = -log_ndtr(given), -log_ndtr(w), self.theta - 1
        s = np.minimum(np.log1p(wanted / x), wanted / max(slope, 1e-100))  # from above, where Newton cannot overshoot
        for _ in range(_NEWTON_STEPS):
            s = s - (x * np.expm1(s) + slope * s - wanted) / (x * np.exp(s) + slope)
        return ndtri_exp(-x * np.exp(_log_expm1(self.theta * s) / self.theta))


@dataclass(frozen=True)
class Frank(Conditioning):
    """h / (1 - h) = e^(theta (v - u)) (1 - e^(-theta v)) / (1 - e^(-theta (1 - v)))."""

    theta: float

    def forward(self, z: Floats, given: Floats) -> Floats:
        ratio = np.expm1(-self.theta * ndtr(z)) / np.expm1(-self.theta * ndtr(-z))
        log_odds = self.theta * (ndtr(z) - ndtr(given)) + np.log(ratio)
        return -np.sign(log_odds) * ndtri_exp(-np.logaddexp(0, np.abs(log_odds)))

    def inverse(self, w: Floats, given: Floats) -> Floats:
        below, above = self._share(w, given), self._share(-w, -given)  # the copula is the same upside down
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))

    def _share(self, w: Floats, given: Floats) -> Floats:
        shifted = log_ndtr(w) - log_ndtr(-w) + self.theta * ndtr(given)
        return (np.logaddexp(0, shifted) - np.logaddexp(0, shifted - self.theta)) / self.theta


@dataclass(frozen=True)
class Joe(Conditioning):
    """h = (1 - b) (1 + b (1 / a - 1))^(1/theta - 1), with a = (1 - u)^theta and b = (1 - v)^theta."""

    theta: float

    def forward(self, z: Floats, given: Floats) -> Floats:
        log_a, log_b = self.theta * log_ndtr(-given), self.theta * log_ndtr(-z)
        log_rest = np.where(log_b < -1, np.log1p(-np.exp(np.minimum(log_b, -1))), np.log(-np.expm1(log_b)))
        return ndtri_exp(log_rest + (1 / self.theta - 1) * np.logaddexp(0, log_b + _log_expm1(-log_a)))


@dataclass(frozen=True)
class Mirrored(Conditioning):
    """With the sign of either score turned, or of both."""

    plain: Conditioning
    own_sign: int
    given_sign: int

    def forward(self, z: Floats, given: Floats) -> Floats:
        return self.own_sign * self.plain.forward(self.own_sign * z, self.given_sign * given)

    def inverse(self, w: Floats, given: Floats) -> Floats:
        return self.own_sign * self.plain.inverse(self.own_sign * w, self.given_sign * given)


@dataclass(frozen=True)
class Pair:
    first: Conditioning  # given the second
    second: Conditioning

    @classmethod
    def of(cls, family: Conditioning, rotation: int = 0) -> "Pair":
        """A rotation by 90 degrees mirrors the first variable, one by 270 the second, and one by 180 both."""
        first, second = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}[rotation]
        return cls(Mirrored(family, first, second), Mirrored(family, second, first))

    def swapped(self) -> "Pair":
        return Pair(self.second, self.first)


class _Named(Settings):
    family: Literal["clayton", "gumbel", "frank", "student", "gaussian"]
    tau: Annotated[float, Field(gt=-1, lt=1)] | None = None
    theta: float | None = None
    rho: Annotated[float, Field(gt=-1, lt=1)] | None = None
    df: Annotated[float, Field(ge=1)] | None = None
    rotation: Literal[0, 90, 180, 270] = 0


def named_pair(table: Mapping[str, Any], where: str) -> Pair:
    """From a table such as {"family": "clayton", "tau": 0.4}."""
    given = check(_Named, table, where)
    is_elliptical = given.family in ("student", "gaussian")
    own, value, other = ("rho", given.rho, given.theta) if is_elliptical else ("theta", given.theta, given.rho)
    if other is not None or (value is None) == (given.tau is None):
        raise InputError(f"{where}: a {given.family} copula needs either Kendall's tau or its own parameter {own}.")
    if (given.df is None) == (given.family == "student"):
        raise InputError(f"{where}: a student copula needs df, its degrees of freedom, and no other takes it.")
    if value is None:
        value = _from_tau(given.family, given.tau or 0.0)
    lowest = {"clayton": 0, "gumbel": 1, "frank": -_MOST_THETA}.get(given.family, -1)
    if not lowest <= value <= _MOST_THETA:
        raise InputError(
            f"{where}: a {given.family} copula needs theta from {lowest:g} to {_MOST_THETA:g}, not {value:.4g}. "
            "For negative dependence give a positive tau and rotation = 90 or 270."
        )
    return Pair.of(family_of(given.family, value, given.df or 0.0), given.rotation)


def family_of(name: str, parameter: float, df: float = 0.0) -> Conditioning:
    if name == "student":
        return Student(parameter, df)
    if name == "gaussian" or abs(parameter) < 1e-7:  # near theta = 0, the families end in independence
        return Gaussian(parameter)
    families: dict[str, Any] = {"clayton": Clayton, "gumbel": Gumbel, "frank": Frank, "joe": Joe}
    return families[name](parameter)


def _from_tau(family: str, tau: float) -> float:
    if family == "clayton":
        return 2 * tau / (1 - tau)
    if family == "gumbel":
        return 1 / (1 - tau)
    if family != "frank":
        return math.sin(math.pi * tau / 2)
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def tau_of(theta: float) -> float:
        return 1 - 4 / theta + 4 / theta**2 * quad(lambda t: t / math.expm1(t), 0, min(theta, 60))[0]

    if abs(tau) < 1e-3:
        return 9 * tau
    return math.copysign(brentq(lambda theta: tau_of(theta) - abs(tau), 5e-3, 8 / (1 - abs(tau))), tau)


def _log_expm1(x: Floats) -> Floats:
    return x + np.log(-np.expm1(-x))


def _score_to_t(z: Floats, df: float) -> Floats:
    return -np.sign(z) * stdtrit(df, ndtr(-np.abs(z)))


def _t_to_score(t: Floats, df: float) -> Floats:
    return -np.sign(t) * ndtri(stdtr(df, -np.abs(t)))
