_target_: cortigrasp.BandedRidge
groups: auto  # bands, regions or electrodes; auto takes the first of them that the features have
n_lags: 11
alpha: auto
n_candidates: 40
seed: ${seed}
