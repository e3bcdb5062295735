"""Finding samples that come twice in a data set: copies, crops and overlapping cuts, filtered or not.

Where two segments overlap, the start of one lies inside the other. So a short probe from each is sought in
all the others, and its best matches are then checked over their whole overlap.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.data.dataset import Segment

_SCALES = (0.02, 0.25)  # seconds; they pass about 14 Hz and 1 Hz, and few filters remove both
_MOST_CHANNELS, _MOST_TAPS, _PROBE_VALUES = 16, 48, 128
_CANDIDATES = 3  # for each probe
_MANY_VALUES = 2000  # in an overlap, from which on a lower correlation is proof enough
_LEAST_R, _LEAST_R_OF_MANY = 0.9, 0.7
_FEW_SEGMENTS = 100  # which can afford probes from their middle and end too
_VALUES_AT_ONCE = 2**22


class Overlap(NamedTuple):
    """Segment `second` starts `shift` samples after segment `first` does."""

    first: int
    second: int
    shift: int


def find_overlaps(segments: Sequence[Segment], names: Sequence[str], sfreq: float) -> list[Overlap]:
    """Return pairs of segments that hold the same signal. Two people's are not compared."""
    subjects = [segment.origin.subject for segment in segments]
    names = list(names)[:: -(-len(names) // _MOST_CHANNELS)]
    found = []
    for subject in [None] if None in subjects else dict.fromkeys(subjects):
        places = [place for place, own in enumerate(subjects) if subject in (None, own)]
        if len(places) > 1:
            pairs = _among([segments[place] for place in places], names, sfreq)
            found += [Overlap(places[first], places[second], shift) for first, second, shift in pairs]
    return found


def with_places(segments: Sequence[Segment], overlaps: Sequence[Overlap]) -> list[Segment]:
    """Give each overlapping segment its place in the signal that it shares with others."""
    neighbours: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for first, second, shift in overlaps:
        neighbours[first].append((second, shift))
        neighbours[second].append((first, -shift))
    places: dict[int, tuple[int, int]] = {}
    for root in neighbours:
        waiting = [(root, 0)]
        while waiting:
            number, start = waiting.pop()
            if number not in places:
                places[number] = root, start
                waiting += [(other, start + shift) for other, shift in neighbours[number]]
    return [replace(segment, place=places.get(number)) for number, segment in enumerate(segments)]


def each_sample_once(segments: Sequence[Segment]) -> list[Segment]:
    """Mark as bad the samples that an earlier segment of the same signal holds too."""
    marked, reached = list(segments), dict[int, int]()
    placed = sorted((segment.place, number) for number, segment in enumerate(segments) if segment.place)
    for (signal, start), number in placed:
        segment = segments[number]
        repeated = np.arange(segment.n_samples) < reached.get(signal, start) - start
        marked[number] = replace(segment, bad=segment.bad | repeated)
        reached[signal] = max(reached.get(signal, start), start + segment.n_samples)
    return marked


def _among(segments: Sequence[Segment], names: list[str], sfreq: float) -> list[Overlap]:
    usual = np.median([segment.n_samples for segment in segments])
    widths = dict.fromkeys(max(round(seconds * sfreq), 1) for seconds in _SCALES)
    found: dict[tuple[int, int], Overlap] = {}
    for index, width in enumerate(widths):
        n_taps = min(int(usual / width / 2.5), _MOST_TAPS)
        if n_taps < (_MOST_TAPS if index else 4):
            continue
        used = names[:: max(len(names) * n_taps // (2 * _PROBE_VALUES), 1)]
        hop = max(width // 3, 1)
        traces = _whitened([_band(segment.read(used), width) for segment in segments])
        for first, second, shift in _candidates([trace[::hop] for trace in traces], n_taps, width // hop):
            pair = min(first, second), max(first, second)
            near = range((shift - 1) * hop + 1, (shift + 1) * hop)
            if pair not in found:
                match, best = max((_match(traces[first], traces[second], each, width), each) for each in near)
                if match > 0:
                    found[pair] = Overlap(first, second, best)
    return list(found.values())


def _band(x: Array, width: int) -> NDArray[np.float32]:
    """A difference of moving means, which needs no samples beyond a segment's ends."""
    x = np.nan_to_num(x - np.nan_to_num(x[:1]), posinf=0.0, neginf=0.0)
    sums = np.cumsum(x, axis=0)
    return (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]).astype(np.float32)


def _whitened(traces: list[NDArray[np.float32]]) -> list[NDArray[np.float32]]:
    """Without this, one rhythm or one blink that all channels share would match itself anywhere."""
    sizes = [trace.std() if trace.size else 0.0 for trace in traces]
    scaled = [trace / (size or 1.0) for trace, size in zip(traces, sizes, strict=True)]
    covariance = sum((trace.T @ trace).astype(float) for trace in scaled) / max(sum(map(len, scaled)), 1)
    variances, axes = np.linalg.eigh(covariance)
    whitener = (axes / np.sqrt(variances.clip(1e-4 * variances[-1] + 1e-30))).astype(np.float32)
    return [(trace @ whitener).clip(-3, 3) for trace in scaled]


def _candidates(traces: list[NDArray[np.float32]], n_taps: int, step: int) -> Iterator[Overlap]:
    """Yield, for each probe, the places in other traces that resemble it most."""
    length = (n_taps - 1) * step + 1
    long_enough = [number for number, trace in enumerate(traces) if len(trace) >= length]
    windows = {k: sliding_window_view(traces[k], length, axis=0)[:, :, ::step] for k in long_enough}
    shares = (0.02, 0.5, 0.98) if len(traces) <= _FEW_SEGMENTS else (0.0,)
    probed = [(k, int(share * len(windows[k]))) for k in long_enough for share in shares]
    if len(long_enough) < 2:
        return
    probes = _unit_rows(np.array([windows[k][start] for k, start in probed]))
    best, where = np.zeros((len(probes), len(traces)), np.float32), np.zeros((len(probes), len(traces)), int)
    size = max(_VALUES_AT_ONCE // max(probes.shape), 1)
    for k, own in windows.items():
        for first in range(0, len(own), size):
            r = probes @ _unit_rows(own[first : first + size]).T
            top = r.argmax(axis=1)
            is_better = r[np.arange(len(r)), top] > best[:, k]
            best[is_better, k], where[is_better, k] = r[is_better, top[is_better]], first + top[is_better]
    for row, (number, start) in enumerate(probed):
        best[row, number] = 0
        for other in np.argsort(-best[row])[:_CANDIDATES]:
            if best[row, other] > _LEAST_R_OF_MANY - 0.1:
                yield Overlap(int(other), number, int(where[row, other] - start))


def _unit_rows(windows: NDArray[np.float32]) -> NDArray[np.float32]:
    rows = windows.reshape(len(windows), -1)
    return rows / (np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None] + 1e-20)


def _match(first: NDArray[np.float32], second: NDArray[np.float32], shift: int, width: int) -> float:
    """Return by how much the traces' correlation over their overlap is more than would prove nothing."""
    first, second = first[max(shift, 0) :], second[max(-shift, 0) :]
    count = min(len(first), len(second))
    a, b = first[:count].ravel(), second[:count].ravel()
    r = a @ b / (np.sqrt(float(a @ a) * float(b @ b)) + 1e-30)
    return float(r) - (_LEAST_R_OF_MANY if a.size / width >= _MANY_VALUES else _LEAST_R)
