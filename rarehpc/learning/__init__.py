"""Regressions of g, and their doubt."""
