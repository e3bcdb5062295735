"""Fit on one day and score on a later one, with and without following the signal's drift."""

import numpy as np

import cortigrasp as cg


def simulated_day(day):
    """Return two minutes of 12 features at 20 Hz and a force. Each day has its own offsets and gains."""
    tuning = np.random.default_rng(0).standard_normal(12)
    rng = np.random.default_rng([1, day])
    force = np.convolve(rng.standard_normal(2400), np.hanning(20) / 3, "same")[:, None]
    features = force * tuning + 2 * rng.standard_normal((2400, 12))
    return features * rng.uniform(0.7, 1.4, 12) + rng.normal(0, 6, 12), force


def wrist_day(day):
    """Return the spike rates and the first EMG of one day of the Miller lab's wrist task, at 20 Hz."""
    from scipy.io import loadmat

    binned = loadmat(f"Day{day}.mat", simplify_cells=True)["binnedData"]
    return binned["spikeratedata"], binned["emgdatabin"][:, :1]


def as_recording(features, target):
    names = [f"feature{k}" for k in range(features.shape[1])] + ["target"]
    return cg.Recording.from_arrays(np.hstack([features, target]), sfreq=20, channel_names=names)


read_day = simulated_day
# Public recording: Day0.mat and Day16.mat, from the GitHub repository farshchian/ADAN.
# read_day = wrist_day

first = as_recording(*read_day(0))
later = as_recording(*read_day(16))

settings = {
    "data.neural": "feature*",
    "data.targets": ["target"],
    "decoder": "wiener",  # "auto" gives the best score, and takes longer
    "adapt": "running",  # follow each feature's mean and variance, causally and without labels
}
result = cg.run("features", first, settings, test=later)

scores = result.metrics["targets"]["target"]
print(f"FVAF on day 16 of {read_day.__name__}: {scores['fvaf']:.2f}")
print(f"The same without adaptation: {scores['frozen']['fvaf']:.2f}")

# To hold out each of several days in turn, give them all as the data, and no `test`:
#     cg.run("features", [first, later], settings | {"data.sessions": [0, 16], "cv.by": "session"})
