# @package _global_
# Which movement is imagined or attempted, from the mu and beta rhythms after each cue.
defaults:
  - override /task: classification
  - override /features: rhythms
  - override /targets: as_given
  - override /trials: auto
  - override /decoder: lda

study: motor_imagery
adapt: running
task:
  decision: auto
  window: 1.0
  tmin: -0.5
  tmax: 5.0
  step: 0.5
cv:
  folds: 5
analyses:
  maps: true
  bands: true
  eyes: true
simulation:
  scenario: motor_imagery
