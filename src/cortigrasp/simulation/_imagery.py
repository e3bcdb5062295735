"""A cued session of imagined left and right hand movements, as a laboratory records one."""

import numpy as np

from cortigrasp.simulation._imagining import imagery_eeg
from cortigrasp.simulation._noise import coloured_noise
from cortigrasp.simulation._simulation import Simulation, as_recording

_CHANNELS = "Fp1 Fp2 F3 Fz F4 FC3 FCz FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CPz CP4 P3 Pz P4 Oz".split()  # noqa: SIM905
_SOURCES = {"right_hand": "C3", "left_hand": "C4"}  # in the order of the participant's sources
_UNTRAINED = 0.35  # of the coupling of a participant who steers a hand


def motor_imagery(
    seed: int = 0, coupling: float = 1.0, n_trials: int = 80, sfreq: float = 250.0, eog: bool = False
) -> Simulation:
    """Mu and beta weaken over the opposite hemisphere for four seconds after each cue."""
    recording = imagery_eeg(
        seed, _UNTRAINED * coupling, n_trials, classes=list(_SOURCES), channel_names=_CHANNELS, sfreq=sfreq
    )
    if eog:
        eeg = recording.get(_CHANNELS)
        own_noise = coloured_noise(len(eeg), 1, sfreq, np.random.default_rng([seed, 1]), exponent=1.0)
        eye = eeg[:, :2].sum(axis=1, keepdims=True) + 8e-6 * own_noise
        blocks = [(_CHANNELS, "eeg", "V", eeg), (["VEOG"], "eog", "V", eye)]
        recording = as_recording(blocks, sfreq, recording.raw.annotations)
    return Simulation(recording, [], {"sources": _SOURCES})


def self_paced_imagery(
    seed: int = 0, coupling: float = 1.0, n_trials: int = 60, sfreq: float = 100.0
) -> Simulation:
    """Imagined movements start at random times, each with a slow negative wave and weaker mu and beta."""
    recording = imagery_eeg(
        seed,
        coupling,
        n_trials,
        self_paced=True,
        classes=list(_SOURCES),
        channel_names=_CHANNELS,
        sfreq=sfreq,
    )
    return Simulation(recording, [], {"sources": _SOURCES})
