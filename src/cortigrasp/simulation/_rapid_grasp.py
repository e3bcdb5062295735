"""Scalp EEG and a slower glove during cued, rapid grasps of six objects."""

import mne
import numpy as np

from cortigrasp._typing import Array
from cortigrasp.simulation._head import MONTAGE, lead_field
from cortigrasp.simulation._noise import coloured_noise, eeg_background
from cortigrasp.simulation._simulation import Simulation, as_recording

_CHANNELS = """
    F3 Fz F4 FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P3 Pz P4 Oz
    FCC3h FCC1h FCC2h FCC4h CCP3h CCP1h CCP2h CCP4h
""".split()  # noqa: SIM905
_JOINTS = [
    f"{digit}_{joint}" for digit in ("thumb", "index", "middle", "ring", "little") for joint in ("mcp", "pip")
]
_RAPID_OBJECTS = ["screwdriver", "bottle", "cd", "petri_dish", "handle", "bracelet"]
_RAPID_SOURCES = ["C3", "FCz", "CP4", "Pz"]
_EEG_RATE, _GLOVE_RATE = 256.0, 125.0
_MOVEMENT, _PERIOD = 2.0, 8.0


def rapid_grasp(seed: int = 0, coupling: float = 1.0, n_trials: int = 180) -> Simulation:
    """Each movement mixes four velocity patterns; a pattern's weight sets one source's rhythm."""
    rng = np.random.default_rng(seed)
    classes = rng.permutation(np.resize(np.arange(len(_RAPID_OBJECTS)), n_trials))
    onsets = 4.0 + _PERIOD * np.arange(n_trials)
    duration = _PERIOD * n_trials + 2.0
    synergies = _rapid_synergies(rng)
    spread = np.array([600.0, 800.0, 700.0, 550.0])
    typical = np.linalg.qr(
        np.c_[np.ones(len(_RAPID_OBJECTS)), rng.standard_normal((len(_RAPID_OBJECTS), 4))]
    )[0][:, 1:]
    deviation = 2 * typical[classes] + 0.5 * rng.standard_normal((n_trials, 4))
    weights = spread * deviation + [1000.0, 0, 0, 0]

    angles = np.zeros((round(duration * _GLOVE_RATE), len(_JOINTS)))
    for onset, weight in zip(onsets, weights, strict=True):
        closing = np.tensordot(weight, synergies, 1).cumsum(axis=0) / _GLOVE_RATE
        grasp = np.concatenate([closing, np.tile(closing[-1], (len(closing), 1)), closing[::-1]])
        start = round(onset * _GLOVE_RATE)
        angles[start : start + len(grasp)] = grasp
    angles += 10 + 0.3 * coloured_noise(len(angles), len(_JOINTS), _GLOVE_RATE, rng, exponent=2.0)

    n_samples = round(duration * _EEG_RATE)
    power = np.ones((n_samples, len(_RAPID_SOURCES)))
    for onset, change in zip(onsets, deviation, strict=True):
        power[round(onset * _EEG_RATE) : round((onset + _MOVEMENT) * _EEG_RATE)] += 0.35 * coupling * change
    rhythm = coloured_noise(n_samples, len(_RAPID_SOURCES), _EEG_RATE, rng, band=(8.0, 30.0))
    eeg = eeg_background(_CHANNELS, n_samples, _EEG_RATE, rng)
    eeg += 15e-6 * (rhythm * np.sqrt(power.clip(0.02))) @ lead_field(_CHANNELS, _RAPID_SOURCES).T

    cues = mne.Annotations(onsets, _MOVEMENT, np.array(_RAPID_OBJECTS)[classes])
    recording = as_recording([(_CHANNELS, "eeg", "V", eeg)], _EEG_RATE, cues)
    recording.raw.set_montage(MONTAGE, verbose="error")
    glove = as_recording([(_JOINTS, "misc", "deg", angles)], _GLOVE_RATE)
    truth = {"sources": _RAPID_SOURCES, "synergies": synergies, "weights": weights}
    return Simulation(recording, _JOINTS, truth, behaviour=glove)


def _rapid_synergies(rng: np.random.Generator) -> Array:
    """Return orthonormal (synergies, time, joints): bursts of velocity at four moments."""
    time = np.arange(round(_MOVEMENT * _GLOVE_RATE)) / _GLOVE_RATE
    bursts = np.exp(-((time - np.array([[0.9], [0.6], [1.1], [1.35]])) ** 2) / (2 * 0.2**2))
    joints = np.linalg.qr(np.c_[np.ones(len(_JOINTS)), rng.standard_normal((len(_JOINTS), 3))])[0].T
    joints[0] = np.abs(joints[0])
    return np.einsum("st,sj->stj", bursts / np.linalg.norm(bursts, axis=1, keepdims=True), joints)
