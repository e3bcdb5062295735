# The potentials that go with a movement, for classifiers. Above 20 Hz, muscles take over.
defaults:
  - causal_low_frequency
  - _self_
lowpass: 20.0
binned: true
