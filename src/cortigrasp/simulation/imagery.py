"""Scalp EEG of a person who imagines hand movements, on cue or at their own pace.

Each class has a source of mu and beta rhythms, which weakens while that class is imagined. Every
attempt begins with a slow negative wave over the supplementary motor area. Two seeds are two days of one
person. A numbered `person` has sources and rhythms of their own, and a cap that sits differently each day.
"""

from collections.abc import Sequence
from typing import Any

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
REACTION_SECONDS = (0.1, 0.3)
_SHORTEST_WAIT_SECONDS = 11.0  # from one attempt to the next: a decision, a grasp, its hold and its release
_MEAN_EXTRA_WAIT_SECONDS = 4.0
_CHANNELS = "Fp1 Fp2 F3 Fz F4 FC3 FCz FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CPz CP4 P3 Pz P4 Oz".split()  # noqa: SIM905
_SOURCES = {"right_hand": "C3", "left_hand": "C4"}  # in the order of the participant's sources
_UNTRAINED = 0.35  # of the coupling of a participant who steers a hand
# The electrodes that a person's source may lie towards, from each textbook one.
_NEIGHBOURS = {
    "C3": ("FC3", "CP3", "C1", "C5"),
    "C4": ("FC4", "CP4", "C2", "C6"),
    "Cz": ("FCz", "CPz", "C1", "C2"),
    "CP3": ("C3", "P3", "CP1", "CP5"),
    "CP4": ("C4", "P4", "CP2", "CP6"),
    "FCz": ("Fz", "Cz", "FC1", "FC2"),
}
_RHYTHM_SPREAD, _DEPTH_SPREAD = 0.15, 0.25  # between people, in natural logarithms
_DAY_SHIFT, _DAY_GAIN = 0.2, 0.15  # of the way to a neighbour, and in natural logarithms
_ENGAGEMENT, _MOOD = (0.7, 1.3), 0.15  # its range, and the share of the way there that one trial moves it


class Participant:
    """One person on one day. All the noise is drawn at once, and attempts may be added later.

    Success makes the next attempts more vigorous, and failure less.
    """

    def __init__(
        self,
        classes: Sequence[str],
        channel_names: Sequence[str],
        seconds: float,
        sfreq: float,
        coupling: float,
        rng: np.random.Generator,
        person: int | None = None,
        day: int = 0,
    ) -> None:
        self.imagined = [name for name in classes if name != REST_CLASS]
        if not 1 <= len(self.imagined) <= len(_RHYTHM_SOURCES):
            raise CortigraspError(
                f"The simulated participant imagines 1 to {len(_RHYTHM_SOURCES)} classes besides rest; "
                f"got {listing(self.imagined)}."
            )
        self.n_samples, self.engagement = round(seconds * sfreq), 1.0
        self._sfreq, self._coupling = sfreq, coupling
        self._field, pitch, self._depths, self._gains = _head(channel_names, person, day)
        self._attempts: list[tuple[int, Array, Array]] = []  # each one's start, depths and slow wave
        self._rhythms = np.zeros((self.n_samples, len(_RHYTHM_SOURCES)))
        for (low, high), volts in _RHYTHMS.items():
            self._rhythms += volts * coloured_noise(
                *self._rhythms.shape, sfreq, rng, band=(pitch * low, pitch * high)
            )
        self._background = eeg_background(channel_names, self.n_samples, sfreq, rng)

    def attempt(self, label: str, onset: float, vigour: float = 1.0) -> None:
        """Imagine a class from `onset`, in seconds."""
        depths = np.full(len(_RHYTHM_SOURCES), _OTHER_DEPTH)
        depths[self.imagined.index(label)] = _OWN_DEPTH
        start, vigour = round(onset * self._sfreq), vigour * self.engagement
        depth = vigour * np.outer(_plateau(self._sfreq), depths * self._depths)
        self._attempts.append(
            (start, depth, vigour * _WAVE_VOLTS * np.hanning(round(_WAVE_SECONDS * self._sfreq)))
        )

    def feel(self, was_right: bool) -> None:
        """React to the feedback on a trial."""
        self.engagement += _MOOD * (_ENGAGEMENT[was_right] - self.engagement)

    def read(self, start: int, stop: int) -> Array:
        """Return the next (samples, channels), in volts. Past its end, the noise runs back and forth."""
        depth, wave = np.zeros((stop - start, len(_RHYTHM_SOURCES))), np.zeros(stop - start)
        self._attempts = [own for own in self._attempts if own[0] + len(own[1]) > start]
        for first, *shapes in self._attempts:
            for signal, shape in zip((depth, wave), shapes, strict=True):
                part = signal[max(first - start, 0) : max(first - start + len(shape), 0)]
                part += shape[max(start - first, 0) :][: len(part)]
        last = self.n_samples - 1
        noise = last - np.abs(np.arange(start, stop) % (2 * last) - last)
        sources = np.column_stack(
            [self._rhythms[noise] * np.exp(-self._coupling * depth), self._coupling * wave]
        )
        return (self._background[noise] + sources @ self._field.T) * self._gains


def _head(channel_names: Sequence[str], person: int | None, day: int) -> tuple[Array, float, Any, Any]:
    """Return the sources' field, factors on the rhythms' frequencies and depths, and the gains."""
    # The field is scaled on the whole cap, so that an electrode sees the same whichever others there are.
    cap, sources = list(dict.fromkeys([*channel_names, *EEG_64])), [*_RHYTHM_SOURCES, _WAVE_SOURCE]
    field = lead_field(cap, sources)[: len(channel_names)]
    if person is None:
        return field, 1.0, 1.0, 1.0
    own, today = np.random.default_rng([1, person]), np.random.default_rng([2, person, day])
    for rng, most in ((own, 1.0), (today, _DAY_SHIFT)):
        beside = lead_field(cap, [rng.choice(_NEIGHBOURS[name]) for name in sources])[: len(channel_names)]
        field = field + rng.uniform(0, most, len(sources)) * (beside - field)
    pitch, depths = (
        np.exp(own.normal(0, _RHYTHM_SPREAD)),
        np.exp(own.normal(0, _DEPTH_SPREAD, len(_RHYTHM_SOURCES))),
    )
    gains = dict(zip(sorted(cap), np.exp(today.normal(0, _DAY_GAIN, len(cap))), strict=True))
    return field, float(pitch), depths, np.array([gains[name] for name in channel_names])


def imagery_eeg(
    seed: int = 0,
    coupling: float = 1.0,
    n_trials: int = 100,
    *,
    self_paced: bool = False,
    classes: Sequence[str] = GRASPS,
    channel_names: Sequence[str] = EEG_64,
    sfreq: float = SFREQ,
    person: int | None = None,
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
    person : int or None
        Whose head it is. None is a textbook one, which never changes.

    Examples
    --------
    >>> recording = imagery_eeg(n_trials=3, classes=["left", "right", "rest"], channel_names=["C3", "C4"])
    >>> sorted(event.label for event in recording.events)
    ['left', 'rest', 'right']
    """
    check_participant(seed, coupling, n_trials)
    rng = np.random.default_rng(seed)
    events, seconds = _schedule(classes, n_trials, self_paced, rng)
    attempts = [
        (
            event.label,
            event.onset + (0 if self_paced else rng.uniform(*REACTION_SECONDS)),
            rng.uniform(0.8, 1.2),
        )
        for event in events
        if event.label != REST_CLASS
    ]
    participant = Participant(classes, channel_names, seconds, sfreq, coupling, rng, person, day=seed)
    for attempt in attempts:
        participant.attempt(*attempt)
    eeg, annotations = participant.read(0, participant.n_samples), mne.Annotations(*zip(*events, strict=True))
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
