# @package _global_
# Whole movements, as weights of spatiotemporal synergies, from EEG power (Pei et al. 2019).
defaults:
  - override /task: movements
  - override /features: broadband
  - override /targets: velocity
  - override /trials: auto
  - override /decoder: wiener

study: synergy_weights
targets:
  lowpass: 5.0
  synergies: 0.8
cv:
  folds: 3
chance:
  surrogates: 200
simulation:
  scenario: synergy_weights
