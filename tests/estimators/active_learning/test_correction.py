"""The audit is unbiased, and its variance not too small, whatever the surrogate believes."""

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.correction import audit
from rarehpc.estimators.active_learning.surrogate import Surrogate
from rarehpc.estimators.active_learning.training_set import TrainingSet
from rarehpc.estimators.answers import answer
from rarehpc.model.problem import shape_of
from rarehpc.sampling.gaussian import Gaussian
from support import hierarchy


def answered(asking, problem):
    try:
        request = next(asking)
        while True:
            request = asking.send(answer(problem, request))
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize(("levels", "counts"), [([2], [60]), ([0, 1, 2], [120, 80, 60])])
def test_a_surrogate_that_has_learnt_the_wrong_model_is_corrected(levels, counts):
    problem, rng = hierarchy((2, 3, 4), beta=2.5), np.random.default_rng(0)
    wrong = rh.Problem(levels=[rh.Level(lambda u: 2.1 - u[:, 0], dim) for dim in (2, 3, 4)])
    training = TrainingSet(shape_of(problem))
    surrogate, rows = Surrogate(shape_of(problem), levels, training), training.add(rng.standard_normal((30, 4)))
    for level in levels:
        answered(training.solve(rows, level, is_tolerant=False), wrong)
    surrogate.refit()
    density = Gaussian(np.array([2.1, 1.2, 0.7, 0.4]), np.eye(4))

    audits = [
        answered(audit(Candidates.draw(density, 600, surrogate, rng), counts, surrogate, training, rng), problem)
        for _ in range(150)
    ]

    estimates = np.array([one.corrected for one in audits])
    assert stats.norm.sf(2.1) > 2.5 * problem.reference
    assert abs(estimates.mean() - problem.reference) < 4 * stats.sem(estimates) < 0.5 * problem.reference
    # The stated variance is the larger of two estimates, so it may only err upwards.
    assert np.mean([one.variance for one in audits]) > estimates.var() - 4 * stats.sem(
        (estimates - estimates.mean()) ** 2
    )
    assert {one.solves for one in audits} == {counts[-1]}
    assert audits[0].is_contradicted
