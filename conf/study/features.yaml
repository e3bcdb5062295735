# @package _global_
# The input already holds features.
defaults:
  - override /features: as_given
  - override /targets: as_given

study: features
selection:
  keep: 0.9
analyses:
  bands: true
  electrodes: true
  peak_error: true
simulation:
  scenario: features
