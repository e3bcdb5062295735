"""The mean, spread and extremes of each channel, in one pass that holds little in memory."""

from dataclasses import dataclass

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.io._contents import ChannelGroup


@dataclass
class Tally:
    """Statistics of each column of a stream, gathered block by block."""

    count: Array
    mean: Array
    squares: Array
    extremes: Array  # (2, columns): the negated lowest value, and the highest
    n_at_extremes: Array

    def add(self, values: Array) -> None:
        known = np.isfinite(values)
        count = known.sum(axis=0)
        mean = values.sum(axis=0, where=known) / np.maximum(count, 1)
        share = count / np.maximum(self.count + count, 1)
        self.squares += ((values - mean) ** 2).sum(axis=0, where=known)
        self.squares += (mean - self.mean) ** 2 * self.count * share
        self.mean += (mean - self.mean) * share
        self.count += count
        for side, signed in enumerate((-values, values)):
            extreme = np.maximum(signed.max(axis=0, where=known, initial=-np.inf), self.extremes[side])
            self.n_at_extremes[side] *= extreme == self.extremes[side]
            self.n_at_extremes[side] += (signed == extreme).sum(axis=0)
            self.extremes[side] = extreme


def tally_of(stream: ChannelGroup) -> Tally:
    width = len(stream.channels)
    tally = Tally(
        np.zeros(width), np.zeros(width), np.zeros(width), np.full((2, width), -np.inf), np.zeros((2, width))
    )
    with np.errstate(all="ignore"):
        for start, stop in stream.blocks():
            tally.add(stream.read(range(width), start, stop))
    return tally
