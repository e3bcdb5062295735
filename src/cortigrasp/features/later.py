"""Taking later recordings through a fitted front end: following their drift, and doing without channels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.data.dataset import Dataset, Origin, Segment
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.features.artefacts import auxiliary_role
from cortigrasp.features.calibration import Calibration
from cortigrasp.features.extract import Features, RecordingMemory, extract, survey
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.io.matching import compare_scales
from cortigrasp.stages import MovingAverages, RunningAdaptation, Standardise
from cortigrasp.stages.adaptation import fit_adaptation

_LEAST_SECONDS = 10.0
_LEAST_ROWS = 20
_MOST_ABSENT = 0.5  # of the decoder's channels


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
    last = front_end.stages[-1] if len(front_end.stages) else None
    copies = len(last.settings()["spans"]) if isinstance(last, MovingAverages) else 1
    own = [x[:, : x.shape[1] // copies] for x in long_enough]
    stage = fit_adaptation(own, sfreq, warm_up=front_end.history + 1, copies=copies)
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


@dataclass(frozen=True)
class LaterFeatures:
    """The features of later recordings, and by file, the channels that were dead or missing there."""

    features: Features
    absent: dict[str, list[str]]


@dataclass(frozen=True)
class _WithStandIns(Segment):
    """A segment that gives something harmless for its `absent` channels."""

    absent: tuple[str, ...] = ()
    as_zero: bool = False

    def read(self, names: Sequence[str], start: int = 0, stop: int | None = None) -> Array:
        is_present = np.array([name not in self.absent for name in names])
        present = super().read([name for name in names if name not in self.absent], start, stop)
        values = np.zeros((len(present), len(names)))
        if not self.as_zero:
            # The others' mean leaves an average reference as it would be without these channels.
            values += present.mean(axis=1, keepdims=True)
        values[:, is_present] = present
        return values


def extract_later(
    dataset: Dataset,
    front_end: FrontEnd,
    trained_scale: Sequence[float],
    levels: Tensor | None = None,
    *,
    calibration: Calibration | None = None,
    warm_only: bool = True,
    unit_remedy: Callable[[float], str] | None = lambda ratio: "Convert it, or state its unit in test.unit.",
    progress: Callable[[float], None] = lambda share: None,
) -> LaterFeatures:
    """Compute the features of other recordings with a front end as it is, going on without lost channels.

    The data set has the front end's names, units and rate, as `io.like_training` gives them. `trained_scale`
    is each channel's in the training survey. In a file where a channel is dead or missing, its features are
    set to `levels`, their training means. With no levels, the mean of the other channels stands in for it.
    With a `calibration`, a causal front end does both itself, as it does live, and also for a channel that
    dies on the way. With no `unit_remedy`, any scale is taken.
    """
    parts, absent, run, is_guarded = [], {}, front_end, calibration is not None and front_end.causal
    if calibration and is_guarded:
        device = front_end.anchor.device
        run = FrontEnd(calibration.guarded(list(front_end.stages), device), **front_end.settings()).to(device)
    for origin in dict.fromkeys(segment.origin for segment in dataset.segments):
        places = np.array([place for place, own in enumerate(dataset.segments) if own.origin == origin])
        one = replace(dataset, segments=[dataset.segments[place] for place in places])
        offered = [
            name for name in front_end.channel_names if name in dataset.neural or _is_auxiliary(name, dataset)
        ]
        found = survey(one, offered, quiet=True) if offered else None
        present = found.channels if found else []
        lost = [name for name in front_end.channel_names if name not in present]
        if found is None or len(lost) > _MOST_ABSENT * len(front_end.channel_names):
            raise CortigraspError(
                f"{len(lost)} of the decoder's {len(front_end.channel_names)} channels are dead or missing "
                f"in {origin.file}: {listing(lost)}. Fit on the others with data.neural, or if they are only "
                "named differently, give their names in test.channel_names."
            )
        trained = dict(zip(front_end.channel_names, trained_scale, strict=True))
        compare_scales(present, found.scale, [trained[name] for name in present], origin.file, unit_remedy)
        if lost:
            absent[origin.file] = lost
            notice(f"Dead or missing in {origin.file}: {listing(lost)}. The decoder goes on without them.")
            segments = [
                _standing_in(segment, lost, is_guarded or _adapts(front_end)) for segment in one.segments
            ]
            one = replace(one, segments=segments)
        features = extract(one, found.stretches, run, warm_only=warm_only, progress=progress)
        parts.append(replace(features, segment=places[features.segment]))
    joined = Features(
        torch.cat([part.x for part in parts]),
        [length for part in parts for length in part.lengths],
        np.concatenate([part.segment for part in parts]),
        np.concatenate([part.position for part in parts]),
    )
    return LaterFeatures(without_channels(dataset, joined, front_end, absent, levels), absent)


def without_channels(
    dataset: Dataset,
    features: Features,
    front_end: FrontEnd,
    absent: Mapping[str, list[str]],
    levels: Tensor | None,
) -> Features:
    """Set the features of each file's `absent` channels to their `levels`, unless the front end adapts."""
    if not absent or levels is None or _adapts(front_end):
        return features
    x = features.x.clone()
    for origin, rows in rows_by_recording(dataset, features).items():
        lost = absent.get(origin.file, [])
        is_lost = torch.tensor([name in lost for name in front_end.feature_channels], device=x.device)
        x[rows] = torch.where(is_lost, levels, x[rows])
    return replace(features, x=x)


def training_levels(front_end: FrontEnd, scaler: Standardise) -> Tensor | None:
    """Return the features' training means as a chain's scaler has kept them, or None if it kept none."""
    if not scaler.centre.any():
        return None
    return scaler.centre.new_zeros(len(front_end.feature_channels)).index_copy(
        0, scaler.columns, scaler.centre
    )


def _is_auxiliary(name: str, dataset: Dataset) -> bool:
    """The EOG and the EMG are no inputs of a data set, and a front end may clean those with them."""
    return name in dataset.types and auxiliary_role(name, dataset.types[name]) is not None


def _adapts(front_end: FrontEnd) -> bool:
    return any(isinstance(stage, RunningAdaptation) for stage in front_end.stages)


def _standing_in(segment: Segment, absent: list[str], as_zero: bool) -> Segment:
    own = {field.name: getattr(segment, field.name) for field in fields(Segment)}
    return _WithStandIns(**own, absent=tuple(absent), as_zero=as_zero)
