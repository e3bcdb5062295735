"""Regressors that are trained by gradient descent."""
