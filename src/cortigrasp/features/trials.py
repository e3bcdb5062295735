"""Finding trials: from events, a switch, the movement's speed or level, or the way that the data were cut."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from cortigrasp._typing import Array, Mask
from cortigrasp.data.dataset import Dataset
from cortigrasp.data.labels import matching_labels
from cortigrasp.data.recording import UNLABELLED
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.features.targets import over_known, smooth, velocity
from cortigrasp.io.clocks import runs

_ENDING = re.compile(r"(?<![a-z])(offset|stop|end)(?![a-z])", re.IGNORECASE)
_REMEDY = (
    "Name the events that end a movement in trials.offset, give trials.duration in seconds, or check that "
    "the events' times belong to this recording."
)
_PAUSE_SECONDS, _SHORTEST_SECONDS = 0.5, 0.1
_REST_SECONDS = 30.0  # in which a drifting zero is found anew
_PEAK_PERCENTILE = 99  # high enough for movements that fill a few percent of the time


class Trial(NamedTuple):
    """Seconds from a segment's start; the offset is NaN where the data give none."""

    segment: int
    onset: float
    offset: float
    label: str


def from_cuts(dataset: Dataset, labels: Sequence[str] | None) -> list[Trial]:
    cuts = [
        Trial(index, 0.0, segment.n_samples / dataset.sfreq, segment.label or "")
        for index, segment in enumerate(dataset.segments)
    ]
    if not dataset.targets and any(cut.label for cut in cuts):  # those with no class cannot be classified
        cuts = [cut for cut in cuts if cut.label]
    wanted = (
        matching_labels(labels, [cut.label for cut in cuts], "data.labels", dataset.is_test)
        if labels
        else None
    )
    return [cut for cut in cuts if wanted is None or cut.label in wanted]


def from_events(dataset: Dataset, labels: Sequence[str] | None, endings: Sequence[str] | None) -> list[Trial]:
    """An event ends with its own duration, or else at one of `endings` before the next onset.

    With no `labels`, the onsets are the data set's classes if it states any, or else the kinds of event that
    have a duration, or else all but the endings.
    """
    events = [event for segment in dataset.segments for event in segment.events]
    found = [event.label for event in events]
    instant = 1.5 / dataset.sfreq  # BrainVision gives a marker the length of one sample
    ending = (
        matching_labels(endings, found, "trials.offset") if endings else set(filter(_ENDING.search, found))
    )
    lasting = {event.label for event in events if event.duration > instant and not endings}
    if labels:
        starting = matching_labels(labels, found, "data.labels", dataset.is_test)
    elif dataset.classes is not None:
        starting = set(dataset.classes) - (ending if endings else set())
    else:
        starting = lasting - ending or set(found) - ending
        if not dataset.targets:
            starting.discard(UNLABELLED)
    trials = []
    for index, segment in enumerate(dataset.segments):
        marks = [event for event in segment.events if event.label in starting | ending]
        for event, following in zip(marks, [*marks[1:], None], strict=False):
            if event.label not in starting:
                continue
            offset = following.onset if following and following.label not in starting else np.nan
            if event.duration > instant and not endings:
                offset = event.onset + event.duration
            trials.append(Trial(index, event.onset, offset, event.label))
    return trials


def from_switch(dataset: Dataset, channel: str | None) -> list[Trial]:
    """A movement lasts while the channel is away from its first value. Whole-number codes become labels."""
    offered = dataset.segments[0].recording.channel_names
    if channel not in offered:
        raise CortigraspError(
            f"trials.channel must name the switch or trigger channel, and there is no {channel!r}."
            f"{suggest(str(channel), offered)} Channels that are not neural: "
            f"{listing(name for name in offered if name not in dataset.neural)}."
        )
    trials = []
    for index, segment in enumerate(dataset.segments):
        values = segment.read([channel])[:, 0]
        away = np.nan_to_num(np.abs(values - values[np.isfinite(values).argmax()]))
        coded = np.array_equal(values, values.round()) and len(np.unique(values)) <= 64
        spans = _merged(
            runs(away > (0 if coded else away.max() / 2)), 0.02 * dataset.sfreq
        )  # contacts bounce
        for start, stop in spans:
            is_pulse = stop - start < _SHORTEST_SECONDS * dataset.sfreq
            offset = np.nan if is_pulse or stop == len(values) else stop / dataset.sfreq
            trials.append(Trial(index, start / dataset.sfreq, offset, f"{values[start]:g}" if coded else ""))
    return trials


def from_speed(dataset: Dataset, threshold: float) -> list[Trial]:
    """A movement lasts while the targets' smoothed speed passes `threshold` times its 95th percentile."""
    sfreq = dataset.sfreq

    def rate(column: Array) -> Array:
        return over_known(column, lambda run: velocity(smooth(run, sfreq, min(3.0, sfreq / 4)), sfreq))

    if not dataset.targets:
        raise CortigraspError("trials=speed needs the movement. Name it in data.targets.")
    speeds = [np.linalg.norm([rate(column) for column in s.targets.T], axis=0) for s in dataset.segments]
    level = threshold * np.nanpercentile(np.concatenate(speeds), 95)
    return trials_where([speed > level for speed in speeds], sfreq)


def trials_where(is_moving: Sequence[Mask], sfreq: float) -> list[Trial]:
    """Make a trial of each segment's spans of movement. Short pauses are bridged, and twitches left out."""
    return [
        Trial(index, start / sfreq, stop / sfreq, "")
        for index, moving in enumerate(is_moving)
        for start, stop in _merged(runs(moving), _PAUSE_SECONDS * sfreq)
        if stop - start >= 2 * _SHORTEST_SECONDS * sfreq
    ]


def within_recording(
    dataset: Dataset, trials: Sequence[Trial], before: float, after: float
) -> tuple[list[Trial], Counter[str]]:
    """Keep the trials that have an offset and fit in their segment; count the others by cause."""
    kept, dropped = [], Counter[str]()
    for trial in trials:
        end = (dataset.segments[trial.segment].n_samples + 0.5) / dataset.sfreq
        if np.isnan(trial.offset):
            dropped["an onset with no offset"] += 1
        elif trial.onset - before < -0.5 / dataset.sfreq or trial.offset + after > end:
            dropped["reaching past the recording's start or end"] += 1
        else:
            kept.append(trial)
    return kept, dropped


def tell_dropped(dropped: Counter[str], n_kept: int, remedy: str = _REMEDY) -> None:
    causes = "; ".join(f"{count} for {cause}" for cause, count in dropped.items())
    if not n_kept:
        raise CortigraspError(f"Every trial was dropped: {causes}. {remedy}")
    if dropped:
        notice(f"{dropped.total()} of {dropped.total() + n_kept} trials were dropped: {causes}.")


def _merged(spans: Iterable[tuple[int, int]], pause: float) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for start, stop in spans:
        if merged and start - merged[-1][1] < pause:
            start = merged.pop()[0]
        merged.append((start, stop))
    return merged


def from_level(dataset: Dataset, threshold: float) -> list[Trial]:
    """A movement lasts while any target is further from rest than `threshold` times its peak."""
    if not dataset.targets:
        raise CortigraspError("trials=level needs the force or the EMG. Name it in data.targets.")
    columns = np.concatenate([segment.targets for segment in dataset.segments]).T
    away = np.array([np.abs(column - _rest(column, dataset.sfreq, threshold)) for column in columns])
    peak = np.nanpercentile(away, _PEAK_PERCENTILE, axis=1, keepdims=True)
    edges = np.cumsum([segment.n_samples for segment in dataset.segments])[:-1]
    is_moving = np.split((away > threshold * peak).any(axis=0), edges)
    return trials_where(is_moving, dataset.sfreq)


def _rest(values: Array, sfreq: float, threshold: float) -> Array | float:
    """Return the resting level, or its course where the zero drifts by a good part of the threshold."""
    level, step = _resting_level(values), max(round(_REST_SECONDS * sfreq / 3), 1)
    centres = np.arange(0, len(values), step)
    local = np.array(
        [_resting_level(values[max(at - 3 * step // 2, 0) : at + 3 * step // 2]) for at in centres]
    )
    known = np.isfinite(local)
    if known.sum() < 3:
        return level
    # A long hold makes a few windows take the grip for rest.
    course = median_filter(local[known], 7, mode="nearest")
    peak = np.nanpercentile(np.abs(values - level), _PEAK_PERCENTILE)
    drifts = np.abs(course - level).max() > threshold * peak / 3
    return np.interp(np.arange(len(values)), centres[known], course) if drifts else level


def _resting_level(values: Array) -> float:
    """Return the middle of the densest quarter of the values, which is rest even if most are not."""
    ordered = np.sort(values[np.isfinite(values)])
    quarter = len(ordered) // 4
    if not quarter:
        return np.nan
    start = np.argmin(ordered[quarter:] - ordered[:-quarter])
    return float(ordered[start + quarter // 2])
