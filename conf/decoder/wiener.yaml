_target_: cortigrasp.WienerFilter
n_lags: 11
alpha: auto
