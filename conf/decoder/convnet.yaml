_target_: cortigrasp.decoders.ConvNetClassifier
n_filters: 24
max_epochs: 15
learning_rate: 0.02
weight_decay: 2.0
batch_size: 32
n_pieces: 4  # a training window is pieced together from so many trials of one class
noise: 0.0  # added to a training window, in standard deviations
shift: 0  # the most samples by which an example is moved in time
drop_channels: 0.0  # the chance that a channel is silent in one
mixup: 0.0  # the largest share of another example that is mixed in
seed: ${seed}
