# @package _global_
# When a movement starts, from slow potentials and rhythms, with no switch.
defaults:
  - override /task: onset
  - override /features: slow_and_rhythms
  - override /trials: auto
  - override /decoder: wiener

study: onset
cv:
  folds: 5
simulation:
  scenario: onset
