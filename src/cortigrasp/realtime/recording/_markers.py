"""Finding the sample that a marker belongs to, whether it arrives before that sample or after it."""

import math
from collections import deque

from cortigrasp.errors import notice

_N_ANCHORS = 3000  # a minute of ticks
_LONGEST_TRANSIT_SECONDS = 10.0  # a stamp further from the samples' is on another clock


class MarkerPlacer:
    """Keeps markers until the samples have reached their time stamps. `stamp_rate` is samples a second."""

    def __init__(self, stamp_rate: float) -> None:
        self._rate = stamp_rate
        self._waiting: list[tuple[float, str]] = []
        # Each packet's first and last sample, and the last one's stamp. In a burst that is the truest.
        self._anchors: deque[tuple[int, int, float]] = deque(maxlen=_N_ANCHORS)
        self._told_of_clock = False

    @property
    def unplaced(self) -> list[str]:
        """The markers whose samples have not come."""
        return [label for _, label in self._waiting]

    def add(self, stamp: float, label: str) -> None:
        self._waiting.append((stamp, label))

    def place(self, n_samples: int, newest_stamp: float) -> list[tuple[int, str]]:
        """Note that `n_samples` have come, and return (sample, label) for the markers that they reach."""
        first = self._anchors[-1][1] + 1 if self._anchors else 0
        self._anchors.append((first, n_samples - 1, newest_stamp))
        placed, still_waiting = [], []
        for stamp, label in self._waiting:
            ahead = stamp - newest_stamp
            if 0.5 / self._rate < ahead <= _LONGEST_TRANSIT_SECONDS:
                still_waiting.append((stamp, label))
            else:
                placed.append((self._sample_at(stamp, label), label))
        self._waiting = still_waiting
        return placed

    def n_in_transit(self, now: float) -> int:
        """Return how many samples have been taken by `now` and have not yet come."""
        age = now - self._anchors[-1][2]
        return round(age * self._rate) if 0 < age <= _LONGEST_TRANSIT_SECONDS else 0

    def _sample_at(self, stamp: float, label: str) -> int:
        anchor = self._anchors[-1]
        oldest_stamp = self._anchors[0][2] - self._anchors[0][1] / self._rate
        is_near = oldest_stamp - _LONGEST_TRANSIT_SECONDS <= stamp <= anchor[2] + _LONGEST_TRANSIT_SECONDS
        if not (is_near and math.isfinite(anchor[2])):
            self._tell_of_clock(label)
            return anchor[1]
        # Counting back from the nearest packet, and not the newest, stays right across lost samples.
        for earlier in reversed(self._anchors):
            if not earlier[2] + 0.5 / self._rate >= stamp:
                break
            anchor = earlier
        first, last, last_stamp = anchor
        earliest = 0 if anchor is self._anchors[0] else first
        return min(max(last - round((last_stamp - stamp) * self._rate), earliest), last)

    def _tell_of_clock(self, label: str) -> None:
        if not self._told_of_clock:
            self._told_of_clock = True
            notice(
                f"The marker {label!r} is stamped far from the samples' times, so markers like it are put "
                "where they arrive. Stamp both streams with LSL's own clock."
            )
