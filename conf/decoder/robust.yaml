_target_: cortigrasp.RobustFilter
n_lags: 1
alpha: 0.0
leverage: true
