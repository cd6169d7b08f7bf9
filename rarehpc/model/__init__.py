"""A problem, its evaluation, and loading it from a file."""
