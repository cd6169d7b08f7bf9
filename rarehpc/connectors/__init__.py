"""Limit states that are not Python functions: formulas, external programs and served models."""
