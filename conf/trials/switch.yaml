defaults:
  - none
  - _self_

source: switch
