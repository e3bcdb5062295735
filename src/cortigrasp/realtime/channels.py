"""Judging each channel of a stream as it comes, by the stages that an exported decoder has too."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from cortigrasp._typing import Array, Mask
from cortigrasp.errors import listing
from cortigrasp.realtime.guard import Fault
from cortigrasp.stages.channel_faults import FAULTS, MEASURES, ChannelMeasures, JudgedWindow, channel_judge

_HOLD_SECONDS = 1.0  # for which a channel must be sound again
_LEAST_GLANCE = 5  # samples
_IN_WORDS = {
    "flat": "Flat, or at the amplifier's rail",
    "quiet": "Far quieter than in calibration",
    "loud": "Far louder than in calibration",
    "mains": "Swamped by mains",
    "bridged": "Bridged to a neighbour",
    "noise": "Nothing but noise, as from an unplugged cap",
}
# What is added to each limit for a glance, whose few samples are often quiet by chance.
_GLANCE_MARGINS = {"flatness": 1.5, "closeness": 3.0, "loudness": 0.0}


class ChannelWatch:
    """`limits` are those of the channels' calibration. `codes` has each one's place in `FAULTS`."""

    def __init__(self, names: Sequence[str], limits: Sequence[Sequence[float]], sfreq: float) -> None:
        self._names = np.array(names)
        self._stages = channel_judge(limits, sfreq, _HOLD_SECONDS)
        self._states = [stage.initial_state for stage in self._stages]
        self._seen = [0] * len(self._stages)
        self.codes = np.zeros(len(names), int)
        self._n_glanced = max(JudgedWindow.at(sfreq).hop + 1, _LEAST_GLANCE)
        self._glance = ChannelMeasures(self._n_glanced, sfreq, limits[0])
        margins = [[_GLANCE_MARGINS.get(name, math.inf)] for name in MEASURES]
        self._glance_limits = np.array(limits[: len(MEASURES)]) + margins

    def step(self, samples: Array) -> None:
        x = torch.from_numpy(np.nan_to_num(samples, posinf=0.0, neginf=0.0).clip(-1e30, 1e30))
        for index, stage in enumerate(self._stages):
            n_inputs = len(x)
            x, self._states[index] = stage.forward(x, self._states[index], self._seen[index])
            self._seen[index] += n_inputs
            if not len(x):
                return
        self.codes = x[-1].numpy().astype(int)

    def fault(self, among: Mask) -> Fault | None:
        """Return what is wrong with these channels. Its kind is that of the worst."""
        codes = self.codes * among
        if not codes.any():
            return None
        found = {FAULTS[code]: self._names[codes == code] for code in sorted(set(codes) - {0}, reverse=True)}
        message = " ".join(f"{_IN_WORDS[kind]}: {listing(names, 8)}." for kind, names in found.items())
        return Fault(next(iter(found)), message, tuple(self._names[codes > 0].tolist()))

    def is_suspect(self, among: Mask) -> bool:
        """Say whether the newest samples, too few for a verdict, look like the start of a fault."""
        newest = self._states[0][-self._n_glanced :].reshape(1, -1)
        measures = self._glance.forward(newest, self._glance.initial_state, 0)[0].numpy()
        return bool((measures.reshape(len(MEASURES), -1) > self._glance_limits)[:, among].any())
