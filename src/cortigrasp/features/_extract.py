"""Running a front end over a data set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.data._dataset import Dataset
from cortigrasp.data._origin import Origin
from cortigrasp.features._front_end import FrontEnd, ReadSpan
from cortigrasp.features._survey import Stretch
from cortigrasp.io._limits import check_fits
from cortigrasp.stages import Stage


@dataclass(frozen=True)
class Features:
    """The stretches' features end to end, with each row's segment and its place there in raw samples."""

    x: Tensor
    lengths: list[int]
    segment: Indices
    position: Array

    def rows(self, segment: int, start: float, stop: float) -> slice:
        """Return the rows of a segment with start <= position < stop."""
        first, last = np.searchsorted(self.segment, [segment, segment + 1])
        return slice(
            *(first + np.searchsorted(self.position[first:last], [start - 1e-6, stop - 1e-6])).tolist()
        )

    def unbroken(self, segment: Indices, end: Array, count: int) -> Indices:
        """Return the last row up to each position `end`, or -1 unless `count` unbroken rows end there."""
        stretch = np.repeat(np.arange(len(self.lengths)), self.lengths)
        step = np.median(np.diff(self.position)) if len(self.position) > 1 else 1.0
        rows = np.array(
            [self.rows(int(s), -np.inf, e + 2e-6).stop - 1 for s, e in np.broadcast(segment, end)], int
        )
        rows = rows.reshape(end.shape)
        if not len(stretch):
            return rows
        near = (self.segment[rows] == segment) & (end - self.position[rows] < step)
        return np.where(
            near & (rows >= count - 1) & (stretch[(rows - count + 1).clip(0)] == stretch[rows]), rows, -1
        )


class RecordingMemory:
    """Runs a stage that outlasts breaks, carrying its state through each recording's stretches."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._states: dict[Origin, Tensor] = {}

    def run(self, x: Tensor, origin: Origin, seen: int = 0) -> Tensor:
        """Return the outputs for the recording's next stretch, of which `seen` first rows were dropped."""
        state = self._states.get(origin, self._stage.initial_state)
        y, self._states[origin] = self._stage(x, state, seen)
        return y


class _Remembering(Stage):
    """Stands in a chain for the stage that a `RecordingMemory` runs."""

    def __init__(self, memory: RecordingMemory, origin: Origin) -> None:
        super().__init__()
        self.run = memory.run
        self.origin = origin

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return self.run(x, self.origin, seen), state


def _stretch_by_stretch(front_end: FrontEnd) -> Callable[[ReadSpan, int, Origin], Tensor]:
    """Return what gives the features of one stretch after another."""
    stages = list(front_end.stages)
    lasting = next((place for place, stage in enumerate(stages) if stage.outlasts_breaks), None)
    if lasting is None:
        return lambda read, n_samples, origin: front_end.transform(read, n_samples)
    memory = RecordingMemory(stages[lasting])

    def transform(read: ReadSpan, n_samples: int, origin: Origin) -> Tensor:
        # All stages go chunk by chunk together, since a classifier's windows are too wide to hold whole.
        stages[lasting] = _Remembering(memory, origin)
        whole = FrontEnd(stages, **front_end.settings()).to(front_end.anchor.device)
        return whole.transform(read, n_samples)

    return transform


def extract(
    dataset: Dataset,
    stretches: Sequence[Stretch],
    front_end: FrontEnd,
    *,
    names: Sequence[str] | None = None,
    warm_only: bool = True,
    progress: Callable[[float], None] = lambda share: None,
) -> Features:
    """Start the front end from rest on each stretch. `names` are its channels as this data set spells them.

    With `warm_only`, the outputs whose past is missing are dropped. Running statistics are carried through
    the stretches of one recording.
    """
    total, done = sum(stretch.stop - stretch.start for stretch in stretches), 0

    _check_memory(front_end, stretches)

    def reader(stretch: Stretch) -> ReadSpan:
        def read(start: int, stop: int) -> Array:
            nonlocal done
            progress(done / total)
            done += stop - start
            segment = dataset.segments[stretch.segment]
            return segment.read(names or front_end.channel_names, stretch.start + start, stretch.start + stop)

        return read

    skip = front_end.history if warm_only else 0
    transform = _stretch_by_stretch(front_end)
    parts, positions = [], []
    for stretch in stretches:
        x = transform(reader(stretch), stretch.stop - stretch.start, dataset.segments[stretch.segment].origin)
        parts.append(x[skip:])
        positions.append(stretch.start + front_end.clock.positions(len(x))[skip:])
    lengths = [len(part) for part in parts]
    segment = np.repeat([stretch.segment for stretch in stretches], lengths)
    return Features(torch.cat(parts), lengths, segment, np.concatenate(positions))


def _check_memory(front_end: FrontEnd, stretches: Sequence[Stretch]) -> None:
    lengths = [stretch.stop - stretch.start for stretch in stretches]
    values = 2 * sum(lengths) / front_end.clock.step * len(front_end.feature_channels)
    if not front_end.causal:
        values += max(lengths) * len(front_end.channel_names)
    remedy = "Use fewer channels or a lower feature rate; features.causal=true filters in chunks."
    check_fits(8 * values, "Computing the features", remedy)
