"""Columns that were sampled more slowly than their table has rows, with empty cells between the samples."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cortigrasp.io._channels import BRAIN_TYPES
from cortigrasp.io._contents import ChannelGroup, InMemory

_LEAST_SAMPLES = 20
# A column with fewer values than this, or with longer gaps, may list events instead.
_MOST_CODES, _LONGEST_GAP_SECONDS = 12, 1.0
_EVENT_NAME = re.compile(r"event|label|class|mark|cue|code|onset|trial|target_?id", re.IGNORECASE)


def split_by_rate(table: ChannelGroup, sfreq: float | None, where: str) -> list[ChannelGroup]:
    """Give each set of slower columns a group of its own, on the times of the rows that it fills.

    `sfreq` is the rate of the rows. The group with the most brain signal comes first.
    """
    sfreq = table.sfreq or sfreq
    if sfreq is None or not isinstance(table.source, InMemory):
        return [table]
    values = table.source.values
    columns_by_rows: dict[bytes, list[int]] = {}
    for k in np.flatnonzero(np.isnan(values).mean(axis=0) > 0.05).tolist():
        channel = table.channels[k]
        may_be_events = channel.type == "stim" or _EVENT_NAME.search(channel.name)
        if not may_be_events and not channel.fault and _is_slower(values[:, k], sfreq):
            columns_by_rows.setdefault(np.isfinite(values[:, k]).tobytes(), []).append(k)
    if not columns_by_rows:
        return [table]
    for k, channel in enumerate(table.channels):
        channel.order = k
    slower = {k for columns in columns_by_rows.values() for k in columns}
    full = [k for k in range(len(table.channels)) if k not in slower]
    groups = [_own_rows(table, values, columns, sfreq, where) for columns in columns_by_rows.values()]
    if full:
        channels = [table.channels[k] for k in full]
        groups.insert(0, replace(table, channels=channels, source=InMemory(values[:, full]), sfreq=sfreq))
    return sorted(groups, key=_rank)


def _rank(group: ChannelGroup) -> tuple[int, int]:
    n_brain = sum(channel.type in BRAIN_TYPES for channel in group.channels)
    return -n_brain * group.n_samples, -len(group.channels) * group.n_samples


def _is_slower(column: NDArray, sfreq: float) -> bool:
    filled = np.flatnonzero(np.isfinite(column))
    if len(filled) < _LEAST_SAMPLES:
        return False
    gaps = np.diff(filled)
    usual = np.median(gaps)
    has_few_values = len(np.unique(column[filled])) <= _MOST_CODES
    if usual > sfreq * _LONGEST_GAP_SECONDS or (has_few_values and usual > 0.2 * sfreq):
        return False
    if np.mean(gaps > 1) > 0.8:
        return True
    # Nearly as fast as the rows. Samples that were lost at random would not leave their gaps so evenly.
    spacing = np.diff(filled[:-1][gaps > 1])
    is_even = len(spacing) >= _LEAST_SAMPLES and np.mean(abs(spacing - np.median(spacing)) <= 1) > 0.95
    return bool(is_even and np.quantile(gaps, 0.99) <= 2)


def _own_rows(
    table: ChannelGroup, values: NDArray, columns: list[int], sfreq: float, where: str
) -> ChannelGroup:
    rows = np.flatnonzero(np.isfinite(values[:, columns[0]]))
    times = table.start + rows / sfreq if table.times is None else table.times[rows]
    steps = np.diff(times)
    # A pause of the sensor is a gap, which is not bridged.
    is_gap = steps > 2.5 * np.median(steps)
    is_gap |= np.diff(np.searchsorted(table.joins, rows, side="right")) > 0
    own_rate = float(f"{1 / np.mean(steps[~is_gap] if not is_gap.all() else steps):.6g}")
    channels = [table.channels[k] for k in columns]
    names = channels[0].name if len(channels) == 1 else f"{channels[0].name} to {channels[-1].name}"
    return replace(
        table,
        channels=channels,
        n_samples=len(rows),
        source=InMemory(values[:, columns][rows]),
        sfreq=own_rate,
        start=float(times[0]),
        times=times,
        joins=tuple((np.flatnonzero(is_gap) + 1).tolist()),
        remark=(
            f"{names} in {where} has empty cells between its {len(rows):,} values, so it is read as a signal "
            f"at {own_rate:g} Hz."
        ),
    )
