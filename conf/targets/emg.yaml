defaults:
  - as_given
  - _self_

envelope: true
