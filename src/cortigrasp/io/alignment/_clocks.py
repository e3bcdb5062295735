"""Put the channels of one stream on the samples of another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError
from cortigrasp.io._contents import ChannelGroup
from cortigrasp.io._limits import RATE_TOLERANCE, check_fits
from cortigrasp.io.alignment._resample import resample_into, runs

Prepare = Callable[[Array, float], Array]
# Takes a target's name and channel type, and gives what is done to it at its own rate, if anything.
ChoosePrepare = Callable[[str, str], Prepare | None]


@dataclass(frozen=True)
class ClockLink:
    """How a stream's time maps to the neural clock: `offset + slope * time`, or sample for sample."""

    offset: float = 0.0
    slope: float = 1.0
    by_sample: bool = False


def lengths(stream: ChannelGroup) -> list[int]:
    return [stop - start for start, stop in stream.stretches()]


def with_clock_of(stream: ChannelGroup, neural: ChannelGroup) -> ChannelGroup:
    """Lend the neural clock to a stream of the same length that has none."""
    if stream.sfreq is not None or stream.n_samples != neural.n_samples:
        return stream
    return replace(stream, sfreq=neural.sfreq, start=neural.start, times=neural.times, joins=neural.joins)


def link_by_length(stream: ChannelGroup, neural: ChannelGroup, what: str) -> ClockLink:
    """Link two streams that have no common clock, if they plainly start and end together."""
    if len(stream.trials) != len(neural.trials) and (stream.trials or stream.n_samples != neural.n_samples):
        raise CortigraspError(
            f"{what} has {len(stream.trials)} trials, and the neural data have {len(neural.trials)}. Give "
            "one array for each trial, or two continuous signals; data.axes says how arrays are laid out."
        )
    own, wanted = (lengths(s) if stream.trials else [s.n_samples] for s in (stream, neural))
    rate = neural.sfreq or 1.0
    its_rate = stream.sfreq or rate
    if own == wanted and abs(its_rate / rate - 1) < RATE_TOLERANCE:
        return ClockLink(by_sample=True)
    for k, (n_own, n_wanted) in enumerate(zip(own, wanted, strict=True)):
        trial = f" in trial {k + 1}" if stream.trials else ""
        if stream.sfreq is None and n_own != n_wanted:
            raise CortigraspError(
                f"{what} has {n_own:,} samples{trial}, and the neural data have {n_wanted:,}: the lengths "
                f"differ, and it {stream.no_rate_because}. Give its rate in data.target_sfreq, or a time "
                "column."
            )
        if abs(n_own / its_rate - n_wanted / rate) > 1.001 / min(its_rate, rate) * (its_rate != rate):
            raise CortigraspError(
                f"{what} lasts {n_own / its_rate:.6g} s{trial} ({n_own:,} samples), and the neural data last "
                f"{n_wanted / rate:.6g} s ({n_wanted:,}): the lengths differ. If they start together, set "
                "data.target_offset=0; if they share pulses, set data.sync and data.target_sync."
            )
    return ClockLink(offset=neural.span[0] - stream.span[0])


def place(
    stream: ChannelGroup,
    columns: Sequence[int],
    neural: ChannelGroup,
    link: ClockLink,
    prepare: Prepare | None = None,
) -> Array:
    """Return channels as (neural samples, columns), NaN outside their span and across their gaps."""
    check_fits(8 * len(columns) * (stream.n_samples + neural.n_samples), f"Holding {len(columns)} targets")
    values = stream.read(columns)
    values[np.isinf(values)] = np.nan
    rate, new_rate = stream.sfreq or neural.sfreq or 1.0, neural.sfreq or 1.0
    stretches = stream.stretches()
    if link.by_sample:
        edges = sorted({edge for pair in stretches + neural.stretches() for edge in pair})
        stretches = list(pairwise(edges))
    if prepare is not None:
        for start, stop in stretches:
            _prepare_known(values[start:stop], rate, prepare)
    if link.by_sample:
        return values
    placed = np.full((len(columns), neural.n_samples), np.nan)
    all_times = neural.time_at(np.arange(neural.n_samples))
    for k, (start, stop) in enumerate(stretches):
        if stream.trials:
            first, last, _ = neural.trials[k]
            times, new_times = np.arange(stop - start) / rate, np.arange(last - first) / new_rate
        else:
            first, last = 0, neural.n_samples
            times, new_times = link.offset + link.slope * stream.time_at(np.arange(start, stop)), all_times
        for out, column, signal in zip(placed, columns, values[start:stop].T, strict=True):
            hold = stream.channels[column].type == "stim"
            resample_into(out[first:last], new_times, new_rate, signal, times, rate, hold=hold)
    return placed.T


def _prepare_known(values: Array, sfreq: float, prepare: Prepare) -> None:
    """Prepare each run without NaN on its own, since a filter would spread one over all that follows."""
    known = np.isfinite(values)
    together = (known == known[:, :1]).all()
    for columns in [slice(None)] if together else [slice(k, k + 1) for k in range(values.shape[1])]:
        for start, stop in runs(known[:, columns][:, 0]):
            values[start:stop, columns] = prepare(values[start:stop, columns], sfreq)
