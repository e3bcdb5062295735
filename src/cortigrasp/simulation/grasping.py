"""Scalp EEG of a person who grasps: self-paced reaches, cued rapid grasps, and imagined fixed grasps.

The participant keeps a steady pace and does not react to the hand. Each trial has an event
`object/<grasp>` when the object is shown, and `switch` when the reach begins. The sources are the
same whatever the seed, so two seeds are two days of one person.
"""

import mne
import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.grasps import (
    GRASP_SECONDS,
    HAND_CHANNELS,
    HOLD_SECONDS,
    REST,
    grasp_posture,
    shuffled_grasps,
)
from cortigrasp.data.recording import Event, Recording
from cortigrasp.errors import CortigraspError
from cortigrasp.simulation.signals import (
    EEG_64,
    MONTAGE,
    Simulation,
    ahead,
    as_recording,
    blinks,
    coloured_noise,
    eeg_background,
    lead_field,
)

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
