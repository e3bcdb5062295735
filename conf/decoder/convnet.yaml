_target_: cortigrasp.decoders.ConvNetClassifier
n_filters: 24
max_epochs: 15
learning_rate: 0.02
weight_decay: 2.0
batch_size: 32
n_pieces: 4  # a training window is pieced together from so many trials of one class
seed: ${seed}
