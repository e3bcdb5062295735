# @package _global_
# Joint velocities and their synergies from slow scalp potentials (Agashe et al. 2015).
defaults:
  - override /features: low_frequency
  - override /targets: velocity
  - override /trials: auto
  - override /decoder: wiener

study: eeg_kinematics
cv:
  folds: 8
  refit: true
chance:
  surrogates: 200
  methods: [phase, trial_shuffle]
analyses:
  channel_curve: true
  maps: true
  eyes: true
simulation:
  scenario: eeg_kinematics
