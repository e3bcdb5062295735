"""Match the channels of several recordings by name, and join the recordings into one data set."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.dataset import Dataset, Origin, StoredAs
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io.channels import unit_factor, volts_per
from cortigrasp.io.limits import RATE_TOLERANCE
from cortigrasp.io.loading.classes import spelled_like
from cortigrasp.io.matching import check_unit, pair_names

# Recordings that share less than this part of the smallest one's inputs are not of one montage.
_LEAST_SHARED = 0.5
_FIRST_LOOK, _LONGEST_LOOK = 256, 2**16


def merge(parts: list[Dataset], origins: list[Origin]) -> Dataset:
    """Join the data sets of single recordings. The first one's names and units hold for all."""
    matched = match_datasets(parts, [origin.file for origin in origins])
    first = matched[0]
    segments = []
    for part, origin in zip(matched, origins, strict=True):
        segments += [replace(segment, origin=origin) for segment in part.segments]
    positions = {}
    for part in reversed(matched):
        positions.update(part.positions)
    return replace(
        first,
        segments=segments,
        positions=positions,
        line_freq=next((part.line_freq for part in parts if part.line_freq), None),
        sources=tuple(dict.fromkeys(source for part in parts for source in part.sources)),
    )


def match_datasets(parts: Sequence[Dataset], names: Sequence[str]) -> list[Dataset]:
    """Give data sets the same inputs and targets, in the first one's order, spelling and units.

    An input that is missing, marked bad or flat in one of them is left out of all, with a notice.

    Parameters
    ----------
    parts : sequence of Dataset
        For example the training and the test set.
    names : sequence of str
        What messages call each of them.

    Returns
    -------
    list of Dataset
        One for each of `parts`.

    Raises
    ------
    CortigraspError
        If their rates or targets differ, a unit cannot be converted, or they share too few inputs.
    """
    first = parts[0]
    if len(parts) == 1:
        return [first]
    for part, name in zip(parts[1:], names[1:], strict=True):
        _check_timing(first, part, names[0], name)
    parts = [first, *(_spelled_like(first, part) for part in parts[1:])]
    for part, name in zip(parts[1:], names[1:], strict=True):
        _check_targets(first, part, names[0], name)
    neural = _without_dead(_shared_inputs(parts, names), parts, names)
    shared = [channel for channel in first.types if all(channel in part.types for part in parts)]
    model = replace(
        first,
        neural=neural,
        types={channel: first.types[channel] for channel in shared},
        units={channel: first.units[channel] for channel in shared},
    )
    parts = [_converted(part, name, model, names[0]) for part, name in zip(parts, names, strict=True)]
    scales = list(map(_scale, parts))
    for scale, name in zip(scales[1:], names[1:], strict=True):
        check_unit(scale, scales[0], name, names[0], lambda _: "Convert it, or decode them separately.")
    return parts


def _scale(dataset: Dataset) -> Array:
    """Return each input's typical SD in a few short pieces."""
    longest = max(dataset.segments, key=lambda segment: segment.n_samples)
    starts = range(0, longest.n_samples, max(longest.n_samples // 5, _FIRST_LOOK))
    spreads = [longest.read(dataset.neural, start, start + _FIRST_LOOK).std(axis=0) for start in starts]
    return np.ma.median(np.ma.masked_invalid(spreads), axis=0).filled(0.0)


def like_training(test: Dataset, training: Dataset) -> Dataset:
    """Give a test set the training set's spellings, units and order of targets, which stay as they are.

    The result's `neural` has those of the training inputs that the test set has too.
    """
    names = "the training data", "the test data"
    _check_timing(training, test, *names)
    test = _spelled_like(training, test)
    _check_targets(training, test, *names)
    shared = [channel for channel in training.types if channel in test.types]
    model = replace(
        training,
        neural=[channel for channel in training.neural if channel in test.neural],
        types={channel: training.types[channel] for channel in shared},
        units={channel: training.units[channel] for channel in shared},
    )
    return replace(spelled_like(training.labels, _converted(test, names[1], model, names[0])), is_test=True)


def _check_timing(first: Dataset, part: Dataset, first_name: str, name: str) -> None:
    if abs(part.sfreq / first.sfreq - 1) > RATE_TOLERANCE:
        raise CortigraspError(
            f"The sampling rates differ: {first_name} has {first.sfreq:g} Hz, and {name} has "
            f"{part.sfreq:g} Hz. A decoder's filters and lags hold for one rate only. Resample the "
            f"recordings to {min(first.sfreq, part.sfreq):g} Hz (in MNE, raw.resample), or decode them "
            "separately."
        )
    if part.cut != first.cut:
        raise CortigraspError(
            f"Of {first_name} and {name}, only one is cut into trials. Decode them separately."
        )


def _check_targets(first: Dataset, part: Dataset, first_name: str, name: str) -> None:
    lacks = [target for target in first.targets if target not in part.targets]
    adds = [target for target in part.targets if target not in first.targets]
    if lacks or adds:
        raise CortigraspError(
            f"The targets of {name} differ from those of {first_name}: it lacks {listing(lacks)}, "
            f"and adds {listing(adds)}. Name the ones that they share in data.targets."
        )


def _spelled_like(first: Dataset, part: Dataset) -> Dataset:
    """Take over the first data set's names for the channels that are the same."""
    renamed = dict(zip(part.types, part.types, strict=True)) | pair_names(list(part.types), list(first.types))
    for own, theirs in ((part.neural, first.neural), (part.targets, first.targets)):
        if _are_twin_arrays(own, theirs):
            # The test set's file may hold the training array too, which then gives up its name.
            renamed.update({channel: f"{channel}-unused" for channel in theirs if channel in renamed})
            renamed.update(zip(own, theirs, strict=True))
    changes = {new: StoredAs(old) for old, new in renamed.items() if new != old}
    if not changes:
        return part
    return replace(
        part,
        segments=[segment.with_channels(changes) for segment in part.segments],
        neural=[renamed[channel] for channel in part.neural],
        targets=[renamed[channel] for channel in part.targets],
        types={renamed[channel]: kind for channel, kind in part.types.items()},
        units={renamed[channel]: unit for channel, unit in part.units.items()},
        positions={renamed[channel]: place for channel, place in part.positions.items()},
    )


def _are_twin_arrays(own: list[str], theirs: list[str]) -> bool:
    """Know the columns of `test_data` as those of `train_data`, and the vector `y_test` as `y_train`."""
    if len(own) != len(theirs) or set(own) & set(theirs):
        return False
    if len(own) > 1:
        return _are_only_numbered(own) and _are_only_numbered(theirs)
    return len({re.sub(r"train(ing)?|test(ing)?|eval", "", name.lower()) for name in own + theirs}) == 1


def _shared_inputs(parts: Sequence[Dataset], names: Sequence[str]) -> list[str]:
    """Return the inputs that all have, in the first one's order, and tell of the others."""
    everywhere = set(parts[0].neural).intersection(*(part.neural for part in parts))
    anywhere = list(dict.fromkeys(channel for part in parts for channel in part.neural))
    shared = [channel for channel in anywhere if channel in everywhere]
    if len(shared) == len(anywhere):
        return shared
    # Files that lack the same channels for the same reason are told of together.
    files_by_lack: dict[tuple[str, str], list[str]] = {}
    for part, name in zip(parts, names, strict=True):
        inputs = set(part.neural)
        missing = [channel for channel in anywhere if channel not in part.types]
        unused = [channel for channel in anywhere if channel in part.types and channel not in inputs]
        for channels, reason in ((missing, "missing"), (unused, "marked bad or not neural")):
            if channels:
                files_by_lack.setdefault((listing(channels, 8), reason), []).append(name)
    causes = [
        f"{channels} ({reason} in {listing(files, 3)})" for (channels, reason), files in files_by_lack.items()
    ]
    told = "; ".join(causes[:6])
    if len(causes) > 6:
        told += "; and others"
    fewest = min(len(part.neural) for part in parts)
    if len(shared) < _LEAST_SHARED * fewest:
        remedy = "If they name the same electrodes differently, give one list in data.channel_names."
        if shared:
            remedy += f" To go on with the shared ones, name them in data.neural: {listing(shared)}."
        raise CortigraspError(
            f"The recordings share only {len(shared)} of their {len(anywhere)} inputs. Not shared: {told}. "
            f"{remedy} Or decode them separately."
        )
    message = f"Left out of the inputs of all recordings: {told}. The {len(shared)} shared inputs are used."
    if all(_are_only_numbered(part.neural) for part in parts):
        message += " The channels are only numbered: check that a number means one electrode in all of them."
    notice(message)
    return shared


def _are_only_numbered(channels: list[str]) -> bool:
    return all(re.fullmatch(rf"(ch|.*_)?{k + 1}", channel) for k, channel in enumerate(channels))


def _without_dead(inputs: list[str], parts: Sequence[Dataset], names: Sequence[str]) -> list[str]:
    """Leave out the inputs that vary in one recording and are flat in another."""
    flat = [_flat_channels(part, inputs) for part in parts]
    always = set(inputs).intersection(*flat)
    dead = set().union(*flat) - always
    if not dead:
        return inputs
    causes = []
    for channels, name in zip(flat, names, strict=True):
        own = [channel for channel in channels if channel in dead]
        if own:
            causes.append(f"{listing(own, 8)} in {name}")
    told = "; ".join(causes[:6])
    if len(causes) > 6:
        told += f"; and some in {len(causes) - 6} more recordings"
    if len(dead) > (1 - _LEAST_SHARED) * len(inputs):
        notice(f"Flat (dead) in some recordings, but too many to leave out of the inputs: {told}.")
        return inputs
    notice(f"Left out of the inputs of all recordings, as flat (dead) in some: {told}.")
    return [channel for channel in inputs if channel not in dead]


def _flat_channels(dataset: Dataset, channels: list[str]) -> list[str]:
    """Return the channels with at most one value. The first samples clear most, so little is read."""
    suspects = list(channels)
    low, high = np.full(len(suspects), np.inf), np.full(len(suspects), -np.inf)
    step = _FIRST_LOOK
    for segment in dataset.segments:
        start = 0
        while suspects and start < segment.n_samples:
            values = segment.read(suspects, start, start + step)
            low = np.fmin(low, np.fmin.reduce(values))
            high = np.fmax(high, np.fmax.reduce(values))
            still_flat = high <= low
            suspects = [channel for channel, is_flat in zip(suspects, still_flat, strict=True) if is_flat]
            low, high = low[still_flat], high[still_flat]
            start += step
            step = min(4 * step, _LONGEST_LOOK)
    return suspects


def _converted(part: Dataset, name: str, model: Dataset, model_name: str) -> Dataset:
    """Return a data set with the model's channels, in the model's order and units."""
    factors = _factors(part, name, model, model_name)
    order = [part.targets.index(target) for target in model.targets]
    target_factors = np.array([factors.get(target, 1.0) for target in model.targets])
    same_targets = part.targets == model.targets and bool(np.all(target_factors == 1))
    changes = {channel: StoredAs(channel, factor) for channel, factor in factors.items()}
    segments = []
    for segment in part.segments:
        targets = segment.targets if same_targets else segment.targets[:, order] * target_factors
        segments.append(replace(segment.with_channels(changes), targets=targets))
    return replace(
        part,
        segments=segments,
        neural=model.neural,
        targets=model.targets,
        types=model.types,
        units=model.units,
        positions={channel: place for channel, place in part.positions.items() if channel in model.types},
    )


def _factors(part: Dataset, name: str, model: Dataset, model_name: str) -> dict[str, float]:
    """Return what takes each channel to the model's unit, where that is not 1."""
    used = {*model.neural, *model.targets}
    channels_by_units: dict[tuple[str, str], list[str]] = {}
    for channel, wanted in model.units.items():
        if part.units[channel] != wanted:
            channels_by_units.setdefault((part.units[channel], wanted), []).append(channel)
    factors = {}
    for (own, wanted), channels in channels_by_units.items():
        factor = unit_factor(own, wanted)
        if factor is not None and factor != 1:
            factors.update(dict.fromkeys(channels, factor))
        shown = listing([channel for channel in channels if channel in used], 4)
        if factor == 1 or not used.intersection(channels):
            continue
        if factor is not None:
            notice(f"{shown} in {name}: converted from {own} to {wanted}, the unit in {model_name}.")
            continue
        cause = (
            f"The unit of {shown} is {wanted or 'not stated'} in {model_name}, and "
            f"{own or 'not stated'} in {name}."
        )
        if own and wanted:
            raise CortigraspError(
                f"{cause} One cannot be converted to the other. Correct the unit in one of the files, or "
                "decode them separately."
            )
        # Unlabelled voltages are mostly microvolts, so taking them as volts would be far off.
        if volts_per(own or wanted) is not None and set(model.neural).intersection(channels):
            raise CortigraspError(f"{cause} State the missing one, as in data.unit=uV.")
        notice(f"{cause} It is taken to be the same.")
    return factors
