"""From a column of time stamps to a rate, gaps and a clock."""

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError
from cortigrasp.io.contents import LONGEST_SPLICE, ChannelGroup, LoadSettings
from cortigrasp.io.limits import MAX_SFREQ, MIN_SFREQ

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_SPELLINGS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds", "sek"], "s"),
    **dict.fromkeys(["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"], "ms"),
    **dict.fromkeys(["us", "μs", "usec", "micros", "microsecond", "microseconds"], "us"),
    **dict.fromkeys(["ns", "nsec", "nanos", "nanoseconds"], "ns"),
    **dict.fromkeys(["min", "minutes"], "min"),
}
_NEIGHBOURS = 50
_DAYS_TO_1970 = 25_569


def seconds_per(unit: str) -> float | None:
    return SECONDS.get(_SPELLINGS.get(unit.strip().casefold(), ""))


def epoch_unit(value: float) -> str | None:
    """Return the unit in which a number is a date between 1995 and 2065, if there is one."""
    return next((unit for unit in ("s", "ms", "us", "ns") if 8e8 < value * SECONDS[unit] < 3e9), None)


def use_time_column(
    stream: ChannelGroup, stamps: Array, name: str, unit: str, hints: LoadSettings, where: str
) -> None:
    """Give a stream the clock of a column whose unit may be unstated. It keeps no rate if that is unclear."""
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) < 2 or np.ptp(stamps[known]) == 0:
        stream.no_rate_because = f"has a time column {name!r} that does not advance"
        return
    if len(known) < len(stamps):
        stamps = _fill_blanks(stamps, known)
        stream.remark += f"{len(stamps) - len(known)} rows of {where} have no time; they keep their place. "
    scale = seconds_per(hints.time_unit or unit)
    if hints.time_unit and scale is None:
        raise CortigraspError(
            f"{hints.key('time_unit')} is {hints.time_unit!r}. Use one of {', '.join(SECONDS)}."
        )
    if scale is None:
        step = _usual_step(np.diff(stamps))
        if step <= 0:
            raise _disordered(where)
        if 30_000 < stamps[0] < 60_000 and step < 2e-5:  # a spreadsheet's dates count days from 1900
            use_stamps(stream, np.round((stamps - _DAYS_TO_1970) * 86_400, 4), where)
            return
        rate = hints.sfreq or stream.sfreq
        guess = _guess_unit(float(stamps[0]), step, rate)
        if rate and guess is None:
            if step != 1:
                stream.remark += f"{name!r} in {where} is ignored: in no unit does it step at {rate:g} Hz. "
            return
        if guess is None:
            stream.no_rate_because = (
                f"has a column {name!r} that steps by {step:g}, in a unit that it does not state "
                f"({hints.key('time_unit')}=s or ms would tell)"
            )
            return
        if guess != "s" and not (rate or epoch_unit(stamps[0])):
            stream.remark += (
                f"{name!r} in {where} steps by {step:g} and has no unit: it is read as {guess}. "
                f"If that is wrong, set {hints.key('time_unit')}. "
            )
        scale = SECONDS[guess]
    use_stamps(stream, stamps * scale, where)


def use_stamps(stream: ChannelGroup, stamps: Array, where: str) -> None:
    """Set a stream's times and joins from stamps in seconds, and its rate unless it has one."""
    if len(stamps) < 2:
        stream.start = float(stamps[0])
        return
    steps = np.diff(stamps)
    step = _usual_step(steps) if np.isfinite(steps).all() else 0.0
    if step <= 0 or (len(steps) > 5 and np.mean(steps < -step) > 0.2):
        raise _disordered(where)
    stream.joins = _jumps(stamps, step)
    stretches = stream.stretches()
    span = sum(stamps[stop - 1] - stamps[start] for start, stop in stretches)
    n_steps = len(stamps) - len(stretches)
    if span <= 0 or not MIN_SFREQ <= n_steps / span <= MAX_SFREQ:
        raise _disordered(where)
    step = span / n_steps
    times, worst = np.empty(len(stamps)), 0.0
    for start, stop in stretches:
        times[start:stop], off = _smooth(stamps[start:stop], step)
        worst = max(worst, off)
        if start and times[start] <= times[start - 1]:
            times[start:stop] += times[start - 1] + step - times[start]
            stream.restarts = True
    stream.times, stream.start = times, float(times[0])
    if stream.sfreq is None:
        # A whole number is the likelier rate wherever the rounding of the stamps allows it.
        whole = max(round(1 / step), 1)
        allowed = min(2 * worst, 2 * step) * len(stretches) + 4 * np.spacing(abs(stamps).max())
        stream.sfreq = float(whole if abs(n_steps / whole - span) <= allowed else f"{1 / step:.10g}")
    if stream.joins:
        stream.remark += (
            f"Time jumps in {len(stream.joins)} place(s) in {where}, first after "
            f"{stamps[stream.joins[0] - 1]:.10g} s. Nothing is filtered or interpolated across a jump. "
            + (
                ""
                if len(stream.breaks) == len(stream.joins)
                else f"Those of up to {LONGEST_SPLICE:g} s are spliced. "
            )
        )
    if worst > step:
        stream.remark += f"The time stamps of {where} stray up to {worst * 1e3:.3g} ms from an even rate. "


def _disordered(where: str) -> CortigraspError:
    return CortigraspError(
        f"The times in {where} do not rise from row to row at a possible rate. Sort the rows by time, "
        "or name the right column with data.time (data.target_time for the behaviour file). To "
        "ignore the times, set data.time=none and give the rate."
    )


def _fill_blanks(stamps: Array, known: np.ndarray) -> Array:
    rows = np.arange(len(stamps))
    step = np.median(np.diff(stamps[known]) / np.diff(known))
    return np.interp(rows, known, stamps[known]) + (rows - np.clip(rows, known[0], known[-1])) * step


def _guess_unit(first: float, step: float, sfreq: float | None) -> str | None:
    if sfreq:
        for unit in ("s", "ms", "us", "ns"):
            if abs(step * SECONDS[unit] * sfreq - 1) < 0.2:
                return unit
        if step == 1:  # a count of samples
            return None
    # Seconds would mean 5 Hz or less past the first bound, and milliseconds 500 Hz or less past the second.
    return epoch_unit(first) or ("s" if step < 0.21 else "ms" if 1.9 < step < 510 else None)


def _usual_range(steps: Array) -> tuple[float, float]:
    """Return the bounds of the steps that rounding and jitter make."""
    forward = steps[steps > 0]
    if not len(forward):
        return 0.0, 0.0
    median, long = (float(q) for q in np.quantile(forward, [0.5, 0.98], method="lower"))
    if len(forward) < 0.98 * len(steps) - 1:  # rounded coarsely, or stamped in bursts
        return -1.5 * long, 1.5 * long
    near = steps[abs(steps - median) < 0.9 * median] / median
    if len(np.unique(np.round(near, 2))) > 2 and np.ptp(near) > 0.5:  # jitter, as a computer's clock gives
        return -10 * median, 10 * median
    return 0.25 * median, 1.5 * (long if long < 2.5 * median else median)


def _is_usual(steps: Array) -> np.ndarray:
    shortest, longest = _usual_range(steps)
    return (steps >= shortest) & (steps <= longest)


def _usual_step(steps: Array) -> float:
    """Return the mean step, leaving out jumps. The median would be wrong for rounded stamps."""
    usual = steps[_is_usual(steps)]
    return float(usual.mean()) if len(usual) else 0.0


def _jumps(stamps: Array, step: float) -> tuple[int, ...]:
    """Find the odd steps whose shift lasts; a late stamp is followed by early ones that catch up."""
    steps = np.diff(stamps)
    odd = np.flatnonzero(~_is_usual(steps)) + 1
    lateness = stamps - step * np.arange(len(stamps))
    edges = [0, *odd, len(stamps)]
    jumps = []
    for before, at, after in zip(edges, edges[1:], edges[2:], strict=False):
        earlier = lateness[max(before, at - _NEIGHBOURS) : at]
        later = lateness[at : min(after, at + _NEIGHBOURS)]
        if (np.median(later) - np.median(earlier)) / (steps[at - 1] - step) > 0.5:
            jumps.append(int(at))
    return tuple(jumps)


def _smooth(stamps: Array, step: float) -> tuple[Array, float]:
    """Return rising times for one stretch, and how far the stamps stray from a line."""
    if len(stamps) < 2:
        return stamps, 0.0
    rows = np.arange(len(stamps)) - (len(stamps) - 1) / 2
    since = stamps - stamps[0]
    slope = rows @ since / (rows @ rows)
    line = stamps[0] + since.mean() + rows * (slope if slope > 0 else step)
    off = float(abs(stamps - line).max())
    steps = np.diff(stamps)
    if steps.min() <= 0:
        # Stamps that come in bursts say when samples arrived, and only their trend when they were taken.
        return _follow(stamps, line, step), off
    rounded = len(np.unique(np.round(steps / step, 3))) == 2 and off <= 0.6 * np.ptp(steps)
    return (line if rounded else stamps), off


def _follow(stamps: Array, line: Array, step: float) -> Array:
    """Bend a line to follow slow changes of rate, as long as it keeps rising."""
    width = max(4 * _NEIGHBOURS, int(10 * np.diff(stamps).max() / step))
    n_knots = len(stamps) // width
    if n_knots < 3:
        return line
    drift = np.median((stamps - line)[: n_knots * width].reshape(n_knots, width), axis=1)
    bent = line + np.interp(np.arange(len(stamps)), (np.arange(n_knots) + 0.5) * width, drift)
    return bent if (np.diff(bent) > 0).all() else line
