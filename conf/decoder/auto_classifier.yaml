# What decoder=auto means for classes.
_target_: cortigrasp.decoders.AutoClassifier
n_networks: 3  # 0 leaves the network out
max_epochs: 15
seed: ${seed}
