"""Scalp EEG of a person who imagines hand movements, on cue or at their own pace.

Each class has a source of mu and beta rhythms, which weakens while that class is imagined. Every
attempt begins with a slow negative wave over the supplementary motor area. The sources are the same
whatever the seed, so two seeds are two days of one person.
"""

from collections.abc import Sequence

import mne
import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.grasps import CUE_SECONDS, GRASPS, PAUSE_SECONDS, REST_CLASS
from cortigrasp.data.recording import Event, Recording
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.simulation.grasping import LEAD_IN_SECONDS, SFREQ, check_participant
from cortigrasp.simulation.signals import (
    EEG_64,
    Simulation,
    as_recording,
    coloured_noise,
    eeg_background,
    lead_field,
    smooth_step,
)

MOTOR_CAP = ("FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Fz")
_RHYTHM_SOURCES = ("C3", "C4", "Cz", "CP3", "CP4")  # the electrode above each class's source, in order
_RHYTHMS = {(9.0, 13.0): 12e-6, (18.0, 25.0): 6e-6}  # band in Hz: volts at rest
_OWN_DEPTH, _OTHER_DEPTH = 1.0, 0.2  # how far the log amplitude falls at the class's source, and elsewhere
_RAMP_SECONDS = 0.4
_WAVE_SOURCE, _WAVE_VOLTS, _WAVE_SECONDS = "FCz", -25e-6, 1.0
_REACTION_SECONDS = (0.1, 0.3)
_SHORTEST_WAIT_SECONDS = 11.0  # from one attempt to the next: a decision, a grasp, its hold and its release
_MEAN_EXTRA_WAIT_SECONDS = 4.0
_CHANNELS = "Fp1 Fp2 F3 Fz F4 FC3 FCz FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CPz CP4 P3 Pz P4 Oz".split()  # noqa: SIM905
_SOURCES = {"right_hand": "C3", "left_hand": "C4"}  # in the order of the participant's sources
_UNTRAINED = 0.35  # of the coupling of a participant who steers a hand


def imagery_eeg(
    seed: int = 0,
    coupling: float = 1.0,
    n_trials: int = 100,
    *,
    self_paced: bool = False,
    classes: Sequence[str] = GRASPS,
    channel_names: Sequence[str] = EEG_64,
    sfreq: float = SFREQ,
) -> Recording:
    """Return EEG with one event a trial, named for its class and lasting as long as the imagery.

    Parameters
    ----------
    seed : int
        Of the noise, the order and the timing.
    coupling : float
        How strongly imagery changes the EEG. At 0 it changes nothing.
    n_trials : int
        Of all classes together, which come equally often in random order.
    self_paced : bool
        Whether the participant begins at random times. Otherwise they follow cues.
    classes : sequence of str
        Up to five, and "rest", in which nothing is imagined.
    channel_names : sequence of str
        Electrodes of the 10-05 system.
    sfreq : float
        In Hz, 100 or more.

    Examples
    --------
    >>> recording = imagery_eeg(n_trials=3, classes=["left", "right", "rest"], channel_names=["C3", "C4"])
    >>> sorted(event.label for event in recording.events)
    ['left', 'rest', 'right']
    """
    check_participant(seed, coupling, n_trials)
    imagined = [name for name in classes if name != REST_CLASS]
    if not 1 <= len(imagined) <= len(_RHYTHM_SOURCES):
        raise CortigraspError(
            f"The simulated participant imagines 1 to {len(_RHYTHM_SOURCES)} classes besides rest; "
            f"got {listing(imagined)}."
        )
    rng = np.random.default_rng(seed)
    events, seconds = _schedule(classes, n_trials, self_paced, rng)
    n_samples = round(seconds * sfreq)

    depth = np.zeros((n_samples, len(_RHYTHM_SOURCES)))
    wave = np.zeros(n_samples)
    for event in events:
        if event.label == REST_CLASS:
            continue
        onset = event.onset if self_paced else event.onset + rng.uniform(*_REACTION_SECONDS)
        vigour = rng.uniform(0.8, 1.2)
        depths = np.full(len(_RHYTHM_SOURCES), _OTHER_DEPTH)
        depths[imagined.index(event.label)] = _OWN_DEPTH
        _add(depth, round(onset * sfreq), vigour * np.outer(_plateau(sfreq), depths))
        _add(wave, round(onset * sfreq), vigour * _WAVE_VOLTS * np.hanning(round(_WAVE_SECONDS * sfreq)))

    rhythms = np.zeros_like(depth)
    for band, volts in _RHYTHMS.items():
        rhythms += volts * coloured_noise(n_samples, len(_RHYTHM_SOURCES), sfreq, rng, band=band)
    sources = np.column_stack([rhythms * np.exp(-coupling * depth), coupling * wave])
    # The field is scaled on the whole cap, so that an electrode sees the same whichever others there are.
    cap = list(dict.fromkeys([*channel_names, *EEG_64]))
    field = lead_field(cap, [*_RHYTHM_SOURCES, _WAVE_SOURCE])[: len(channel_names)]
    eeg = eeg_background(channel_names, n_samples, sfreq, rng) + sources @ field.T
    annotations = mne.Annotations(*zip(*events, strict=True))
    return as_recording([(list(channel_names), "eeg", "V", eeg)], sfreq, annotations)


def _schedule(
    classes: Sequence[str], n_trials: int, self_paced: bool, rng: np.random.Generator
) -> tuple[list[Event], float]:
    """Return the trials, and the session's length in seconds."""
    if self_paced:
        intervals = _SHORTEST_WAIT_SECONDS + rng.exponential(_MEAN_EXTRA_WAIT_SECONDS, n_trials)
    else:
        intervals = CUE_SECONDS + rng.uniform(*PAUSE_SECONDS, n_trials)
    edges = np.round(LEAD_IN_SECONDS + np.r_[0, np.cumsum(intervals)], 2).tolist()
    labels = [classes[trial % len(classes)] for trial in rng.permutation(n_trials)]
    events = [Event(onset, CUE_SECONDS, label) for onset, label in zip(edges[:-1], labels, strict=True)]
    return events, edges[-1]


def _plateau(sfreq: float) -> Array:
    """Return the course of one attempt: up from 0 to 1, and down again at its end."""
    time = np.arange(round(CUE_SECONDS * sfreq)) / sfreq
    return smooth_step(np.minimum(time, CUE_SECONDS - time) / _RAMP_SECONDS)


def _add(signal: Array, start: int, shape: Array) -> None:
    signal[start : start + len(shape)] += shape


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
