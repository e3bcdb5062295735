"""Holding back part of a data set, so that a search can confirm its winner on data that did not choose it."""

from collections import defaultdict
from dataclasses import replace

from cortigrasp.data._dataset import Dataset, Segment
from cortigrasp.data._origin import Origin
from cortigrasp.errors import CortigraspError

_SHORTEST_TO_CUT = 30.0  # seconds; a shorter segment is likely one trial


def hold_back(dataset: Dataset, share: float, level: str | None) -> tuple[Dataset, Dataset]:
    """Return the data that rank a search's trials, and the `share` that is held back.

    It is what the folds hold out too: the last files, sessions or subjects for such a `level`, and with None
    the end of each recording. Cut trials stay whole, and each class gives its own last ones.
    """
    kept, held = _last_groups(dataset, share, level) if level else _last_samples(dataset, share)
    if not (kept and held):
        raise CortigraspError(
            f"The data are too short to hold back {share:.0%} of them. Give more, or a test.path."
        )
    on_both_sides = {segment.origin for segment in kept}
    held = [_renamed(segment) if segment.origin in on_both_sides else segment for segment in held]
    return replace(dataset, segments=kept), replace(dataset, segments=held)


def _last_groups(dataset: Dataset, share: float, level: str) -> tuple[list[Segment], list[Segment]]:
    from cortigrasp.evaluation.splitters._groups import group_names  # loads torch

    names = group_names([segment.origin for segment in dataset.segments], level)
    groups = list(dict.fromkeys(names))
    n_held = max(round(share * len(groups)), 1)
    if None in groups or len(groups) - n_held < 2:
        n_known = len(set(groups) - {None})
        raise CortigraspError(
            f"With cv.by={level}, a search holds back {n_held} {level} and ranks on two or more others, but "
            f"the data have {n_known} that are named. Give more, or a test.path, or leave cv.by out."
        )
    sides: tuple[list[Segment], list[Segment]] = [], []
    for name, segment in zip(names, dataset.segments, strict=True):
        sides[name in groups[-n_held:]].append(segment)
    return sides


def _last_samples(dataset: Dataset, share: float) -> tuple[list[Segment], list[Segment]]:
    places: dict[tuple[Origin, str | None], list[int]] = defaultdict(list)
    for place, segment in enumerate(dataset.segments):
        places[segment.origin, segment.label].append(place)
    n_held = [0] * len(dataset.segments)
    owed: dict[str | None, float] = defaultdict(float)  # samples of each class; it passes from file to file
    for (_, label), own in places.items():
        owed[label] += share * sum(dataset.segments[place].n_samples for place in own)
        for place in reversed(own):
            length = dataset.segments[place].n_samples
            if dataset.cut or length < _SHORTEST_TO_CUT * dataset.sfreq:
                n_held[place] = length if owed[label] >= length / 2 else 0
            else:
                n_held[place] = min(max(round(owed[label]), 0), length)
            owed[label] -= n_held[place]
            if n_held[place] < length:
                break
    kept, held = [], []
    for segment, count in zip(dataset.segments, n_held, strict=True):
        cut = segment.n_samples - count
        if cut:
            kept.append(_part(segment, 0, cut, dataset.sfreq))
        if count:
            held.append(_part(segment, cut, segment.n_samples, dataset.sfreq))
    return kept, held


def _part(segment: Segment, start: int, stop: int, sfreq: float) -> Segment:
    """Return some of a segment's samples. An event that reaches across the cut belongs to neither side."""
    if stop - start == segment.n_samples:
        return segment
    first = start / sfreq if start else -float("inf")
    last = stop / sfreq if stop < segment.n_samples else float("inf")
    inside = [
        event for event in segment.events if first <= event.onset and event.onset + event.duration < last
    ]
    return replace(
        segment,
        start=segment.start + start,
        stop=segment.start + stop,
        targets=segment.targets[start:stop],
        bad=segment.bad[start:stop],
        events=[event._replace(onset=event.onset - start / sfreq) for event in inside],
    )


def _renamed(segment: Segment) -> Segment:
    return replace(segment, origin=segment.origin._replace(file=f"{segment.origin.file} (held back)".strip()))
