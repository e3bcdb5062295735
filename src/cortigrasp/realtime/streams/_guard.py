"""Whether a stream's values can be trusted."""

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


@dataclass(frozen=True)
class Limits:
    """`delay` is in seconds; `amplitude` in multiples of a channel's typical spread."""

    delay: float = 0.07
    amplitude: float = 50.0


class Fault(NamedTuple):
    """Why the hand is stopped. docs/live.md lists the kinds."""

    kind: str
    message: str

    @property
    def spoils_samples(self) -> bool:
        """Whether samples are missing or wrong, and not merely late."""
        return self.kind in ("jump", "nan", "amplitude", "flat", "lost")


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

    def _out_of_range(self, samples: Array) -> Fault | None:
        if self._level is None:
            self._level = np.nan_to_num(samples[0])
        within = np.abs(samples - self._level) < self._highest  # false for NaN and infinity too
        if np.count_nonzero(within) == within.size:
            self._follow_level(self._level, samples)
            return None
        finite = np.isfinite(samples).all(axis=0)
        if not finite.all():
            return Fault("nan", f"NaN or infinity in {listing(self._names[~finite], 4)}.")
        return Fault(
            "amplitude",
            f"Implausible amplitude in {listing(self._names[~within.all(axis=0)], 4)}. Check the "
            "electrodes and the stream's unit; --max-amplitude sets the limit.",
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
