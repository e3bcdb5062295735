"""A blend of several regressors, which needs no tuning."""
