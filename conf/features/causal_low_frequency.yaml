defaults:
  - low_frequency
  - _self_

causal: true
highpass: 0.1
order: 2
ica: false
drop: []
differentiate: false
