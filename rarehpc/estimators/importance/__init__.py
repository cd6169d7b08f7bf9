"""Importance sampling: design points, proposals, the two-phase estimator, line sampling and strata."""
