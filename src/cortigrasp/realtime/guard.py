"""Whether a stream can be trusted: its values, the continuity of its samples, and their freshness.

Many programs stamp samples as they arrive, in bursts. A gap in the stamps is then no loss: the samples
after it catch up with the sampling rate. After a real loss they never do. So the samples after a gap are
held back until one or the other is clear.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.errors import listing

_FLAT = 1e-3  # of a channel's typical spread
_FLAT_SECONDS = 0.04
_LEVEL_SECONDS = 5.0
_LEVEL_UPDATE_SECONDS = 0.1
_CLOCK_DRIFT = 1e-3  # far above that of any two crystals
_MEMORY_IN_DELAYS = 6  # enough to hold the end of a punctual burst
_LEAST_GAIN = 0.1  # catching up means coming this much faster than the rate, which no crystal does


@dataclass(frozen=True)
class Limits:
    """`delay` is in seconds; `amplitude` in multiples of a channel's typical spread."""

    delay: float = 0.07
    amplitude: float = 50.0


class Fault(NamedTuple):
    """Why the hand is stopped. docs/safety.md lists the kinds."""

    kind: str
    message: str
    channels: tuple[str, ...] = ()

    @property
    def spoils_samples(self) -> bool:
        """Whether samples are missing or wrong, and not merely late."""
        return self.kind not in ("stall", "backlog", "hand")


class SignalGuard:
    """Finds values that no brain makes. Size is measured from each channel's recent level, not from zero.

    It stands between a sample and its command, so good samples pass with as few operations as can be.
    """

    def __init__(self, names: Sequence[str], spread: Array, highest: Array, sfreq: float) -> None:
        self._names = np.array(names)
        self._flat_below = _FLAT * spread
        self._highest = np.where(highest > 0, highest, np.inf)
        self._sfreq = sfreq
        self._level: Array | None = None
        self._n_since_level = 0
        self._n_recent = max(4, round(_FLAT_SECONDS * sfreq))
        self._recent: deque[Array] = deque(maxlen=self._n_recent)  # chunks

    def check(self, samples: Array) -> Fault | None:
        """Return what is wrong with these (samples, channels), if anything."""
        fault = self._out_of_range(samples) or self._flat(samples)
        if fault:
            self._level = None
        return fault

    def forget_level(self) -> None:
        self._level = None

    def _out_of_range(self, samples: Array) -> Fault | None:
        if self._level is None:
            self._level = np.nan_to_num(samples[0])
        within = np.abs(samples - self._level) < self._highest  # false for NaN and infinity too
        if np.count_nonzero(within) == within.size:
            self._follow_level(self._level, samples)
            return None
        finite = np.isfinite(samples).all(axis=0)
        names = tuple(self._names[~(within.all(axis=0) if finite.all() else finite)].tolist())
        if not finite.all():
            return Fault("nan", f"NaN or infinity in {listing(names, 4)}.", names)
        return Fault(
            "amplitude",
            f"Implausible amplitude in {listing(names, 4)}. Check the "
            "electrodes and the stream's unit; --max-amplitude sets the limit.",
            names,
        )

    def _follow_level(self, level: Array, samples: Array) -> None:
        self._n_since_level += len(samples)
        seconds = self._n_since_level / self._sfreq
        if seconds >= _LEVEL_UPDATE_SECONDS:
            self._level = level + (samples[-1] - level) * min(1.0, seconds / _LEVEL_SECONDS)
            self._n_since_level = 0

    def _flat(self, samples: Array) -> Fault | None:
        self._recent.append(samples)
        # Channels that differ between two of the recent samples are not flat, which nearly always settles it.
        if len(samples) > 1 and not self._mostly_flat(np.abs(samples[-1] - samples[-2])):
            return None
        recent = np.concatenate(self._recent)[-self._n_recent :]
        if len(recent) < self._n_recent or not self._mostly_flat(np.ptp(recent, axis=0)):
            return None
        return Fault(
            "flat",
            "Implausible amplitude: most channels are flat. Check the amplifier and the stream's unit.",
        )

    def _mostly_flat(self, change: Array) -> bool:
        return bool(2 * np.count_nonzero(change < self._flat_below) > len(change))


class UnbrokenSamples(NamedTuple):
    """Samples that follow on one another. `jump` is set where they do not follow on the ones before."""

    samples: Array
    stamps: Array
    jump: Fault | None

    def pieces(self, size: int) -> list["UnbrokenSamples"]:
        return [
            UnbrokenSamples(
                self.samples[at : at + size], self.stamps[at : at + size], None if at else self.jump
            )
            for at in range(0, len(self.stamps), size)
        ]


class _Gap:
    """Samples that came after a gap, and how near they have come to the stamps that were due."""

    def __init__(self, due: float) -> None:
        self.due = due  # the next sample's stamp, had there been no gap
        self.n_held = 0
        self.least_excess = self.excess_at_gain = math.inf
        self.n_without_gain = 0


class StampGuard:
    """Tells lost samples from bursts and jitter. How the samples are cut into packets makes no difference.

    `speed` is that of a replay, whose stamps lie so much closer together.
    """

    def __init__(self, sfreq: float, limits: Limits, speed: float = 1.0) -> None:
        self.n_lost = 0
        self._period = 1 / (sfreq * speed)
        self._jitter = max(limits.delay / 2, self._period / 2)
        self._longest_burst = max(2, round(limits.delay * sfreq))
        self._passed: deque[float] = deque(maxlen=_MEMORY_IN_DELAYS * self._longest_burst)
        self._gap: _Gap | None = None
        self._held: tuple[Array, Array] | None = None
        self._least_age = math.inf

    def admit(self, samples: Array, stamps: Array) -> list[UnbrokenSamples]:
        """Return the samples that can be judged by now, earlier ones that were held back included."""
        times = stamps.tolist()
        if self._gap is None and self._passed and self._are_regular(times):
            self._passed.extend(times)
            return [UnbrokenSamples(samples, stamps, None)]
        first_new = 0
        if self._held is not None:
            first_new = len(self._held[1])
            samples = np.concatenate([self._held[0], samples])
            stamps = np.concatenate([self._held[1], stamps])
        jumps = self._find_jumps(stamps.tolist(), first_new)
        stop = len(stamps) - (self._gap.n_held if self._gap else 0)
        self._held = (samples[stop:], stamps[stop:]) if self._gap else None
        starts = sorted({0, *jumps})
        return [
            UnbrokenSamples(samples[start:end], stamps[start:end], jumps.get(start))
            for start, end in zip(starts, [*starts[1:], stop], strict=True)
            if end > start
        ]

    def lateness(self, age: float, n_samples: int) -> float:
        """Return how much older the newest sample is than usual: a steady delay is the amplifier's own."""
        self._least_age = min(age, self._least_age + _CLOCK_DRIFT * n_samples * self._period)
        return age - self._least_age

    def forget_usual_age(self) -> None:
        """After a jump the stamps may be those of another clock."""
        self._least_age = math.inf

    def _are_regular(self, times: list[float]) -> bool:
        before = self._passed[-1]
        for time in times:
            if not abs(time - before - self._period) <= self._jitter:
                return False
            before = time
        return True

    def _find_jumps(self, times: list[float], first_new: int) -> dict[int, Fault]:
        jumps = {}
        for index in range(first_new, len(times)):
            if self._gap is None:
                fault = self._pass_or_hold(times[index])
                if fault:
                    jumps[index] = fault
            gap = self._gap
            if gap is None:
                continue
            self._hold(gap, times[index])
            caught_up = abs(gap.least_excess) <= self._jitter
            gave_up = gap.n_without_gain >= self._longest_burst or gap.least_excess < -self._jitter
            if caught_up or gave_up:
                first = index + 1 - gap.n_held
                if not caught_up:
                    jumps[first] = self._jump(gap.least_excess)
                self._passed.extend(times[first : index + 1])
                self._gap = None
        return jumps

    def _pass_or_hold(self, time: float) -> Fault | None:
        """Let a sample pass, with a fault if time has gone back, or open a gap before it."""
        fault = None
        if self._passed and not self._are_regular([time]):
            due = self._next_due()
            excess = time - due
            if self._jitter < excess < math.inf and time > self._passed[-1]:
                self._gap = _Gap(due)
                return None
            # Stamps may step back as they catch up, but not to before they were due.
            if not -self._jitter <= excess < math.inf:
                fault = self._jump(excess)
        self._passed.append(time)
        return fault

    def _next_due(self) -> float:
        """Return the next stamp by the most punctual of the recent ones, since a stamp is never early."""
        samples_ago = np.arange(len(self._passed), 0, -1)
        return float((np.array(self._passed) + samples_ago * self._period).min())

    def _hold(self, gap: _Gap, time: float) -> None:
        excess = time - gap.due
        gap.n_without_gain += 1
        if excess < gap.excess_at_gain - _LEAST_GAIN * self._longest_burst * self._period:
            gap.excess_at_gain, gap.n_without_gain = excess, 0
        gap.least_excess = min(gap.least_excess, excess)
        gap.due += self._period
        gap.n_held += 1

    def _jump(self, excess: float) -> Fault:
        n_lost = round(excess / self._period) if 0 < excess < math.inf else 0
        self.n_lost += n_lost
        self._passed.clear()
        return Fault("jump", f"The time stamps jump by {excess:+.3f} s ({n_lost} samples lost).")
