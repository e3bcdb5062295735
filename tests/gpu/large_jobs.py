"""The jobs that a GPU is bought for, on simulated data. Each takes a size, and returns a run's arguments."""

import numpy as np
from scipy.signal import lfilter

import cortigrasp as cg


def ecog_of_256_channels(size):
    """Six minutes at 500 Hz, with the study's chance level. The force modulates eight channels."""
    rng, n_samples = np.random.default_rng(0), round(360 * 500 * size)
    force = lfilter([1], [1, -0.998], rng.standard_normal(n_samples))
    force /= force.std()
    signals = rng.standard_normal((n_samples, max(round(256 * size), 8)))
    signals[:, :8] *= np.exp(0.2 * force)[:, None]
    names = [f"ECOG{number:03}" for number in range(signals.shape[1])]
    recording = cg.Recording.from_arrays(np.c_[signals, force], 500, [*names, "Force"])
    settings = {"data.neural": names, "data.targets": ["Force"], "decoder.n_lags": 3, "cv.folds": 8}
    return "ecog_force", recording, settings


def convnet_on_many_people(size):
    """Eight people of 64 channels and 120 trials, each held out in turn. One hand weakens four channels."""
    rng, n_trials, n_channels = (
        np.random.default_rng(0),
        2 * max(round(60 * size), 6),
        max(round(64 * size), 8),
    )
    people = []
    for _ in range(max(round(8 * size), 3)):
        hands = rng.permutation(np.tile(["left", "right"], n_trials // 2))
        trials = 1e-5 * rng.standard_normal((n_trials, 400, n_channels))
        trials[hands == "right", :, :4] *= 0.7
        names = [f"E{number}" for number in range(n_channels)]
        people.append(cg.Recording.from_arrays(trials, 100, names, types="eeg", units="V", labels=hands))
    settings = {
        "decoder": "convnet",
        "decoder.batch_size": 128,
        "decoder.max_epochs": max(round(8 * size), 2),
        "data.subjects": [f"person {number}" for number in range(len(people))],
        "cv.by": "subject",
        "adapt": "none",
        "task.step": 4.0,
        **{f"analyses.{name}": False for name in ("maps", "bands", "eyes")},
    }
    return "motor_imagery", people, settings


LARGE_JOBS = {job.__name__: job for job in (ecog_of_256_channels, convnet_on_many_people)}
