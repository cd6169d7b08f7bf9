"""The events of a family without a surrogate."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Budget, Context, Goal, for_whole_budget
from rarehpc.estimators.importance.adaptive_sampling import AdaptiveSampling
from rarehpc.estimators.importance.descent import first_failures
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.estimators.importance.multilevel_sampler import Draw, MultilevelSampler
from rarehpc.estimators.importance.proposals import MixtureProposal
from rarehpc.estimators.importance.stages import HeadStart, Stages
from rarehpc.estimators.importance.stratum_runs import ContinuedRun, Estimator
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Trace, tolerantly
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.multiple_importance import SharedSamples
from rarehpc.sampling.subspace import prior
from rarehpc.sampling.weights import normalize


@dataclass(frozen=True)
class SharingSettings:
    """Distances are in standard deviations."""

    exploration_points: int = 60  # for regions that the nearest run did not have
    further: float = 3.0  # by which a region may have moved outwards
    bisections: int = 7  # to a fiftieth of a standard deviation
    nearest: float = 1.0  # a region nearer than this is found as cheaply by counting
    carried_failures: int = 300
    served: float = 4.0  # the factor in probability up to which a run's density serves another event
    common: float = 0.2  # the probability that the inputs' own distribution serves best
    shared_numbers: int = 2**24  # beyond these, samples are not kept, for memory's sake
    heaviest_share: float = 0.1  # of a shared estimate, that one sample may carry
    fewest_added: int = 100
    usual_variance: float = 1.5  # of one sample, over the probability squared; on the low side, since more can follow


SHARING = SharingSettings()


@dataclass
class _EventRun:
    context: Context
    estimate: Estimate | None = None  # once it has ended
    sampling: AdaptiveSampling | None = None

    @property
    def cov(self) -> float:
        """That it has reached, or at least has tried for."""
        return min(self.estimate.cov if self.estimate else math.inf, self.context.budget.rel_error)

    @property
    def search(self) -> DesignPointSearch | None:
        proposal = self.sampling and self.sampling.proposal
        return proposal.search if isinstance(proposal, MixtureProposal) and proposal.search.design_points else None


class SampledFamily(ABC):
    """Its advice on max_calls allows for `expected_runs` runs of equal cost."""

    def __init__(self, family: Family, context: Context) -> None:
        self.family, self._context = family, context
        self.expected_runs = 1

    @abstractmethod
    def so_far(self, position: float) -> Estimate | None: ...

    @abstractmethod
    def measure(self, position: float, rel_error: float, explored: Estimate | None = None) -> Estimation:
        """`explored` is a subset simulation of that event, if there is one already."""

    def _record(self, position: float, estimate: Estimate, inner: Trace) -> None:
        """The warnings of a run replace those that it gave before."""
        trace, start = self._context.trace, f"At {self.family.name(position)}: "
        trace.step("station", value=self.family.question.value(position), cov=estimate.cov)
        trace.warnings[:] = [warning for warning in trace.warnings if not warning.startswith(start)]
        for warning in inner.warnings:
            trace.warn(start + for_whole_budget(warning, 1 / self.expected_runs))


class StratifiedFamily(SampledFamily):
    """Where the inputs have states, each event gets a `stratified` run of its own, on an equal share of the calls."""

    def __init__(self, family: Family, context: Context, stratified: Estimator) -> None:
        super().__init__(family, context)
        self._stratified = stratified
        self._runs: dict[float, ContinuedRun] = {}

    def so_far(self, position: float) -> Estimate | None:
        return self._runs[position].trace.so_far if position in self._runs else None

    def measure(self, position: float, rel_error: float, explored: Estimate | None = None) -> Estimation:
        family, context, question = self.family, self._context, self.family.question
        if position not in self._runs:
            known = family.known_at(position, [*context.trace.past.known, *context.trace.past.paid])
            seed = [int(context.rng.integers(2**63))]
            self._runs[position] = ContinuedRun(self._stratified, family.shape_at(position), seed, known)
        run = self._runs[position]
        calls = (context.budget.goal.max_calls - context.trace.past.calls) // self.expected_runs
        options = question.model_copy(update={"learn": question.learns(family.whole)})
        estimate = yield from family.at(position, run.go_on(options, rel_error, max(max(calls, 1) - run.spent, 0)))
        run.trace.so_far = estimate
        self._record(position, estimate, run.trace)
        return estimate


class SharingFamily(SampledFamily):
    """Only the first run has to explore. The next starts from the failure regions of the nearest, moved to where they
    now lie. Thresholds, means and deviations also share their fresh samples, so most events need no run."""

    def __init__(self, family: Family, context: Context, settings: SharingSettings = SHARING) -> None:
        super().__init__(family, context)
        self._settings = settings
        self._runs: dict[float, _EventRun] = {}
        self._added: list[tuple[float, Draw]] = []
        self._shared_samples: SharedSamples | None = None
        self._prior = prior(family.dim)

    def so_far(self, position: float) -> Estimate | None:
        run = self._runs.get(position)
        return self._shared(position) or (None if run is None else run.estimate or run.context.trace.so_far)

    def measure(self, position: float, rel_error: float, explored: Estimate | None = None) -> Estimation:
        missed = None
        while (shared := self._shared(position)) is not None:
            if shared.cov <= rel_error:
                return shared
            if (missed := self._missed_failures(shared)) is not None:
                self._runs.pop(position, None)
                break
            if not (yield from self._add_samples(position, shared, rel_error)):
                break
        run = self._runs.get(position)
        if run and run.estimate and not (run.estimate.probability > 0 and run.cov > rel_error):
            return run.estimate
        estimate = yield from self.family.at(position, self._run(position, rel_error, HeadStart(explored, missed)))
        self._runs[position].estimate = estimate
        self._record(position, estimate, self._runs[position].context.trace)
        return estimate

    def _run(self, position: float, rel_error: float, head_start: HeadStart) -> Estimation:
        family, shape, rng = self.family, self.family.shape_at(position), self._context.rng
        # Unlimited, so that a run with a larger budget asks for the same points.
        goal = Goal(max_calls=10**12, rel_error=rel_error)
        if (earlier := self._runs.get(position)) and earlier.sampling:
            earlier.context.budget.goal = goal
            if (estimate := (yield from earlier.sampling.run())) is not None:
                return estimate
        context = Context(shape, Budget(goal), rng, Trace())
        run = self._runs[position] = _EventRun(context, earlier.estimate if earlier else None)
        numbers = 10 * shape.dim / family.question.rel_error**2
        is_shared = family.shares_solves and numbers < self._settings.shared_numbers
        if (proposal := (yield from self._carry_over(position, context, head_start.failures))) is not None:
            sampler = MultilevelSampler([0], shape, rng)
            sampling = AdaptiveSampling(proposal, sampler, context, is_fitted=True, keeps_draws=is_shared)
            if (estimate := (yield from sampling.run())) is not None:
                run.sampling = sampling
                return estimate
        stages = Stages(context, family.question.samples, head_start, keeps_draws=is_shared)
        estimate = yield from stages.estimate()
        run.sampling = stages.sampling
        return estimate

    def _carry_over(self, position: float, context: Context, failures: Floats | None) -> Asking[MixtureProposal | None]:
        """The nearest run's regions and failures, each moved along its own direction; and a look for new ones."""
        settings, searched = self._settings, [other for other, run in self._runs.items() if run.search]
        if not searched:
            return None
        near = self._runs[min(searched, key=lambda other: abs(other - position))]
        assert near.search and near.sampling and near.estimate
        before = np.linalg.norm(near.search.design_points, axis=1)
        directions, reaches = np.array(near.search.design_points) / before[:, None], before + settings.further
        shares = yield from tolerantly(first_failures(directions * reaches[:, None], 0, bisections=settings.bisections))
        distances, found = shares * reaches, near.sampling.proposal.failures()
        owners = np.argmax(found.points @ directions.T - before, axis=1)
        weights = found.weights * np.exp(log_ndtr(-distances) - log_ndtr(-before))[owners]
        if distances.min() < settings.nearest or not weights.sum() > 0:
            return None

        guess = Estimate(min(near.estimate.probability * float(weights.sum()), settings.common))
        search = DesignPointSearch(guess, 0, context.shape, context.rng, context.trace)
        search.design_points = list(distances[distances < np.inf, None] * directions[distances < np.inf])
        search.subspace = copy.copy(near.search.subspace)
        yield from search.run(failures, settings.exploration_points)
        rows = context.rng.permutation(np.flatnonzero(weights))[: settings.carried_failures]
        moves = (distances - before)[owners[rows], None] * directions[owners[rows]]
        proposal = MixtureProposal(search, context.rng)
        proposal.remember(found.points[rows] + moves, weights[rows])
        return proposal if search.is_complete else None

    def _shared(self, position: float) -> Estimate | None:
        """From the fresh samples of all runs, if their searches for failure regions hold for this event too."""
        fresh = {other: run.sampling.fresh for other, run in self._runs.items() if run.sampling and run.sampling.fresh}
        draws = [(other, draw) for other, sample in fresh.items() for draw in sample.draws]
        if not draws or (position in self._runs and position not in fresh):
            return None
        draws += self._added
        if self._shared_samples is None or self._shared_samples.draws != draws:
            self._shared_samples = SharedSamples(draws, self.family)
        shared = self._shared_samples.estimate(position)
        if not shared.probability > 0:
            return None
        # Thresholds nest, so a region that matters between two runs has shown at one of them.
        is_nested = min(fresh) <= position <= max(fresh) or self._is_common(shared)
        is_covered = (is_nested and not self.family.is_varied) or self._best_serving(position, shared) is not None
        return shared if is_covered else None

    def _missed_failures(self, shared: Estimate) -> Floats | None:
        """One that carries much of the estimate lies where no density reaches. More of the same would not help."""
        assert shared.failures is not None and shared.log_weights is not None
        is_heavy = normalize(shared.log_weights) > self._settings.heaviest_share
        return shared.failures[is_heavy] if is_heavy.any() else None

    def _is_common(self, estimate: Estimate) -> bool:
        return estimate.probability > self._settings.common / self._settings.served

    def _best_serving(self, position: float, shared: Estimate) -> float | None:
        """The position of the run whose density suits that event best, if any does."""
        family, settings, misfits = self.family, self._settings, {}
        for other, run in self._runs.items():
            if run.sampling and run.sampling.fresh and run.estimate and run.estimate.failures is not None:
                failures = run.estimate.failures[: settings.fewest_added]
                moved, _ = family.rebased(family.event(other).lifted(failures), position)
                is_near = np.median(np.linalg.norm(moved - failures, axis=1)) <= settings.nearest
                gap = math.log(shared.probability / run.estimate.probability)
                if is_near and abs(gap) <= math.log(settings.served):
                    misfits[other] = max(2 * gap, -gap)  # that of a rarer event has few samples at this one's edge
        return min(misfits, key=misfits.__getitem__, default=None)

    def _add_samples(self, position: float, shared: Estimate, rel_error: float) -> Asking[bool]:
        """Returns whether there is a density to draw them from."""
        density, settings = self._prior, self._settings
        if (serving := self._best_serving(position, shared)) is not None:
            sampling = self._runs[serving].sampling
            assert sampling and sampling.fresh
            position, density = serving, sampling.fresh.density
        elif not self._is_common(shared):
            return False
        count = max(round(settings.usual_variance * (rel_error**-2 - shared.cov**-2)), settings.fewest_added)
        sampler = MultilevelSampler([0], self.family.shape_at(position), self._context.rng)
        self._added.append((position, (yield from self.family.at(position, sampler.draw(density, count, True)))))
        return True
