"""What the surrogate says once it has learnt from an audit, which took only the signs of its solves."""

import numpy as np

from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.correction import Checks
from rarehpc.estimators.active_learning.surrogate import Surrogate


def refitted_guess(surrogate: Surrogate, candidates: Candidates, checks: Checks) -> float:
    """At a jump, a regression gets even its own solves wrong. That is corrected, as far as it stands out from noise."""
    surrogate.refit()
    guess = float(np.mean(candidates.ratios * surrogate.chances_of_failure(candidates.points)))
    errors = checks.masses * (checks.failed - surrogate.chances_of_failure(checks.points))
    total, noise = float(errors.sum()), float(errors @ errors)
    if total**2 > noise:
        guess += total - noise / total  # James and Stein's factor
    return max(guess, 0.0)
