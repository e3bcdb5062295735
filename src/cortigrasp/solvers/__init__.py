"""Moments and the numerical solvers."""
