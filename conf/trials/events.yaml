defaults:
  - none
  - _self_

source: events
