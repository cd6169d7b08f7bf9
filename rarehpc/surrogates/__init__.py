"""Cheap predictions of g with their standard deviations, fitted to solves."""
