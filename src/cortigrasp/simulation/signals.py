"""What every simulated recording is made of: a head model, background, artefacts, and its truth."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cortigrasp._typing import Array
from cortigrasp.data.recording import MARK, Recording
from cortigrasp.errors import CortigraspError

EEG_64 = """
    Fp1 Fp2 AF7 AF3 AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FC2 FC4 FC6 FT8 T7 C5 C3 C1 Cz C2 C4
    C6 T8 TP9 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 TP10 P7 P5 P3 P1 Pz P2 P4 P6 P8 PO9 PO7 PO3 POz PO4 PO8
    PO10 O1 Oz O2 M1 M2
""".split()  # noqa: SIM905
MONTAGE = "colin27_1005"
_SOURCE_DEPTH = 0.72  # of the head's radius
MAINS = 60.0
_CHANNELS_AT_ONCE = 16
# Names, channel type, unit, and values as (time, channels).
SignalGroup = tuple[list[str], str, str, NDArray[Any]]
RECORDING, BEHAVIOUR, TRUTH = "simulated_raw.fif", "simulated_behaviour_raw.fif", "truth.json"


@cache
def _whole_cap() -> mne.Info:
    montage = mne.channels.make_standard_montage(MONTAGE)
    return mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)


def electrode_positions(names: Sequence[str]) -> Array:
    """Return (electrodes, 3) in metres, in MNE's head frame."""
    cap = _whole_cap()
    return np.array([cap["chs"][cap.ch_names.index(name)]["loc"][:3] for name in names])


def lead_field(channel_names: Sequence[str], near: Sequence[str]) -> Array:
    """Return (channels, sources): a radial dipole under each electrode of `near`, scaled to a peak of 1."""
    cap = _whole_cap()
    sphere = mne.make_sphere_model("auto", "auto", cap, verbose="error")
    outward = electrode_positions(near) - sphere["r0"]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    points = {"rr": sphere["r0"] + _SOURCE_DEPTH * sphere.radius * outward, "nn": outward}
    sources = mne.setup_volume_source_space(pos=points, verbose="error")
    info = mne.pick_info(cap, [cap.ch_names.index(name) for name in channel_names])
    forward = mne.make_forward_solution(info, None, sources, sphere, meg=False, verbose="error")
    gain = np.einsum("csk,sk->cs", forward["sol"]["data"].reshape(len(channel_names), -1, 3), outward)
    return gain / np.abs(gain).max(axis=0)


def blink_pattern(channel_names: Sequence[str]) -> Array:
    """Return each channel's share of a blink, which falls off with distance from the eyes."""
    eyes = electrode_positions(["AFp9h", "AFp10h", "Fpz"]).mean(axis=0)
    distance = np.linalg.norm(electrode_positions(channel_names) - eyes, axis=1)
    return (distance.min() / distance) ** 1.5


def coloured_noise(
    n_samples: int,
    n_channels: int,
    sfreq: float,
    rng: np.random.Generator,
    *,
    exponent: float = 0.0,
    band: tuple[float, float] = (0.0, np.inf),
) -> NDArray[np.float32]:
    """Return (time, channels) of unit expected variance, with power 1/f**exponent inside `band`."""
    n_fft = fft.next_fast_len(n_samples, real=True)
    amplitude = _amplitudes(n_fft, sfreq, exponent, band)
    parts = rng.standard_normal((n_channels, len(amplitude), 2), dtype=np.float32)
    spectrum = parts.view(np.complex64)[..., 0]
    spectrum *= amplitude
    return fft.irfft(spectrum, n_fft, workers=-1)[:, :n_samples].T


@lru_cache(maxsize=3)  # a grid's channels are made one by one, each from three kinds of noise
def _amplitudes(n_fft: int, sfreq: float, exponent: float, band: tuple[float, float]) -> NDArray[np.float32]:
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)
    # The knee keeps the slowest bins from holding all the variance.
    amplitude = (freqs + 0.5) ** (-exponent / 2) * (freqs > band[0]) * (freqs <= band[1])
    amplitude *= n_fft / (2 * np.linalg.norm(amplitude) + 1e-300)
    return amplitude.astype(np.float32)


def mains_and_drift(
    n_samples: int, n_channels: int, sfreq: float, rng: np.random.Generator, *, mains: float, drift: float
) -> NDArray[np.float32]:
    """Return (time, channels): hum, and an offset that wanders over minutes, each of the given size."""
    time = np.arange(n_samples) / sfreq
    hum = 2 * np.pi * MAINS * time
    wander = [np.sin(2 * np.pi * time / period + rng.uniform(0, 7)) for period in (170.0, 410.0)]
    shapes = np.stack([np.sin(hum), np.cos(hum), np.ones(n_samples), *wander]).astype(np.float32)
    audible = mains * (sfreq > 2 * MAINS)
    sizes = rng.standard_normal((n_channels, 5)) * [audible, audible, drift, drift, drift]
    return (sizes.astype(np.float32) @ shapes).T


def blinks(n_samples: int, sfreq: float, rng: np.random.Generator) -> NDArray[np.float32]:
    """Return a train of blinks in volts, one every five seconds or so."""
    train = np.zeros(n_samples, dtype=np.float32)
    shape = np.hanning(round(0.35 * sfreq))
    for start in rng.integers(0, n_samples, round(n_samples / sfreq / 5)):
        place = train[start : start + len(shape)]
        place += 150e-6 * rng.uniform(0.7, 1.3) * shape[: len(place)]
    return train


def eeg_background(
    channel_names: Sequence[str],
    n_samples: int,
    sfreq: float,
    rng: np.random.Generator,
    blink_train: NDArray[np.float32] | None = None,
) -> Array:
    """Return (time, channels) in volts: the EEG of someone at rest, with the given blinks or its own."""
    n_channels = len(channel_names)
    field = 6e-6 * lead_field(channel_names, EEG_64[::3]).astype(np.float32)
    eeg = field @ coloured_noise(n_samples, field.shape[1], sfreq, rng, exponent=1.2).T
    for first in range(0, n_channels, _CHANNELS_AT_ONCE):
        some = eeg[first : first + _CHANNELS_AT_ONCE]
        some += 4e-6 * coloured_noise(n_samples, len(some), sfreq, rng, exponent=1.0).T
    eeg += mains_and_drift(n_samples, n_channels, sfreq, rng, mains=3e-6, drift=40e-6).T
    train = blinks(n_samples, sfreq, rng) if blink_train is None else blink_train
    for channel, share in zip(eeg, blink_pattern(channel_names).astype(np.float32), strict=True):
        channel += share * train
    return eeg.astype(np.float64).T


@dataclass(frozen=True)
class Simulation:
    """`behaviour` is set where the targets have a device and a rate of their own."""

    recording: Recording
    targets: list[str]
    truth: dict[str, Any]
    behaviour: Recording | None = None


def as_recording(
    blocks: list[SignalGroup],
    sfreq: float,
    annotations: mne.Annotations | None = None,
) -> Recording:
    """Join blocks of channels."""
    names = [name for block in blocks for name in block[0]]
    info = mne.create_info(names, sfreq, [kind for block, kind, _, _ in blocks for _ in block])
    info["line_freq"] = MAINS
    info["description"] = MARK
    values = np.concatenate([block[3].T for block in blocks], dtype=np.float64)
    raw = mne.io.RawArray(values, info, verbose="error").set_annotations(annotations, verbose="error")
    return Recording(raw, {name: unit for block, _, unit, _ in blocks for name in block})


def is_marked(recording: Recording) -> bool:
    """FIF files carry the mark in their description, and live recordings as a marker."""
    raw = recording.raw
    return any(MARK in str(text) for text in (raw.info["description"], *raw.annotations.description))


def smooth_step(progress: Array) -> Array:
    """Go from 0 to 1 with minimum jerk as `progress` does, and stay there."""
    u = np.clip(progress, 0, 1)
    return u**3 * (10 - 15 * u + 6 * u**2)


def ahead(values: Array, n_samples: int) -> Array:
    """Return what `values` will be `n_samples` later: the brain leads the hand."""
    return values[np.minimum(np.arange(len(values)) + n_samples, len(values) - 1)]


def write_simulation(simulation: Simulation, folder: Path) -> tuple[Path, Path | None]:
    """Write the recording, any behaviour of its own rate, and the truth; return the first two paths."""
    taken = [name for name in (RECORDING, BEHAVIOUR, TRUTH) if (folder / name).exists()]
    if taken:
        raise CortigraspError(f"{folder / taken[0]} exists already. Choose another folder, or delete it.")
    folder.mkdir(parents=True, exist_ok=True)
    simulation.recording.raw.save(folder / RECORDING, verbose="error")
    if simulation.behaviour:
        simulation.behaviour.raw.save(folder / BEHAVIOUR, verbose="error")
    truth = {"simulated": True, "targets": simulation.targets, **simulation.truth}
    (folder / TRUTH).write_text(json.dumps(truth, default=lambda values: values.tolist()), encoding="utf-8")
    return folder / RECORDING, folder / BEHAVIOUR if simulation.behaviour else None
