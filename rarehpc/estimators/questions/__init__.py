"""Families of events: a curve, and the value that gives a target probability."""
