"""`study=ecog_force` as a careful user would script it with MNE, SciPy and scikit-learn.

    python experiments/peer_ecog.py RECORDING.vhdr FOLDER

It computes the same features, cross-validates the same cascade with its penalty chosen on a validation
block, fits it on all data, and scores each band and each electrode alone. It writes scores, predictions and a
page of figures. It has no chance level, no baseline, no check of the signals and no export.
"""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
import sklearn
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import Polynomial
from scipy import signal
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_limits

TARGETS = ["Force", "EMG"]
BANDS = [(0, 4), (7, 20), (70, 115), (130, 200), (200, 300)]
WINDOW, STEP, MAINS = 256, 100, 60
LAGS, FOLDS, KEEP, GAP = 11, 11, 0.9, 13
PENALTIES = np.array([0.1, 1.0, 10.0])  # times the training rows: the fewest that cortigrasp tries


def features_and_targets(path):
    """Return (time, kinds of feature, channels) and (time, targets)."""
    raw = mne.io.read_raw(path, verbose="error")
    sfreq = raw.info["sfreq"]
    ecog = raw.get_data([name for name in raw.ch_names if name not in TARGETS])
    ecog -= ecog.mean(axis=0)
    notches = [np.concatenate(signal.iirnotch(MAINS * k, 30 * k, sfreq)) for k in range(1, 6)]

    def of_channel(samples):
        samples = signal.sosfilt(notches, samples, zi=signal.sosfilt_zi(notches) * samples[0])[0]
        freqs, _, density = signal.spectrogram(samples, sfreq, "hann", WINDOW, WINDOW - STEP)
        power = [np.log(density[(freqs >= low) & (freqs < high)].mean(axis=0)) for low, high in BANDS]
        return [sliding_window_view(samples, WINDOW)[::STEP].mean(axis=1), *power]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        features = np.array(list(pool.map(of_channel, ecog))).T
    force, emg = raw.get_data(TARGETS)
    rectified = np.abs(signal.sosfiltfilt(signal.butter(2, 50, "highpass", fs=sfreq, output="sos"), emg))
    envelope = signal.sosfiltfilt(signal.butter(2, 5, fs=sfreq, output="sos"), rectified)
    return features, np.c_[force, envelope][WINDOW - 1 :: STEP]


def lagged_design(x, y, train, keep):
    """Standardise and select the features on the training rows, and lay out their lags."""
    x = (x - x[train].mean(axis=0)) / x[train].std(axis=0)
    strength = np.abs(x[train].T @ (y[train] - y[train].mean(axis=0)) / y[train].std(axis=0)).max(axis=1)
    x = x[:, np.argsort(-strength)[: round(keep * x.shape[1])]]
    windows = sliding_window_view(x, LAGS, axis=0)
    return lambda rows: windows[rows - LAGS + 1].reshape(len(rows), -1)


def fit_cascades(design, y, train, penalties):
    """Return what predicts each column of y with its own penalty. The Gram matrix is formed once."""
    rows = design(train)
    ridge = Ridge(penalties * len(train), solver="cholesky").fit(rows, y[train])
    fitted = ridge.predict(rows).T
    curves = [Polynomial.fit(own, target, 3) for own, target in zip(fitted, y[train].T, strict=True)]

    def predict(other):
        linear = ridge.predict(design(other)).T
        return np.array([curve(own.clip(*curve.domain)) for curve, own in zip(curves, linear, strict=True)]).T

    return predict


def cross_validate(x, y, keep=1.0):
    """Return each target's median r, the held-out predictions, and the median penalties."""
    blocks = [block[:-GAP] for block in np.array_split(np.arange(LAGS - 1, len(x)), FOLDS)]
    copies = np.tile(y, len(PENALTIES))
    predictions, scores, penalties = np.full(y.shape, np.nan), [], []
    for fold, test in enumerate(blocks):
        validation = blocks[(fold + 1) % FOLDS]
        train = np.concatenate([block for block in blocks if block is not test and block is not validation])
        design = lagged_design(x, y, train, keep)
        predict = fit_cascades(design, copies, train, PENALTIES.repeat(len(TARGETS)))
        errors = ((predict(validation) - copies[validation]) ** 2).mean(axis=0)
        best = errors.reshape(len(PENALTIES), -1).argmin(axis=0)
        predictions[test] = predict(test)[:, best * len(TARGETS) + np.arange(len(TARGETS))]
        scores.append([np.corrcoef(predictions[test, k], y[test, k])[0, 1] for k in range(len(TARGETS))])
        penalties.append(PENALTIES[best])
    return np.median(scores, axis=0), predictions, np.median(penalties, axis=0)


def write_report(folder, y, predictions, r, subsets):
    folder.mkdir(parents=True, exist_ok=True)
    scores = {"targets": {name: {"r": value} for name, value in zip(TARGETS, r, strict=True)}}
    (folder / "metrics.json").write_text(json.dumps(scores))
    np.savetxt(folder / "predictions.csv", np.c_[y, predictions], delimiter=",")
    figure, axes = plt.subplots(3, len(TARGETS), figsize=(10, 8))
    for index, (traces, *others) in enumerate(axes.T):
        traces.plot(np.c_[y[:600, index], predictions[:600, index]])
        traces.set_title(f"{TARGETS[index]}: r = {r[index]:.2f}")
        for ax, (name, values) in zip(others, subsets.items(), strict=True):
            ax.bar(range(len(values)), np.array(values)[:, index])
            ax.set(xlabel=name, ylabel="r")
    figure.savefig(folder / "figures.png")
    (folder / "report.html").write_text('<img src="figures.png">')


def main(path, folder):
    sklearn.set_config(assume_finite=True, skip_parameter_validation=True)
    features, y = features_and_targets(path)
    x = features.reshape(len(features), -1)
    r, predictions, penalties = cross_validate(x, y, KEEP)
    rows = np.arange(LAGS - 1, len(x))
    fit_cascades(lagged_design(x, y, rows, KEEP), y, rows, penalties)
    subsets = {"band": [cross_validate(band, y)[0] for band in features.transpose(1, 0, 2)]}
    with threadpool_limits(1):  # which is faster for such small matrices
        subsets["electrode"] = [cross_validate(own, y)[0] for own in features.transpose(2, 0, 1)]
    write_report(Path(folder), y, predictions, r, subsets)


if __name__ == "__main__":
    main(*sys.argv[1:])
