_target_: cortigrasp.GRUDecoder
n_lags: 11
hidden: 32
cascade: false  # start from the Wiener cascade, and learn what it leaves
max_epochs: 40
patience: 8
learning_rate: 0.005
weight_decay: 0.1
noise: 0.5  # added to the standardised features in training
drift: 1.0  # likewise, but one offset for a whole crop
batch_size: 32
seed: ${seed}
