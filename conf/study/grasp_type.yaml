# @package _global_
# Which grasp, at each time around the movement's onset, from slow potentials.
defaults:
  - override /task: classification
  - override /features: potentials
  - override /targets: as_given
  - override /trials: auto
  - override /decoder: lda

study: grasp_type
task:
  window: 1.0
cv:
  folds: 8
chance:
  surrogates: 200
simulation:
  scenario: grasp_type
