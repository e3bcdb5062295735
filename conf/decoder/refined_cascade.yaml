_target_: cortigrasp.RefinedCascade
n_lags: 11
degree: 3
max_epochs: 40
patience: 8
learning_rate: 0.01
weight_decay: 0.0
noise: 1.0  # added to the standardised features in training
drift: 1.0  # likewise, but one offset for a whole crop
batch_size: 32
seed: ${seed}
