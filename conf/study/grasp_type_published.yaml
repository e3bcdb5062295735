# @package _global_
# What study=grasp_type means with protocol=published: the method of Agashe et al. (2015).
defaults:
  - override /task: classification
  - override /features: low_frequency
  - override /targets: as_given
  - override /trials: auto
  - override /decoder: mkl

study: grasp_type
features:
  average_reference: true
cv:
  folds: 8
chance:
  surrogates: 200
simulation:
  scenario: grasp_type
