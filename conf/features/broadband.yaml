defaults:
  - low_frequency
  - _self_

highpass: 1.0
lowpass: 45.0
notch: auto
ica: false
drop: []
rate: null
differentiate: false
