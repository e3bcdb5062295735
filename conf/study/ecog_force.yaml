# @package _global_
# Grip force and EMG from ECoG (Flint et al. 2014).
study: ecog_force
selection:
  keep: 0.9
analyses:
  bands: true
  electrodes: true
  peak_error: true
simulation:
  scenario: ecog_force
