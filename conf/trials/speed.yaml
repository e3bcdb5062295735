defaults:
  - none
  - _self_

source: speed
