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

channels: all  # a named set, a list of names or globs, or a count for the best N
protocol: strict  # or published

selection:  # fitted on training folds
  standardise: true
  keep: 1.0  # the share of features kept, by correlation with the targets

chance:
  surrogates: 1000  # 0 skips chance
  methods: [phase]  # the first gives the headline p; trial_shuffle is skipped where there are no trials

analyses:
  bands: false
  electrodes: false
  electrode_band: null  # such as LMP, to score each electrode by that feature alone
  groups: null  # such as {M1: [ECOG01, ECOG02]}
  peak_error: false
  channel_curve: false
  maps: false
  eyes: false

simulation:  # used when there is no data.path; null keeps the scenario's own value
  scenario: null
  coupling: 1.0
  duration: null
  n_channels: null
  n_trials: null
  sfreq: null
  eog: null

save:  # a large sweep may do without these
  figures: true
  predictions: true

cache:
  gigabytes: 5  # of cleaning, ICA and features kept between runs; 0 keeps nothing

seed: 0
device: auto
out: null  # default: runs/STUDY-DATE-TIME
overwrite: false
