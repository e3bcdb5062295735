folds: 11
refit: false  # let the validation fold join the training folds once the penalty is chosen
gap: 0.0  # seconds left out at a fold's edge, beyond the lags and windows
