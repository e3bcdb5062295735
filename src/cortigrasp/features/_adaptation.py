"""`adapt=running` for a front end: fitting the stage, and taking each recording through it on its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.data._dataset import Dataset
from cortigrasp.data._origin import Origin
from cortigrasp.errors import CortigraspError
from cortigrasp.features._extract import Features, RecordingMemory
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.stages.adaptation._fit import fit_adaptation

_LEAST_SECONDS = 10.0
_LEAST_ROWS = 20


@dataclass(frozen=True)
class ChannelDrift:
    """How far a channel's most changed feature lay from training in one file.

    `shift` is in training SDs, and `gain` is its SD as a multiple of the training SD.
    """

    file: str
    channel: str
    shift: float
    gain: float


def stretch_origins(dataset: Dataset, features: Features) -> list[Origin]:
    """Return the origin of each stretch of the features. An empty stretch takes a neighbour's."""
    first_rows = np.minimum(np.cumsum(features.lengths) - features.lengths, len(features.segment) - 1)
    return [dataset.segments[segment].origin for segment in features.segment[first_rows]]


def rows_by_recording(dataset: Dataset, features: Features) -> dict[Origin, slice]:
    """Return the rows of each recording that has any."""
    rows: dict[Origin, slice] = {}
    start = 0
    for origin, length in zip(stretch_origins(dataset, features), features.lengths, strict=True):
        if length:
            rows[origin] = slice(rows[origin].start if origin in rows else start, start + length)
        start += length
    return rows


def with_adaptation(dataset: Dataset, front_end: FrontEnd, features: Features) -> tuple[FrontEnd, Features]:
    """Return the front end with running adaptation as its last stage, and the features as it gives them.

    `features` are those that `extract` gave for the training data. No label is used.
    """
    sfreq = front_end.output_sfreq
    least = max(_LEAST_SECONDS * sfreq, _LEAST_ROWS)
    recordings = [features.x[rows] for rows in rows_by_recording(dataset, features).values()]
    long_enough = [x for x in recordings if len(x) >= least]
    if not long_enough:
        raise CortigraspError(
            f"adapt=running follows each file on its own, and none has {least / sfreq:g} s of clean signal. "
            "Give longer recordings, or set adapt=none."
        )
    stage = fit_adaptation(long_enough, sfreq, warm_up=front_end.history + 1)
    extended = front_end.followed_by([stage], 1)
    extended.steps.append(
        "Running adaptation, causal and without labels, brought each file's features back to their level and "
        "spread in all the training recordings."
    )
    return extended, adapt_features(dataset, extended, features)


def adapt_features(dataset: Dataset, front_end: FrontEnd, features: Features) -> Features:
    """Take features through the front end's last stage, the adaptation, which they have not been through."""
    memory = RecordingMemory(front_end.stages[-1])
    stretches = zip(features.x.split(features.lengths), stretch_origins(dataset, features), strict=True)
    adapted = [memory.run(x, origin, seen=front_end.history) for x, origin in stretches]
    return replace(features, x=torch.cat(adapted))


def most_moved(
    reference: Tensor, files: Mapping[str, Tensor], feature_channels: Sequence[str], count: int = 10
) -> list[ChannelDrift]:
    """Return the channels whose features differ most from the `reference` in any file, the furthest first."""
    centre, scale = _level_and_spread(reference)
    varies = np.flatnonzero(scale > 0).tolist()
    worst: dict[str, ChannelDrift] = {}
    for file, x in files.items():
        level, spread = _level_and_spread(x)
        for feature in varies:
            channel = feature_channels[feature]
            shift = (level[feature] - centre[feature]) / scale[feature]
            drift = ChannelDrift(file, channel, float(shift), float(spread[feature] / scale[feature]))
            worst[channel] = max(worst.get(channel, drift), drift, key=_distance)
    return sorted(worst.values(), key=_distance, reverse=True)[:count]


def _level_and_spread(x: Tensor) -> Array:
    return torch.stack([x.mean(0), x.std(0, correction=0)]).cpu().numpy()


def _distance(drift: ChannelDrift) -> float:
    """The Wasserstein distance between two normal distributions, in training SDs."""
    return float(np.hypot(drift.shift, drift.gain - 1))
