"""A simulated participant who imagines the fixed grasps, and whose EEG carries them or, uncoupled, does not.

The participant keeps a steady pace and does not react to the hand. Each trial has an event
`object/<grasp>` when the object is shown, and `switch` when the reach begins. The sources are the
same whatever the seed, so two seeds are two days of one person.
"""

import mne
import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._grasps import (
    GRASP_SECONDS,
    HAND_CHANNELS,
    HOLD_SECONDS,
    REST,
    grasp_posture,
    shuffled_grasps,
)
from cortigrasp.data._recording import Event, Recording
from cortigrasp.errors import CortigraspError
from cortigrasp.simulation._head import EEG_64, lead_field
from cortigrasp.simulation._noise import eeg_background
from cortigrasp.simulation._simulation import ahead, as_recording

SFREQ = 100.0
LEAD_IN_SECONDS = 30.0  # for a decoder's filters to settle
_TRIAL_SECONDS = (10.0, 11.5)  # longer than a grasp at the last moment, its hold and its release
_VOLTS_PER_STEP = 0.15e-6
# (electrode above the source, the motor that it codes, seconds by which it leads the hand)
_IMAGINED_SOURCES = (
    ("C3", 2, 0.35),
    ("FC1", 2, 0.6),
    ("CP5", 2, 0.1),
    ("CP1", 0, 0.35),
    ("F3", 0, 0.7),
    ("P3", 0, 0.0),
)


def closed_loop_calibration(seed: int = 0, coupling: float = 1.0, n_trials: int = 100) -> Recording:
    """Return a session as `cortigrasp calibrate` records one: EEG, the hand and `grasp/` spans."""
    eeg, postures, trials = _session(seed, coupling, n_trials)
    events = [Event(onset, GRASP_SECONDS, f"grasp/{grasp}") for onset, grasp in trials]
    blocks = [(list(EEG_64), "eeg", "V", eeg), (list(HAND_CHANNELS), "misc", "", postures)]
    return as_recording(blocks, SFREQ, _annotations(events))


def participant_eeg(seed: int = 0, coupling: float = 1.0, n_trials: int = 100) -> Recording:
    """Return what the amplifier and the switch would send in that session, for streaming."""
    eeg, _, trials = _session(seed, coupling, n_trials)
    events = [Event(onset - 0.5, 0.0, f"object/{grasp}") for onset, grasp in trials]
    events += [Event(onset, 0.0, "switch") for onset, _ in trials]
    return as_recording([(list(EEG_64), "eeg", "V", eeg)], SFREQ, _annotations(events))


def check_participant(seed: int, coupling: float, n_trials: int) -> None:
    if n_trials < 1 or seed < 0 or not 0 <= coupling < np.inf:
        raise CortigraspError(
            "A simulated participant needs one trial or more, and a seed and a coupling of 0 or more; "
            f"got {n_trials} trials, seed {seed} and coupling {coupling}."
        )


def _session(seed: int, coupling: float, n_trials: int) -> tuple[Array, Array, list[tuple[float, str]]]:
    check_participant(seed, coupling, n_trials)
    rng = np.random.default_rng(seed)
    lengths = rng.uniform(*_TRIAL_SECONDS, n_trials)
    edges = np.round(SFREQ * (LEAD_IN_SECONDS + np.r_[0, np.cumsum(lengths)])).astype(int)
    grasps = shuffled_grasps(n_trials, rng)
    postures = np.tile(REST, (edges[-1], 1))
    imagined = np.zeros_like(postures)
    for start, stop, grasp in zip(edges[:-1], edges[1:], grasps, strict=True):
        time = np.arange(stop - start) / SFREQ
        there_and_back = np.minimum(time, 2 * GRASP_SECONDS + HOLD_SECONDS - time)
        postures[start:stop] = grasp_posture(grasp, there_and_back)
        # No two attempts are alike, in vigour or in timing.
        attempt = grasp_posture(grasp, there_and_back * rng.uniform(0.92, 1.08))
        imagined[start:stop] = rng.uniform(0.85, 1.15) * (attempt - REST)

    sources = np.stack(
        [ahead(imagined[:, motor], round(lead * SFREQ)) for _, motor, lead in _IMAGINED_SOURCES], 1
    )
    field = lead_field(EEG_64, [electrode for electrode, _, _ in _IMAGINED_SOURCES])
    eeg = eeg_background(EEG_64, len(postures), SFREQ, rng)
    eeg += coupling * _VOLTS_PER_STEP * sources @ field.T
    return eeg, postures, list(zip((edges[:-1] / SFREQ).tolist(), grasps, strict=True))


def _annotations(events: list[Event]) -> mne.Annotations:
    return mne.Annotations(*zip(*events, strict=True))
