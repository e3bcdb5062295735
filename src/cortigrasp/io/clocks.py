"""Put the channels of one stream, or of a behaviour file, on the samples of another."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cortigrasp._typing import Array, Mask
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io.contents import ChannelGroup, Contents
from cortigrasp.io.limits import RATE_TOLERANCE, check_fits
from cortigrasp.io.stamps import epoch_unit

# The anti-aliasing low-pass, as a share of the new rate. It runs forwards and backwards.
_CUTOFF, _ORDER = 0.4, 10
Prepare = Callable[[Array, float], Array]
# Takes a target's name and channel type, and gives what is done to it at its own rate, if anything.
ChoosePrepare = Callable[[str, str], Prepare | None]


def runs(mask: Mask) -> Iterator[tuple[int, int]]:
    """Yield (start, stop) of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)


def resample_into(
    out: Array,
    new_times: Array,
    new_sfreq: float,
    values: Array,
    times: Array,
    sfreq: float,
    *,
    hold: bool,
) -> None:
    """Write one continuous stretch of one signal into `out`, wherever it has values.

    Both clocks rise. Going down the signal is low-passed first. PCHIP does not overshoot, so a force stays
    above its rest level. With `hold`, codes keep their last value instead.
    """
    slack = 0.25 / max(sfreq, new_sfreq)
    for start, stop in runs(np.isfinite(values)):
        known, at = values[start:stop], times[start:stop]
        first, last = np.searchsorted(new_times, [at[0] - slack, at[-1] + slack])
        if first == last:
            continue
        wanted = np.clip(new_times[first:last], at[0], at[-1])
        before = np.searchsorted(at, wanted + slack * 1e-3) - 1
        same_clock = len(at) - len(wanted) < 0.05 * len(at) or sfreq < 1.05 * new_sfreq
        if hold or len(at) == 1 or (same_clock and abs(at[before] - wanted).max() < slack * 1e-3):
            out[first:last] = known[before]
            continue
        if sfreq > 1.05 * new_sfreq:
            known, at = _low_pass(known, at, sfreq, new_sfreq)
        out[first:last] = _pchip(known, at, wanted)


def _pchip(values: Array, times: Array, new_times: Array) -> Array:
    from scipy.interpolate import PchipInterpolator

    with np.errstate(all="ignore"):
        return PchipInterpolator(times - times[0], values)(new_times - times[0])


def _low_pass(values: Array, times: Array, sfreq: float, new_sfreq: float) -> tuple[Array, Array]:
    from scipy.signal import butter, sosfiltfilt

    even = np.linspace(times[0], times[-1], len(times))
    if abs(even - times).max() > 1e-3 / sfreq:
        values = _pchip(values, times, even)
    sos = butter(_ORDER, _CUTOFF * new_sfreq, fs=sfreq, output="sos")
    return sosfiltfilt(sos, values, padlen=min(len(values) - 1, int(30 * sfreq / new_sfreq))), even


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


def link_files(
    behaviour: Contents, stream: ChannelGroup, contents: Contents, neural: ChannelGroup, offset: float | None
) -> ClockLink:
    """Link by the user's offset, else by time stamps, else by equal length."""
    name = behaviour.path.name
    if offset is not None:
        if not isinstance(offset, int | float) or not np.isfinite(offset):
            raise CortigraspError(f"data.target_offset is {offset!r}. Give a number of seconds.")
        need_clock(behaviour, stream, neural, "data.target_offset")
        return ClockLink(neural.span[0] + offset - stream.span[0])
    if behaviour.acquired is not None and contents.acquired is not None and not neural.trials:
        notice(
            f"{name} is aligned by scans.tsv: it starts at {behaviour.acquired - contents.acquired:.6g} s."
        )
        return ClockLink(behaviour.acquired - contents.acquired)
    if stream.times is None or stream.trials or neural.trials:
        link = link_by_length(stream, neural, name)
        if not link.by_sample:
            notice(f"{name} lasts as long as {contents.path.name}, and is taken to start with it.")
        return link
    same_rate = abs((stream.sfreq or 0) / (neural.sfreq or 1) - 1) < RATE_TOLERANCE
    if (
        neural.times is None
        and same_rate
        and stream.n_samples == neural.n_samples
        and not behaviour.format.startswith("BIDS")
    ):
        if stream.span[0] != neural.span[0]:
            notice(
                f"{name} has one row for each sample of {contents.path.name}, so they are paired in order."
            )
        return ClockLink(by_sample=True)
    if stream.restarts or neural.restarts:
        if (stream.joins, stream.n_samples) == (neural.joins, neural.n_samples):
            return ClockLink(by_sample=True)
        raise CortigraspError(
            f"Time starts again within {name if stream.restarts else contents.path.name}, so its stamps do "
            "not say where a sample belongs. Save each block as a file, or give one rising time."
        )
    shift, how = shift_to_neural(stream.span[0], behaviour, contents, neural)
    (first, last), (begin, end) = stream.span, neural.span
    if min(last + shift, end) <= max(first + shift, begin):
        raise CortigraspError(
            f"The time stamps of {name} ({first + shift:.10g} to {last + shift:.10g} s) and of "
            f"{contents.path.name} ({begin:.10g} to {end:.10g} s) do not overlap. If they start together, "
            "set data.target_offset=0; if they share pulses, set data.sync and data.target_sync."
        )
    if neural.times is None or (stream.n_samples, stream.span) != (neural.n_samples, neural.span):
        notice(
            f"{name} is aligned by its time stamps, {how}: it runs from {first + shift - begin:.6g} to "
            f"{last + shift - begin:.6g} s of the {end - begin:.6g} s of {contents.path.name}."
        )
    return ClockLink(shift)


def need_clock(behaviour: Contents, stream: ChannelGroup, neural: ChannelGroup, key: str) -> None:
    if stream.trials or neural.trials:
        raise CortigraspError(
            f"{key} is for continuous signals, and these are cut into trials. Leave it out."
        )
    if stream.sfreq is None:
        raise CortigraspError(
            f"{behaviour.path.name} {stream.no_rate_because}, and {key} needs one. Set data.target_sfreq."
        )


def shift_to_neural(
    first: float, other: Contents | None, contents: Contents, neural: ChannelGroup
) -> tuple[float, str]:
    """Return what takes another file's times to the neural clock, and how that is known."""
    is_date, neural_is_date = epoch_unit(first) == "s", epoch_unit(neural.span[0]) == "s"
    if is_date and not neural_is_date and contents.began is not None:
        return -contents.began, "against the start time in the recording's header, which may be a second off"
    if neural_is_date and not is_date and other is not None and other.began is not None:
        return other.began, "from the start time in its header, which may be a second off"
    return (
        0.0,
        "on the clock of the recording" if neural.times is not None else "as seconds into the recording",
    )
