_target_: cortigrasp.KalmanFilter
n_lags: 11
alpha: auto
