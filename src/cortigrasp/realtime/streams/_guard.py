"""Whether a stream's samples can be trusted, and whether they are fresh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cortigrasp.errors import listing

_FLAT = 1e-3  # of a channel's typical spread
_FLAT_SECONDS = 0.04
_LEVEL_SECONDS = 5.0
_CLOCK_DRIFT = 1e-3  # far above that of any two crystals


@dataclass(frozen=True)
class Limits:
    """`delay` is in seconds; `amplitude` in multiples of a channel's typical spread."""

    delay: float = 0.07
    amplitude: float = 50.0


class Fault(NamedTuple):
    kind: str
    message: str


class StampGuard:
    """Finds jumps in the time stamps. Amplifiers deliver in bursts, so small ones count as jitter."""

    def __init__(self, sfreq: float, limits: Limits) -> None:
        self.n_lost = 0
        self._period = 1 / sfreq
        self._jitter = max(limits.delay / 2, self._period / 2)
        self._last: float | None = None
        self._least_age = np.inf

    def jumps(self, stamps: NDArray[np.float64]) -> list[tuple[int, Fault]]:
        """Return each sample that does not follow on the one before it."""
        before = stamps[0] - self._period if self._last is None else self._last
        self._last = float(stamps[-1])
        excess = stamps - np.concatenate(([before], stamps[:-1])) - self._period
        found = []
        for index in np.flatnonzero(~(np.abs(excess) <= self._jitter)):
            n_lost = round(excess[index] / self._period) if 0 < excess[index] < np.inf else 0
            self.n_lost += n_lost
            self._least_age = np.inf
            message = f"The time stamps jump by {excess[index]:+.3f} s ({n_lost} samples lost)."
            found.append((int(index), Fault("jump", message)))
        return found

    def lateness(self, age: float, n_samples: int) -> float:
        """Return how much older the newest sample is than usual: a steady delay is the amplifier's own."""
        self._least_age = min(age, self._least_age + _CLOCK_DRIFT * n_samples * self._period)
        return age - self._least_age


class SignalGuard:
    """Finds values that no brain makes. Size is measured from each channel's recent level, not from zero."""

    def __init__(
        self, names: Sequence[str], spread: NDArray[np.float64], highest: NDArray[np.float64], sfreq: float
    ) -> None:
        self._names = np.array(names)
        self._spread = spread
        self._highest = np.where(highest > 0, highest, np.inf)
        self._sfreq = sfreq
        self._level: NDArray[np.float64] | None = None
        self._n_recent = max(4, round(_FLAT_SECONDS * sfreq))
        self._recent = np.empty((0, len(names)))

    def check(self, samples: NDArray[np.float64]) -> Fault | None:
        fault = self._not_finite(samples) or self._too_large(samples) or self._flat(samples)
        if fault:
            self._level = None
        return fault

    def _not_finite(self, samples: NDArray[np.float64]) -> Fault | None:
        finite = np.isfinite(samples)
        if finite.all():
            return None
        return Fault("nan", f"NaN or infinity in {listing(self._names[~finite.all(axis=0)], 4)}.")

    def _too_large(self, samples: NDArray[np.float64]) -> Fault | None:
        level = samples[0] if self._level is None else self._level
        deviation = samples - level
        too_large = np.abs(deviation) > self._highest
        self._level = level + deviation[-1] * min(1.0, len(samples) / self._sfreq / _LEVEL_SECONDS)
        if not too_large.any():
            return None
        return Fault(
            "amplitude",
            f"Implausible amplitude in {listing(self._names[too_large.any(axis=0)], 4)}. Check the "
            "electrodes and the stream's unit; --max-amplitude sets the limit.",
        )

    def _flat(self, samples: NDArray[np.float64]) -> Fault | None:
        self._recent = np.concatenate((self._recent, samples))[-self._n_recent :]
        flat = self._recent.max(axis=0) - self._recent.min(axis=0) < _FLAT * self._spread
        if len(self._recent) < self._n_recent or 2 * np.count_nonzero(flat) <= len(flat):
            return None
        return Fault(
            "flat",
            "Implausible amplitude: most channels are flat. Check the amplifier and the stream's unit.",
        )
