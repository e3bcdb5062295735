"""Classify MNE epochs with a scikit-learn estimator, and choose its settings by nested cross-validation."""

import subprocess
import sys

import mne
from sklearn.model_selection import GridSearchCV, cross_val_score

import cortigrasp as cg

simulate = "cortigrasp simulate motor_imagery simulated_imagery --n-trials 40 --sfreq 100"
subprocess.run([sys.executable, "-m", *simulate.split()], check=True)

paths, classes = ["simulated_imagery/simulated_raw.fif"], ["left_hand", "right_hand"]
# Public recording: three runs of imagined fists from PhysioNet.
# paths, classes = mne.datasets.eegbci.load_data(1, [4, 8, 12]), ["T1", "T2"]

mne.set_log_level("error")
raw = mne.concatenate_raws([mne.io.read_raw(path) for path in paths])
# The classifier wants unfiltered epochs that start at the cue.
epochs = mne.Epochs(raw, event_id=classes, tmin=0, tmax=4, baseline=None, picks="eeg")
X = epochs.get_data()  # (trials, channels, samples)
y = epochs.events[:, 2]

classifier = cg.RhythmClassifier(sfreq=raw.info["sfreq"])
search = GridSearchCV(classifier, {"spatial": ["tangent", "csp"]}, cv=2)
accuracies = cross_val_score(search, X, y, cv=3)
print(f"Accuracy on {len(y)} held-out trials of {paths[0]}: {accuracies.mean():.2f}")
# This score has no chance level beside it. cg.run("motor_imagery", epochs) gives one.
