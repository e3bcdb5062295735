"""Noticing targets whose columns were swapped, or whose sign was reversed, in one recording."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import linear_sum_assignment
from scipy.stats import binom

from cortigrasp._typing import Array, Indices

_SWAP_LEVEL = 0.001  # every file and every mapping is a try
_LEAST_R = 0.3
_PLAIN_R = 0.8  # worth a word however slow the signals are
_LEAST_GAIN = 0.25  # in r, over the target's own output
_LEAST_Z = 4.0  # every output is tried on every target, so one in twenty would be far too bold


@dataclass(frozen=True)
class MixUp:
    """In `file`, the `target` follows the decoder's `output` at `r`, and its own output only at `own_r`."""

    file: str
    target: str
    output: str
    r: float
    own_r: float


def find_mix_ups(file: str, predicted: Array, measured: Array, names: Sequence[str]) -> list[MixUp]:
    """Return the targets that another output, or their own reversed, predicts far better."""
    outputs, targets = _unit_columns(predicted), _unit_columns(measured)
    r = outputs.T @ targets
    found = []
    for target, name in enumerate(names):
        output = int(np.abs(r[:, target]).argmax())
        best, own = float(r[output, target]), float(r[target, target])
        if abs(best) < max(_LEAST_R, own + _LEAST_GAIN):
            continue
        # Of two outputs that mirror each other, a reversed sign is the simpler account.
        if -own > 0.9 * abs(best):
            output, best = target, own
        spread = _chance_spread(outputs[:, output], targets[:, target])
        if abs(best) > min(np.tanh(_LEAST_Z * spread), _PLAIN_R):
            found.append(MixUp(file, name, names[output], best, own))
    return found


def _unit_columns(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    return np.divide(centred, norms, out=np.zeros_like(centred), where=norms > 0)


def _chance_spread(a: Array, b: Array) -> float:
    """The SD of r between unrelated signals with these spectra, by Bartlett's formula. Both have norm 1."""
    return float(np.linalg.norm(fft.fft(a) * fft.fft(b)) / len(a))


def find_swapped_classes(confusion: Indices) -> dict[int, int]:
    """Return the class that each true one is named as, where that mapping is right far beyond accident."""
    present = np.flatnonzero(confusion.sum(axis=1))
    named = linear_sum_assignment(confusion[present], maximize=True)[1]
    moved = {int(true): int(other) for true, other in zip(present, named, strict=True) if true != other}
    as_swapped, as_given = (
        sum(confusion[true, moved[true] if swap else true] for true in moved) for swap in (True, False)
    )
    is_clear = len(moved) > 1 and binom.sf(as_swapped - 1, as_swapped + as_given, 0.5) < _SWAP_LEVEL
    return moved if is_clear and as_swapped > 2 * as_given else {}
