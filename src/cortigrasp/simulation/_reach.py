"""Scalp EEG and a data glove during self-paced reaches to five objects."""

import mne
import numpy as np

from cortigrasp._typing import Array
from cortigrasp.simulation._head import EEG_64, MONTAGE, lead_field
from cortigrasp.simulation._noise import blinks, coloured_noise, eeg_background
from cortigrasp.simulation._simulation import Simulation, ahead, as_recording

_FINGERS = ["index", "middle", "ring", "little"]
JOINTS = [
    *(f"{finger}_{joint}" for finger in _FINGERS for joint in ("mcp", "pip")),
    *("thumb_cmc", "thumb_mcp", "thumb_ip"),
    *(f"{finger}_abd" for finger in _FINGERS),
]
# How far each object drives closing, spreading and the thumb, in degrees along the synergy.
_OBJECTS = {
    "can": (90, 15, 25),
    "card": (130, -35, -20),
    "cd": (35, 70, 10),
    "penny": (55, -30, 40),
    "screwdriver": (150, 10, -10),
}
_SOURCES = ["C3", "FC1", "P3"]
_LEAD = 0.05
_SAMPLES_AT_ONCE = 8192


def reach_to_grasp(
    seed: int = 0, coupling: float = 1.0, n_trials: int = 250, sfreq: float = 1000.0, eog: bool = False
) -> Simulation:
    """Three sources in the left hemisphere each lead one hand synergy."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.resize(list(_OBJECTS), n_trials))
    durations = rng.normal(1.9, 0.3, n_trials).clip(1.0, 2.8)
    onsets = 4.0 + np.cumsum(durations + rng.uniform(1.5, 2.5, n_trials)) - durations
    n_samples = round((onsets[-1] + 8.0) * sfreq)

    posture = np.zeros((n_samples, 3))
    for label, onset, duration in zip(labels, onsets, durations, strict=True):
        start, length = round(onset * sfreq), round(duration * sfreq)
        progress = np.linspace(0, 1, length)[:, None] ** (rng.normal([1.2, 0.75, 1.6], 0.1))
        size = np.array(_OBJECTS[label]) + rng.normal(0, [20, 15, 10])
        posture[start : start + length] = size * np.sin(np.pi * progress) ** 2
    synergies = _synergies()
    angles = 20 + posture @ synergies + coloured_noise(n_samples, len(JOINTS), sfreq, rng, exponent=2.0)

    blink_train = blinks(n_samples, sfreq, rng)
    eeg = eeg_background(EEG_64, n_samples, sfreq, rng, blink_train)
    activity = ahead(posture, round(_LEAD * sfreq)) / posture.std(axis=0)
    field = 2e-6 * coupling * lead_field(EEG_64, _SOURCES)
    for first in range(0, n_samples, _SAMPLES_AT_ONCE):
        some = slice(first, first + _SAMPLES_AT_ONCE)
        eeg.T[:, some] -= field @ activity.T[:, some]

    blocks = [(EEG_64, "eeg", "V", eeg), (JOINTS, "misc", "deg", angles)]
    if eog:
        eye = 2 * blink_train[:, None] + 8e-6 * coloured_noise(n_samples, 1, sfreq, rng, exponent=1.0)
        blocks.append((["VEOG"], "eog", "V", eye))
    recording = as_recording(blocks, sfreq, mne.Annotations(onsets, durations, labels))
    recording.raw.set_montage(MONTAGE, verbose="error")
    truth = {"sources": _SOURCES, "lead_seconds": _LEAD, "synergies": synergies}
    return Simulation(recording, JOINTS, truth)


def _synergies() -> Array:
    """Return closing, spreading and thumb movement as orthonormal rows."""
    kinds = [("_mcp", "_pip"), ("_abd",), ("thumb_cmc", "thumb_ip")]
    rows = np.array([[joint.endswith(kind) for joint in JOINTS] for kind in kinds], dtype=float)
    rows *= np.linspace(1.2, 0.8, len(JOINTS))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def grasp_types(
    seed: int = 0, coupling: float = 1.0, n_trials: int = 250, sfreq: float = 1000.0, eog: bool = False
) -> Simulation:
    """The same with sources three times as strong, since a classifier sees one moment of each trial."""
    return reach_to_grasp(seed, 3 * coupling, n_trials, sfreq, eog)
