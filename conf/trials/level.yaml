defaults:
  - none
  - _self_

source: level
