_target_: cortigrasp.KalmanFilter
n_lags: 11
alpha: auto
inertia: auto  # from 0, the Wiener filter, to 1, the fitted transition
