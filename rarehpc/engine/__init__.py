"""Requests to workers and back: running repetitions, packing their solves, and journalling the values."""
