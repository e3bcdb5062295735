_target_: cortigrasp.WienerCascade
n_lags: 11
alpha: auto
degree: 3
