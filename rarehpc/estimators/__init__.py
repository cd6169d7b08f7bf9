"""The request protocol, one run on it, and that run's result."""
