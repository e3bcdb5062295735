# The files of these groups hold only what differs from the defaults in src/cortigrasp/settings/.
# `cortigrasp run study=NAME --show` prints every setting, and docs/config.md explains each.
defaults:
  - _self_
  - task: continuous
  - data: files
  - features: band_power
  - targets: force
  - trials: none
  - decoder: cascade
  - cv: blocks
  - logger: csv
  - trainer: default
  - study: ???
