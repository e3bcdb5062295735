channels: all
protocol: strict
selection:
  standardise: true
  keep: 0.9
chance:
  surrogates: 20
  methods:
  - phase
analyses:
  bands: false
  electrodes: false
  electrode_band: null
  groups: null
  peak_error: true
  channel_curve: false
  maps: false
  eyes: false
simulation:
  scenario: ecog_force
  coupling: 1.0
  duration: 20
  n_channels: 3
  n_trials: null
  sfreq: null
  eog: null
save:
  figures: false
  predictions: true
cache:
  gigabytes: 5
seed: 0
device: auto
out: run_format_1
overwrite: false
task:
  kind: continuous
data:
  labels: null
  path: null
  neural: null
  targets:
  - Force
  target_path: null
  sfreq: null
  channel_names: null
  events_path: null
  target_sfreq: null
  unit: null
  time: null
  time_unit: null
  target_time: null
  target_time_unit: null
  target_offset: null
  sync: null
  target_sync: null
  event_channels: null
  events_unit: null
  trial_labels: null
  axes: null
  encoding: null
  decimal: null
  sheet: null
  target_sheet: null
  subject: null
  session: null
  task: null
  run: null
features:
  kind: band_power
  bands:
  - - 0
    - 4
  - - 7
    - 20
  - - 70
    - 115
  - - 130
    - 200
  - - 200
    - 300
  lmp: true
  window: 0.256
  step: 0.1
  average_reference: true
  notch: auto
  highpass: 0.1
targets:
  envelope: auto
  lowpass: null
  velocity: false
  synergies: null
trials:
  source: none
  before: 0.4
  after: 0.1
  duration: null
  offset: null
  channel: null
  threshold: 0.15
  onset: 0.0
decoder:
  _target_: cortigrasp.WienerCascade
  n_lags: 2
  alpha: auto
  degree: 3
cv:
  folds: 3
  refit: false
  gap: 0.0
logger:
  kind: csv
trainer:
  checkpoints: true
  precision: 32
  deterministic: null
study: ecog_force
