# @package _global_
# A causal decoder of a prosthetic hand's two synergies, from a calibration session (Agashe's thesis, chapter 3).
defaults:
  - override /features: causal_low_frequency
  - override /targets: hand
  - override /trials: auto
  - override /decoder: robust

study: closed_loop
features:
  delay: 0.1
trials:
  before: 0.0
  after: 0.0
cv:
  folds: 8
  refit: true
chance:
  # Calibration repeats one trajectory, and a periodic target stays periodic when its phases are scrambled.
  methods: [neural_phase]
  surrogates: 100
analyses:
  maps: true
  eyes: true
simulation:
  scenario: closed_loop
