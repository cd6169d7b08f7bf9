"""Calls of a solver in Python, which may crash, hang or print."""
