"""Going on where the model gives no value, and finding out at the end whether that mattered.

A solve without a value counts as a failure, so the method itself seeks out and weighs the region of such solves. The
share of its failure samples that lie there is then the share of the estimate that is in doubt. Far exploration points
have no weight; they show the region only by where they lie, and a few more solves settle whether it is near.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from rarehpc.arrays import Floats
from rarehpc.errors import ModelError
from rarehpc.estimators.call_limit import CallLimit
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace, relay
from rarehpc.estimators.uncertainty import Z95
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import distinct_rows, squared_norms
from rarehpc.sampling.half_spaces import cover
from rarehpc.sampling.weights import normalize

_HARMLESS_SHARES = (0.01, 0.1)  # of the estimate; between these, half its CoV is harmless
_PLAIN_SHARE, _PLAIN_COUNT = 0.3, 10  # so many failure samples without a value end a run at once
_LEAP = 2.0  # an estimate that ends so many times above its last interval owes that to the solves in between
_KEPT_NUMBERS = 2**18
_MOST_MARKED = 10**6
_IF_UNRELATED = ' If their cause passes, give retries=2. If they say nothing about failure, use "missing" for "bound".'


class _Points:
    """The first points that it is given, as many as memory allows."""

    def __init__(self, dim: int, most_numbers: int = _KEPT_NUMBERS) -> None:
        self._blocks, self._room = [np.empty((0, dim))], max(most_numbers // dim, 1)

    def add(self, points: Floats) -> None:
        if self._room:
            self._blocks.append(points[: self._room].copy())
            self._room -= len(self._blocks[-1])

    @property
    def all(self) -> Floats:
        return np.concatenate(self._blocks)


class MissingValues:
    """With `learns`, the method's failure samples include points that were never solved."""

    def __init__(self, shape: Shape, trace: Trace, learns: bool) -> None:
        self._shape, self._trace, self._learns = shape, trace, learns
        self.count = 0
        self._marks: set[int] = set()
        self._missing, self._solved, self._failing = _Points(shape.dim), _Points(shape.dim), _Points(shape.dim)
        self._needed: Request | None = None  # a solve whose missing value the method could not do without
        self._is_first = not learns  # a method's first points are plain samples of the inputs
        self._among_first: tuple[float, Request] | None = None
        self._last_weighed: Estimate | None = None
        # While the latest solves have no value: the upper end of the interval before them, and the last of them.
        self._trailing: tuple[float, Request] | None = None
        for solves in trace.past.paid:
            self._note(Request(solves.points, solves.level, tolerant=True, components=True), solves.components)

    def watch(self, estimator: Estimation, stand_in: float = -math.inf) -> Estimation:
        """The estimator, with `stand_in` for g wherever the model has no value."""
        return relay(estimator, lambda request: self._answer(request, stand_in))

    def conclude(
        self, estimate: Estimate, call_limit: CallLimit, as_safe: Callable[[], Estimation] | None
    ) -> Estimation:
        """The estimate with what is to be said of missing values. `as_safe` runs the method with those as safe."""
        if not self.count:
            return estimate
        if estimate.points:
            return (yield from self._conclude_points(estimate, call_limit))
        share, size, heaviest = self._share(estimate)
        low, high = estimate.interval
        low = _lower_end(estimate, share, size)
        if self._shape.bounds_failed_solves:
            if (
                as_safe and share > 0.5 and size * (1 - share) < _PLAIN_COUNT
            ):  # too few real failures to say much of them
                low = float(np.fmax(low, (yield from as_safe()).interval[0]))
            self._report_bound(estimate, share, has_samples=size > 0)
            return replace(estimate, interval=(low, high))

        harmless = float(np.clip(np.nan_to_num(estimate.cov / 2, nan=1), *_HARMLESS_SHARES))
        if heaviest is not None and share > harmless:
            yield from self._stop(Request(heaviest[None], self._shape.finest))
        if self._learns and self._trailing is not None and estimate.probability > _LEAP * self._trailing[0] > 0:
            yield from self._stop(self._trailing[1])
        if self._needed is not None and math.isnan(estimate.probability) and estimate.status != "budget":
            yield from self._stop(self._needed)
        scale = estimate.probability if estimate.probability > 0 else high
        for mass, request in self._scattered():
            if mass > harmless * scale:
                yield from self._stop(request)
        there, unchecked = yield from self._far_probability(harmless * scale, call_limit)
        there = max(there, share * scale if share else 0.0)
        self._trace.step("failed solves", count=self.count, probability=there)
        if unchecked:
            self._trace.warn(
                f"{self._counted()} Up to {unchecked:.1g} of probability may lie where it fails, which could change "
                "the estimate, and max_calls left no solves to check that. Raise max_calls, or fix the model."
            )
        else:
            # From the few points without a value, so it is only a guess; the limit is what was checked.
            guess = f", perhaps {there:.1g}," if there > 1e-30 else ""
            limit = f"less than {harmless * scale:.1g}{guess}" if scale > 0 else "an unknown amount"
            self._trace.warn(
                f"{self._counted()} That does not change the estimate: {limit} of probability lies where it fails."
            )
        return replace(estimate, interval=(low, min(high + unchecked, 1)))

    def _conclude_points(self, estimate: Estimate, call_limit: CallLimit) -> Estimation:
        """The point that rests most on missing values, or else the rarest, speaks for all. Each has its lower end."""
        points, ranked = [], []
        for point in estimate.points:
            own = point.estimate
            share, size, _ = self._share(own)
            points.append(
                replace(point, estimate=replace(own, interval=(_lower_end(own, share, size), own.interval[1])))
            )
            if own.failures is not None:
                ranked.append(((share, -own.probability), own))
        worst = max(ranked, key=lambda pair: pair[0])[1] if ranked else replace(estimate, points=())
        yield from self.conclude(worst, call_limit, None)
        low = _lower_end(estimate, *self._share(estimate)[:2])
        return replace(estimate, interval=(low, estimate.interval[1]), points=tuple(points))

    def _answer(self, request: Request, stand_in: float) -> Asking[Floats]:
        shape = self._shape
        if request.gradient:  # where g has no value, it has no slope either
            return (yield replace(request, tolerant=True) if self.count else request)
        yield from self._stop_if_scattered()
        system = shape.system if shape.bounds_failed_solves and not request.components else None
        asked = replace(request, tolerant=True, components=request.components or system is not None)
        values = yield asked
        packed = None
        if request.outputs and shape.limits is not None and values.ndim > 1:
            values, packed = np.hsplit(values, [len(shape.limits.names)])
        is_missing = self._note(replace(asked, tolerant=request.tolerant) if system else request, values)
        self._note_trailing(request, is_missing)
        if self.count and is_missing.any():
            if not (request.tolerant or shape.bounds_failed_solves):
                self._needed = Request(request.points[[is_missing.argmax()]], request.level)
                if self._is_first and request.level == shape.finest:
                    self._among_first = float(is_missing.mean()), self._needed
                if is_missing.all() and len(is_missing) >= _PLAIN_COUNT:
                    yield from self._stop(self._needed)
                yield from self._stop_if_plain()
            if shape.bounds_failed_solves:
                values = np.where(np.isnan(values) | (values == -np.inf), stand_in, values)
            elif not request.tolerant:
                values = np.where(np.isnan(values), stand_in, values)
        self._is_first &= request.tolerant and len(values) == 1  # a lone solve may come before them
        if packed is not None:
            return np.hstack([values, packed])
        return values if system is None else system.values(values)

    def _note_trailing(self, request: Request, is_missing: np.ndarray) -> None:
        """An outage in a run's last solves leaves too few of them to show as a region."""
        if not is_missing[-1:].any():
            self._trailing = None
        elif self._trailing is None or not is_missing.all():
            self._trailing = self._trace.so_far.interval[1], Request(request.points[-1:], request.level)

    def _note(self, request: Request, values: Floats) -> np.ndarray:
        """Which points have no value."""
        missing = np.isnan(values)
        if self._shape.bounds_failed_solves:
            missing |= values == -np.inf
        is_missing = missing.any(axis=1) if values.ndim > 1 else missing
        self.count += int(np.count_nonzero(is_missing))
        if request.level != self._shape.finest or not (self.count or request.tolerant or self._learns):
            return is_missing
        as_safe = np.where(missing, np.inf, values)
        if values.ndim > 1:
            as_safe = as_safe[:, 0] if self._shape.system is None else self._shape.system.values(as_safe)
        in_doubt = request.points[is_missing & (as_safe > 0)]
        if len(self._marks) < _MOST_MARKED:
            self._marks.update(hash(point.tobytes()) for point in in_doubt)
        self._missing.add(in_doubt)
        self._solved.add(request.points[~is_missing])
        if self._learns:
            self._failing.add(request.points[as_safe <= 0])
        return is_missing

    def _share(self, estimate: Estimate) -> tuple[float, float, Floats | None]:
        """Of the estimate, what rests on missing values; the samples' effective number; the weightiest such solve."""
        if estimate.failures is None or estimate.log_weights is None or not len(estimate.failures):
            return 0.0, 0.0, None
        first, copy_of = distinct_rows(estimate.failures)
        points, weights = estimate.failures[first], np.bincount(copy_of, normalize(estimate.log_weights))
        solves = self._nearest_solves(points) if self._learns and len(self._missing.all) else points
        is_missing = np.array([hash(point.tobytes()) in self._marks for point in solves])
        heaviest = solves[(weights * is_missing).argmax()] if is_missing.any() else None
        if self._learns and self._shape.bounds_failed_solves:
            # Few solves lie deep in the failure region, so all is in doubt beyond the last that worked.
            for region in cover(self._missing.all, self._solved.all):
                is_missing |= points @ region.normal > region.near
        in_doubt = weights * is_missing
        return min(float(in_doubt.sum()), 1.0), 1 / float(weights @ weights), heaviest

    def _nearest_solves(self, points: Floats) -> Floats:
        """Among those that showed failure, or gave no value."""
        from scipy.spatial import KDTree

        solves = np.vstack([self._missing.all, self._failing.all])
        return solves[KDTree(solves).query(points)[1]]

    def _stop_if_plain(self) -> Asking[None]:
        share, size, heaviest = self._share(self._trace.so_far)
        if heaviest is not None and share > _PLAIN_SHARE and share * size >= _PLAIN_COUNT:
            yield from self._stop(Request(heaviest[None], self._shape.finest))

    def _stop_if_scattered(self) -> Asking[None]:
        """Before the method takes such points for a failure region, and spends its budget on the search for it."""
        so_far = self._trace.so_far
        if self._needed is None or self._learns or so_far is self._last_weighed:
            return
        self._last_weighed = so_far
        for mass, request in self._scattered():
            if mass > _HARMLESS_SHARES[1] * so_far.interval[1]:
                yield from self._stop(request)

    def _stop(self, request: Request) -> Asking[None]:
        """Asks for the point again and strictly, so that the run ends with the model's own error."""
        yield request
        raise ModelError(
            f"{self._counted()} That could change the estimate. One of them worked when it was tried again, so give "
            'the Problem retries=2, which waits and tries again. Or leave such solves out, with on_nan="missing".'
        )

    def _scattered(self) -> Iterator[tuple[float, Request]]:
        """Values may also be missing here and there, where no method finds a region. Some of their weight."""
        if self._among_first is not None:
            yield self._among_first
        missing, solved = self._missing.all, self._solved.all
        if len(missing):
            nearest = missing[squared_norms(missing).argmin()]
            missing_beyond, solved_beyond = (
                np.sum(points @ nearest >= 0.999 * nearest @ nearest) for points in (missing, solved)
            )
            mass = ndtr(-np.linalg.norm(nearest)) * missing_beyond / (missing_beyond + solved_beyond)
            yield float(mass), Request(nearest[None], self._shape.finest)

    def _far_probability(self, harmless: float, call_limit: CallLimit) -> Asking[tuple[float, float]]:
        """Of the half-spaces that hold missing values alone; and how much may lie in those that cannot be checked."""
        if not len(self._missing.all) or not harmless > 0:
            return 0.0, 0.0
        regions = cover(self._missing.all, self._solved.all)
        reach = -float(ndtri(harmless))
        near = [region for region in regions if region.near < reach]
        there = sum(float(ndtr(-region.far)) for region in regions if region.far > reach)
        if len(near) > call_limit.left:
            return there, sum(float(ndtr(-region.near)) for region in near)
        if near:  # strictly: if the model has no value this near, the run ends with its error
            yield Request(reach * np.array([region.normal for region in near]), self._shape.finest)
        return there, 0.0

    def _report_bound(self, estimate: Estimate, share: float, has_samples: bool) -> None:
        self._trace.step("failed solves", count=self.count, probability=share * estimate.probability)
        if not has_samples:
            self._trace.warn(f"{self._counted()} Without failure samples, their weight is unknown. Use auto.")
            return
        self._trace.warn(
            f"{self._counted()} They count as failures, and make up {share:.0%} of the probability "
            f"({share * estimate.probability:.2g}). The lower end of the interval counts them as safe."
            + (_IF_UNRELATED if share > 0.5 else "")
        )

    def _counted(self) -> str:
        return f"The model gave no value in {self.count:,} {'solve' if self.count == 1 else 'solves'}."


def _lower_end(estimate: Estimate, share: float, size: float) -> float:
    """Of the probability with solves without a value as safe. The error of their share adds to the estimate's own."""
    low = estimate.interval[0]
    if not (share > 0 and low > 0):
        return low
    if share > 1 - 1e-9:
        return 0.0
    # Samples from Markov chains are worth fewer than their weights say, and the CoV knows that.
    size = min(size, estimate.cov**-2) if estimate.cov > 0 else size
    margin = math.hypot(math.log(estimate.probability / low), Z95 * math.sqrt(share / ((1 - share) * size)))
    return estimate.probability * (1 - share) * math.exp(-margin)
