# What decoder=custom means for classes.
_target_: cortigrasp.decoders.CustomClassifier
network:
  _target_: null  # your nn.Module, as package.module.Class
  _partial_: true
max_epochs: 40
learning_rate: 0.003
weight_decay: 0.1
batch_size: 32
n_pieces: 4  # a training window is pieced together from so many trials of one class
seed: ${seed}
