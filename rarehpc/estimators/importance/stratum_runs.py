"""The work on one stratum: plain samples at first, and a run of an estimator if they do not suffice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.call_limit import CallLimit
from rarehpc.estimators.importance.strata import Stratum
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Past, Request, Solves, Trace, relay
from rarehpc.estimators.uncertainty import binomial, with_failures
from rarehpc.model.outputs import Outputs, unpack
from rarehpc.model.problem import Shape

Estimator = Callable[[Shape, AutoOptions, Generator, Trace], Estimation]


class ContinuedRun:
    """A run that can be given further goals. It then starts again, and replays the values that it had."""

    def __init__(self, estimator: Estimator, shape: Shape, seed: Sequence[int], known: Sequence[Solves]) -> None:
        self._estimator, self._shape, self._seed, self._known = estimator, shape, seed, tuple(known)
        self._goals: list[AutoOptions] = []
        self._answers: dict[tuple[int, int, bool, bool, bool], Floats] = {}
        self.trace, self.spent = Trace(), 0

    def go_on(self, options: AutoOptions, rel_error: float, more_calls: int) -> Estimation:
        rel_error = min([rel_error, *(earlier.rel_error for earlier in self._goals)])
        goal = options.model_copy(update={"max_calls": self.spent + more_calls, "rel_error": rel_error})
        self.trace = Trace(past=Past(tuple(self._goals), self._known))
        self._goals.append(goal)
        running = self._estimator(self._shape, goal, np.random.default_rng(self._seed), self.trace)
        limited = CallLimit(max(earlier.max_calls for earlier in self._goals)).limit(running, self.trace)
        return CallLimit(more_calls).limit(relay(limited, self._answer), self.trace)

    def _answer(self, request: Request) -> Asking[Floats]:
        key = hash(request.points.tobytes()), request.level, request.gradient, request.components, request.outputs
        if key not in self._answers:
            self._answers[key] = yield request
            self.spent += len(request.points)
        return self._answers[key].copy()


class StratumRun:
    """`estimate` is of the probability of failure given the stratum. Its points are the whole problem's."""

    def __init__(
        self, stratum: Stratum, whole: Shape, seed: Sequence[int], known: Sequence[Solves], learns: bool
    ) -> None:
        self.stratum, self.mass, self._whole, self._seed, self._known = stratum, stratum.mass, whole, seed, known
        self._limits = whole.limits if learns else None  # a run that learns needs their outputs, and gives their modes
        self._rng = np.random.default_rng([*seed, 0])
        self._counted: list[Solves] = []
        self._values = np.empty(0)
        self._mode_failures = np.zeros(len(self._limits.names) if self._limits else 0, int)
        self.run: ContinuedRun | None = None
        self.estimate = Estimate(0.0, math.inf, (0.0, 1.0), "budget")

    @property
    def drawn(self) -> int:
        return len(self._values)

    @property
    def calls(self) -> int:
        return self.drawn + (self.run.spent if self.run else 0)

    @property
    def so_far(self) -> Estimate:
        """As `estimate`, but also in the middle of a run."""
        running = self.run.trace.so_far if self.run is not None else self.estimate
        return running if running.probability > 0 else self.estimate

    @property
    def has_no_failure(self) -> bool:
        """Though a run has looked for one, also far out. That does not prove the stratum safe."""
        return self.run is not None and self.estimate.status == "no-failure"

    @property
    def error(self) -> float:
        """The standard error of its share of the whole probability, or what stands for that."""
        found = self.estimate
        if self.has_no_failure:  # more calls might find one, but could never bring the bound down far enough
            return 0.0
        if self.run is None and not self.stratum.is_finite and self.drawn:
            share = (found.probability * self.drawn + 0.5) / (self.drawn + 1)  # never 0 or 1 from a few samples
            return self.mass * math.sqrt(share * (1 - share) / self.drawn)
        if found.probability > 0 and found.cov < math.inf:
            return self.mass * found.probability * found.cov
        return self.mass * (found.interval[1] - found.probability) / 2

    @property
    def guess(self) -> float:
        """Its share of the whole probability if g were normal. It only decides the order of the work."""
        finite = self._values[np.isfinite(self._values)]
        if self.estimate.probability > 0 or self.stratum.is_finite or len(finite) < 2 or not finite.std() > 0:
            return self.mass * self.estimate.probability
        return self.mass * float(ndtr(-finite.mean() / finite.std(ddof=1)))

    def count(self, samples: int) -> Asking[None]:
        """Plain Monte Carlo, added to what there is."""
        stratum = self.stratum
        if stratum.is_finite:
            solves, values = yield from self._solve(stratum.medians())
            log_weights = np.where(values <= 0, np.log(stratum.shares), -np.inf)
            modes = tuple(map(_exact, stratum.shares @ self._failed_limits(solves)))
            found = with_failures(_exact(stratum.shares[values <= 0].sum()), solves.points, log_weights)
        else:
            solves, values = yield from self._solve(self._rng.standard_normal((samples, stratum.shape.dim)))
            self._counted.append(solves)
            self._values = np.append(self._values, values)
            self._mode_failures += self._failed_limits(solves).sum(axis=0)
            points = np.vstack([counted.points for counted in self._counted])[self._values <= 0]
            modes = tuple(binomial(int(failures), self.drawn) for failures in self._mode_failures)
            found = with_failures(binomial(len(points), self.drawn), points, np.zeros(len(points)))
        self.estimate = replace(found, modes=modes)

    def run_on(self, estimator: Estimator, options: AutoOptions, rel_error: float, calls: int) -> Asking[None]:
        if self.run is None:
            states = len(self.stratum.states)
            if len(self._whole.steps) > 1 and 1 < states <= calls / 4:
                # So that the variable which chooses the state has a slope. A single input's states have their order.
                solves, values = yield from self._solve(self.stratum.medians())
                self._counted.append(solves)
                self.stratum, calls = self.stratum.in_order(np.argsort(-values, kind="stable")), calls - states
            known = [self._within(solves) for solves in [*self._known, *self._counted]] if options.learn else []
            self.run = ContinuedRun(
                estimator, self.stratum.shape, [*self._seed, 1], [one for one in known if len(one.points)]
            )
        found = yield from relay(self.run.go_on(options, rel_error, calls), self._in_whole)
        found = found.with_points(self.stratum.to_whole)
        if found.probability > 0 or (found.probability == 0 and not self.estimate.probability > 0):
            self.estimate = found

    def _solve(self, points: Floats) -> Asking[tuple[Solves, Floats]]:
        whole, system = self.stratum.to_whole(points), self._whole.system
        names = self._limits.outputs if self._limits else ()
        components = yield Request(whole, self._whole.finest, components=True, outputs=bool(names))
        outputs: Outputs = {}
        if names:
            components, packed = np.hsplit(components, [len(self._mode_failures)])
            outputs = unpack(packed, names)
        values = components[:, 0] if system is None else system.values(components)
        return Solves(whole, self._whole.finest, components, outputs=outputs), values

    def _failed_limits(self, solves: Solves) -> np.ndarray:
        """A column for each mode. A solve without a value may have one component that stands for all."""
        count = len(self._mode_failures)
        return np.broadcast_to(solves.components[:, :count] <= 0, (len(solves.points), count))

    def _within(self, solves: Solves) -> Solves:
        is_inside, points = self.stratum.from_whole(solves.points)
        return replace(solves.chosen(is_inside), points=points[:, : self.stratum.shape.dims[solves.level]])

    def _in_whole(self, request: Request) -> Asking[Floats]:
        points = self.stratum.to_whole(request.points)[:, : self._whole.dims[request.level]]
        values = yield replace(request, points=points)
        return self.stratum.pull_back(request.points, values) if request.gradient else values


def _exact(probability: float) -> Estimate:
    return Estimate(float(probability), 0.0, (float(probability), float(probability)))
