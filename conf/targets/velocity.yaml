defaults:
  - as_given
  - _self_

envelope: auto
lowpass: 1.0
velocity: true
synergies: 3
