"""Telling the participant what to imagine, and when."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cortigrasp.data._grasps import CUE_SECONDS, PAUSE_SECONDS
from cortigrasp.realtime.streams._stream import is_marker

_LEAD_IN_SECONDS = 15.0  # for the filters of the decoder that will be fitted
_REPEATS_IN_BLOCK = 3


@dataclass(frozen=True)
class CueSettings:
    """Cues last `seconds`. With `from_markers` another program gives them, by markers named for a class."""

    classes: Sequence[str]
    seconds: float = CUE_SECONDS
    from_markers: bool = False


class Cue(NamedTuple):
    """Samples start <= t < stop. It is not `complete` where a fault or the run's end cut it short."""

    label: str
    start: int
    stop: int
    complete: bool = True


class CueProtocol:
    """The classes come equally often, in random order and after pauses of random length."""

    def __init__(
        self,
        settings: CueSettings,
        sfreq: float,
        rng: np.random.Generator,
        on_cue: Callable[[Cue], None],
        n_cues: int | None = None,
    ) -> None:
        self.settings = settings
        self.current: Cue | None = None
        self._sfreq = sfreq
        self._rng = rng
        self._on_cue = on_cue
        self._upcoming: list[str] = []
        self._n_unplanned = n_cues or 0
        self._next_at = _LEAD_IN_SECONDS * sfreq

    def hear(self, label: str, sample: int) -> bool:
        """Take a marker for a cue if it is one, and say whether it was."""
        named = [name for name in self.settings.classes if is_marker(label, name)]
        if not (named and self.settings.from_markers):
            return False
        if self.current is not None:
            stop = min(self.current.stop, sample)
            self._end(self.current._replace(stop=stop, complete=stop > self.current.start))
        self._begin(max(named, key=len), sample)
        return True

    def step(self, n_samples: int, n_in_transit: int, may_begin: bool) -> None:
        """Move on to `n_samples`. A cue shown now falls `n_in_transit` samples after the newest."""
        if self.current is not None:
            if n_samples >= self.current.stop:
                self._end(self.current)
        elif may_begin and not self.settings.from_markers and n_samples >= self._next_at:
            if not self._upcoming:
                self._upcoming = self._next_block()
            self._begin(self._upcoming.pop(), n_samples - 1 + n_in_transit)

    def interrupt(self, n_samples: int) -> None:
        """Cut the cue short. Its class comes again, so that the classes stay balanced."""
        cue = self.current
        if cue is not None:
            self._upcoming.insert(int(self._rng.integers(len(self._upcoming) + 1)), cue.label)
            self._end(cue._replace(start=min(cue.start, n_samples), stop=n_samples, complete=False))

    def _next_block(self) -> list[str]:
        """The last block is cut to the cues that are left before it is shuffled, so it is balanced too."""
        block = [*self.settings.classes] * _REPEATS_IN_BLOCK
        if self._n_unplanned > 0:
            block = block[: self._n_unplanned]
            self._n_unplanned -= len(block)
        return self._rng.permutation(block).tolist()

    def _begin(self, label: str, start: int) -> None:
        self.current = Cue(label, start, start + round(self.settings.seconds * self._sfreq))

    def _end(self, cue: Cue) -> None:
        self.current = None
        self._next_at = cue.stop + self._rng.uniform(*PAUSE_SECONDS) * self._sfreq
        self._on_cue(cue)
