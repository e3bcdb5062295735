_target_: cortigrasp.CustomDecoder
n_lags: 11
network:
  _target_: null  # your nn.Module, as package.module.Class
  _partial_: true
cascade: false  # start from the Wiener cascade, and learn what it leaves
min_epochs: 1
max_epochs: 40
patience: 10
learning_rate: 0.01
weight_decay: 0.5
noise: 0.5  # added to the standardised features in training
drift: 1.0  # an offset for a whole crop, in units of what other features leave unexplained
shift: 0  # the most samples by which an example is moved in time
drop_channels: 0.0  # the chance that a channel is silent in one
mixup: 0.0  # the largest share of another example that is mixed in
batch_size: 32
seed: ${seed}
