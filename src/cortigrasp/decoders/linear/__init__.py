"""Regressors that are solved on the moments of the data."""
