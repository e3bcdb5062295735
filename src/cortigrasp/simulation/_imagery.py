"""Scalp EEG while the left or the right hand is imagined to move, on cue."""

import mne
import numpy as np

from cortigrasp.simulation._head import MONTAGE, lead_field
from cortigrasp.simulation._noise import blinks, coloured_noise, eeg_background
from cortigrasp.simulation._simulation import Simulation, as_recording, smooth_step

_CHANNELS = "Fp1 Fp2 F3 Fz F4 FC3 FCz FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CPz CP4 P3 Pz P4 Oz".split()  # noqa: SIM905
# The electrode above the source whose rhythms weaken: it lies opposite the hand.
_SOURCES = {"left_hand": "C4", "right_hand": "C3"}
# Each rhythm's band in Hz, and its size at rest in volts.
_RHYTHMS = {(9.0, 13.0): 5e-6, (18.0, 26.0): 3e-6}
_IMAGERY_SECONDS = 4.0
_REACTION_SECONDS = 0.3
_RAMP_SECONDS = 0.5
_DEPTH = 0.4  # the typical fall in log amplitude, at a coupling of 1


def motor_imagery(
    seed: int = 0, coupling: float = 1.0, n_trials: int = 80, sfreq: float = 250.0, eog: bool = False
) -> Simulation:
    """Mu and beta weaken over the opposite hemisphere for four seconds after each cue."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.resize(list(_SOURCES), n_trials))
    periods = _IMAGERY_SECONDS + rng.uniform(2.0, 3.0, n_trials)
    onsets = 4.0 + np.cumsum(periods) - periods
    n_samples = round((onsets[-1] + 8.0) * sfreq)

    time = np.arange(round((_IMAGERY_SECONDS + _RAMP_SECONDS) * sfreq)) / sfreq
    rise = smooth_step((time - _REACTION_SECONDS) / _RAMP_SECONDS)
    course = rise - smooth_step((time - _IMAGERY_SECONDS) / _RAMP_SECONDS)
    # The rhythms wax and wane by themselves too.
    log_amplitude = 0.25 * coloured_noise(n_samples, len(_SOURCES), sfreq, rng, band=(0.0, 0.5))
    for label, onset in zip(labels, onsets, strict=True):
        start = round(onset * sfreq)
        depth = coupling * _DEPTH * rng.uniform(0.5, 1.5)
        log_amplitude[start : start + len(course), list(_SOURCES).index(label)] -= depth * course

    blink_train = blinks(n_samples, sfreq, rng)
    eeg = eeg_background(_CHANNELS, n_samples, sfreq, rng, blink_train)
    field = lead_field(_CHANNELS, list(_SOURCES.values()))
    for band, size in _RHYTHMS.items():
        rhythm = coloured_noise(n_samples, len(_SOURCES), sfreq, rng, band=band)
        eeg += size * (rhythm * np.exp(log_amplitude)) @ field.T

    blocks = [(_CHANNELS, "eeg", "V", eeg)]
    if eog:
        eye = 2 * blink_train[:, None] + 8e-6 * coloured_noise(n_samples, 1, sfreq, rng, exponent=1.0)
        blocks.append((["VEOG"], "eog", "V", eye))
    recording = as_recording(blocks, sfreq, mne.Annotations(onsets, _IMAGERY_SECONDS, labels))
    recording.raw.set_montage(MONTAGE, verbose="error")
    return Simulation(recording, [], {"sources": _SOURCES, "bands": list(_RHYTHMS)})
