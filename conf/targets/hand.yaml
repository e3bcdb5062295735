defaults:
  - as_given
  - _self_

synergies: hand
