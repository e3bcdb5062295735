# What decoder=auto means for classes.
_target_: cortigrasp.decoders.AutoClassifier
n_networks: 3  # 0 leaves the network out
max_epochs: 15
noise: 0.0  # added to a training window, in standard deviations
shift: 0  # the most samples by which an example is moved in time
drop_channels: 0.0  # the chance that a channel is silent in one
mixup: 0.0  # the largest share of another example that is mixed in
seed: ${seed}
