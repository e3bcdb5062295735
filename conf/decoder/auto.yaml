_target_: cortigrasp.AutoDecoder
n_lags: 11
effort: 1.0  # 0 fits the closed forms alone; 2 takes about twice as long as 1
sfreq: null  # the features' rate, which a run fills in
seed: ${seed}
