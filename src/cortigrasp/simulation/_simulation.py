"""A simulated recording with its truth."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.data._recording import Recording
from cortigrasp.data._simulated import MARK
from cortigrasp.simulation._noise import MAINS

# Names, channel type, unit, and values as (time, channels).
SignalGroup = tuple[list[str], str, str, NDArray[Any]]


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
