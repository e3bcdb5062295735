_target_: cortigrasp.AutoDecoder
n_lags: 11
effort: 1.0  # 0 fits the closed forms alone; 2 takes about twice as long as 1
sfreq: null  # the features' rate, which a run fills in
noise: null  # null leaves each network its own, as for mixup
mixup: null
shift: 0  # the most samples by which an example is moved in time
drop_channels: 0.0  # the chance that a channel is silent in one
seed: ${seed}
