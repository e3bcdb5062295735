"""Relate two clocks by the pulses that both devices recorded."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io.clocks import ClockLink, need_clock, with_clock_of
from cortigrasp.io.contents import ChannelGroup, Contents
from cortigrasp.io.loading.select import matches

MAX_DRIFT = 2e-3
MIN_PULSES = 4
# A match must hold this share of the pulses where the two trains overlap.
_MIN_SHARE = 0.5
_N_ANCHORS, _N_PROBES, _N_TRIED = 12, 16, 4


@dataclass(frozen=True)
class Match:
    """`neural = offset + slope * other`, fitted to the paired pulses."""

    offset: float
    slope: float
    residuals: Array
    share: float


def link_by_pulses(
    contents: Contents,
    neural: ChannelGroup,
    sync: str,
    behaviour: Contents,
    stream: ChannelGroup,
    target_sync: str,
) -> ClockLink:
    need_clock(behaviour, stream, neural, "data.sync")
    own, own_step = _pulses(contents, neural, sync, "data.sync")
    other, other_step = _pulses(behaviour, stream, target_sync, "data.target_sync")
    match = match_pulses(own, other, max(own_step, other_step))
    start = match.offset + match.slope * stream.span[0] - neural.span[0]
    notice(
        f"{behaviour.path.name} is aligned by {len(match.residuals)} pulses (of {len(other)}, and "
        f"{len(own)} in {contents.path.name}): it starts at {start:.4f} s, with a drift of "
        f"{(1 / match.slope - 1) * 1e6:+.1f} ppm. The residual is {match.residuals.std() * 1e3:.3g} ms rms, "
        f"at most {abs(match.residuals).max() * 1e3:.3g} ms."
    )
    return ClockLink(match.offset, match.slope)


def _pulses(contents: Contents, main: ChannelGroup, word: str, key: str) -> tuple[Array, float]:
    """Return the times of a channel's pulses or of the events with a label, and their resolution."""
    picks = matches(contents.picks(), word, contents.path.name, key)
    if len(picks) == 1:
        clock = with_clock_of(picks[0].stream, main)
        if clock.sfreq is None:
            raise CortigraspError(f"{word} in {contents.path.name} has no rate. Name another in {key}.")
        edges = _leading_edges(clock.read([picks[0].column])[:, 0])
        edges = edges[~np.isin(edges, clock.joins)]
        # The edge came at some time between the two samples.
        times, step = (clock.time_at(edges - 1) + clock.time_at(edges)) / 2, 1 / clock.sfreq
    else:
        onsets = [
            event.onset for event in contents.events if word in (event.label, event.label.partition("/")[2])
        ]
        times, step = np.unique(onsets), 1 / (main.sfreq or 1.0)
        if not len(times):
            names = [*(pick.name for pick in contents.picks()), *{event.label for event in contents.events}]
            raise CortigraspError(
                f"{word!r} is not one channel or event of {contents.path.name}.{suggest(word, names)} "
                f"Set {key} to one of {listing(names[::-1])}."
            )
    if len(times) < MIN_PULSES:
        raise CortigraspError(
            f"{word} in {contents.path.name} has {len(times)} pulse(s), and {MIN_PULSES} are needed. Name "
            f"another channel in {key}, or give the offset in data.target_offset."
        )
    return times, step


def _leading_edges(values: Array) -> NDArray[np.int_]:
    """Return the first sample of each pulse, whichever way it leaves the resting level."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        return known[:0]
    values = values[known]
    low, high = np.sort(values)[[min(MIN_PULSES, len(values)) - 1, -min(MIN_PULSES, len(values))]]
    # A square wave has no resting level, and then rising edges count.
    if np.mean(values > (low + high) / 2) > 0.7:
        values, low, high = -values, -high, -low
    # Two thresholds, so that noise on an edge does not count twice.
    above, below = values > low + 0.6 * (high - low), values < low + 0.4 * (high - low)
    decided = np.flatnonzero(above | below)
    rises = decided[1:][above[decided[1:]] & below[decided[:-1]]]
    return known[rises]


def match_pulses(neural: Array, other: Array, resolution: float) -> Match:
    """Find offset and drift between two rising trains of pulse times, with some missing or extra in each.

    Each of a few pulses is tried against every pulse of the other train and judged by its neighbours. The
    best pairings grow outwards while the line is refitted. Two different lines that fit alike are refused.
    """
    spacing = min(np.median(np.diff(neural)), np.median(np.diff(other)))
    tolerance = min(max(2 * resolution, 0.005), 0.25 * spacing)
    pairings = _pairings(neural, other, tolerance)
    grown = [_grow(neural, other, anchor, partner, tolerance) for anchor, partner in pairings]
    found = [match for match in grown if match is not None]
    enough = max(MIN_PULSES, 0.25 * min(len(neural), len(other)))
    good = [match for match in found if match.share >= _MIN_SHARE and len(match.residuals) >= enough]
    if not good:
        raise CortigraspError(
            f"The {len(neural)} pulses of data.sync and the {len(other)} of data.target_sync do not match "
            f"at any offset, with a drift below {MAX_DRIFT * 1e6:.0f} ppm. Check that both name the same "
            "signal of the same run, and the two sampling rates."
        )
    best = max(good, key=lambda match: len(match.residuals))
    middle = float(np.median(other))
    for rival in good:
        apart = rival.offset - best.offset + (rival.slope - best.slope) * middle
        if abs(apart) > 2 * tolerance and len(rival.residuals) >= 0.7 * len(best.residuals):
            raise CortigraspError(
                f"The pulses are ambiguous: {len(best.residuals)} match at one offset, and "
                f"{len(rival.residuals)} at another, {abs(apart):.4g} s away, as happens with evenly spaced "
                "pulses. Use pulses at irregular intervals, or leave out data.sync and give the offset in "
                "data.target_offset."
            )
    return best


def _nearest(times: Array, wanted: Array) -> NDArray[np.int_]:
    after = np.clip(np.searchsorted(times, wanted), 1, len(times) - 1)
    return after - (wanted - times[after - 1] < times[after] - wanted)


def _pairings(neural: Array, other: Array, tolerance: float) -> list[tuple[int, int]]:
    """Return likely (other, neural) pairs of pulses, with the rivals that a regular train would have."""
    if len(other) > len(neural):  # the shorter train is sure to lie within the overlap
        return [(b, a) for a, b in _pairings(other, neural, tolerance)]
    pairs = []
    for anchor in np.unique(np.linspace(0, len(other) - 1, _N_ANCHORS).astype(int)):
        since = other[max(anchor - _N_PROBES // 2, 0) : anchor + _N_PROBES // 2 + 1] - other[anchor]
        wanted = neural[:, None] + since
        misses = abs(neural[_nearest(neural, wanted)] - wanted) / (tolerance + MAX_DRIFT * abs(since))
        best = np.argsort(np.minimum(misses, 1).sum(axis=1), kind="stable")[:_N_TRIED]
        same_place = np.searchsorted(neural - neural[0], other[anchor] - other[0])
        beside = [best[0] - 1, best[0] + 1, same_place - 1, same_place, same_place + 1]
        pairs += [(int(anchor), int(k)) for k in {*best, *beside} if 0 <= k < len(neural)]
    return pairs


def _grow(neural: Array, other: Array, anchor: int, partner: int, tolerance: float) -> Match | None:
    since, neural_since = other - other[anchor], neural - neural[partner]
    shift, slope, doubt, reach = 0.0, 1.0, MAX_DRIFT, _N_PROBES // 2
    while True:
        near = since[max(anchor - reach, 0) : anchor + reach + 1]
        wanted = shift + slope * near
        partners = _nearest(neural_since, wanted)
        misses = abs(neural_since[partners] - wanted)
        paired = misses < tolerance + doubt * abs(near)
        # A pulse pairs once, with the closest.
        order = np.flatnonzero(paired)[np.argsort(misses[paired])]
        order = order[np.unique(partners[order], return_index=True)[1]]
        if len(order) < 3:
            return None
        x, y = near[order], neural_since[partners[order]]
        slope, shift = _fit_line(x, y, tolerance)
        if doubt == 0:
            break
        doubt = 0 if reach > len(other) else min(2 * tolerance / np.ptp(x), MAX_DRIFT)
        reach *= 2
    if abs(slope - 1) > MAX_DRIFT + tolerance / np.ptp(x):
        return None
    mapped = shift + slope * since
    first, last = max(mapped[0], neural_since[0]) - tolerance, min(mapped[-1], neural_since[-1]) + tolerance
    n_overlap = [int(np.sum((times >= first) & (times <= last))) for times in (mapped, neural_since)]
    # Against a dense train, any pulse finds a partner by luck.
    luck = min(2 * tolerance * max(n_overlap) / (last - first), 0.99)
    share = (len(x) / max(min(n_overlap), 1) - luck) / (1 - luck)
    return Match(float(neural[partner] + shift - slope * other[anchor]), slope, y - shift - slope * x, share)


def _fit_line(x: Array, y: Array, tolerance: float) -> tuple[float, float]:
    """Fit slope and intercept, leaving out the extra pulses that were paired by accident."""
    order = np.argsort(x)
    half = len(x) // 2
    early, late = order[:half], order[-half:]
    slope = np.median((y[late] - y[early]) / (x[late] - x[early]))
    off = abs(y - slope * x - np.median(y - slope * x))
    kept = off <= max(min(5 * np.median(off), tolerance), np.sort(off)[1], 1e-9)
    slope, shift = np.polyfit(x[kept], y[kept], 1)
    return float(slope), float(shift)
