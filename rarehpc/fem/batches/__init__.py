"""Solving one linear problem for many samples of the coefficients that it is affine in."""
