"""Whether a coarse level can stand in for the finest while a loop learns."""

import numpy as np

from rarehpc.estimators.active_learning.events import Event
from rarehpc.surrogates.training_set import TrainingSet

_RANK_SLACK = 0.3  # by which a failure's rank on the first level may be too high


def is_misleading(training: TrainingSet, levels: list[int], event: Event) -> bool:
    """Whether exploration points that fail on the finest level are not among the lowest on the first."""
    if len(levels) == 1:
        return False
    if np.isfinite([training.g(level) for level in levels]).all(axis=0).sum() < 3:  # too few to learn the gaps
        return True
    rows = training.has(levels[0]) & training.has(levels[-1]) & training.is_exploration
    if not rows.any():
        return False
    ranks = np.argsort(np.argsort(training.g(levels[0])[rows])) / rows.sum()
    failed = event.shown_by(training, levels[-1])[rows]
    return bool(np.any(ranks[failed] > failed.mean() + _RANK_SLACK))
