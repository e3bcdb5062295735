# @package _global_
# When a movement starts, from slow potentials and rhythms, with no switch.
defaults:
  - override /task: onset
  - override /features: slow_and_rhythms
  - override /trials: auto
  - override /decoder: wiener

study: onset
features:
  history: 3.2
decoder:
  n_lags: 1  # the moving averages hold the past
cv:
  folds: 5
simulation:
  scenario: onset
