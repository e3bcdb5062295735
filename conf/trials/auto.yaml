defaults:
  - none
  - _self_

source: auto
