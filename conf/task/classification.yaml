kind: classification
tmin: -1.0  # seconds from each trial's onset
tmax: 3.0
step: 0.25
n_lags: 11
chance: closed_form  # or refit, which fits the classifier itself to every shuffle
