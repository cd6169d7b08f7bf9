"""The random inputs: distributions, their dependence, and random fields."""
