"""Recursive filters as matrix products, since torch has no `sosfilt`."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError
from cortigrasp.stages.base import Stage, exporting

_BLOCK = 32
_DOUBLINGS = 18  # an exported graph has no loop; these cover 8 million samples a chunk
_NOTCH_QUALITY = 30.0
CHUNK = 4096  # small enough to stay in the processor's cache

Biquads = list[list[float]]


def butterworth(kind: str, cutoff: float | None, order: int, sfreq: float, setting: str) -> Biquads:
    """Return second-order sections, or none where the cutoff is off."""
    if not cutoff:
        return []
    if not 0 < cutoff < sfreq / 2:
        raise CortigraspError(
            f"A {kind} at {cutoff:g} Hz does not fit data sampled at {sfreq:g} Hz. "
            f"Set {setting} between 0 and {sfreq / 2:g}, or to null."
        )
    return signal.butter(order, cutoff, kind, fs=sfreq, output="sos").tolist()


def notches(mains: float | None, up_to: float, sfreq: float) -> Biquads:
    """Return a notch at the mains frequency and at each harmonic up to `up_to`."""
    if not mains:
        return []
    harmonics = [mains * k for k in range(1, max(int(up_to // mains), 1) + 1) if mains * k < sfreq / 2]
    return [np.concatenate(signal.iirnotch(f, _NOTCH_QUALITY * f / mains, sfreq)).tolist() for f in harmonics]


class IIRFilter(Stage):
    """Second-order sections, started at rest on the first sample, so that an offset causes no transient.

    Inside a block, outputs and next state are linear in the inputs and the state. Across blocks the states
    come from a doubling scan.

    Parameters
    ----------
    sections : list of list of float
        Six coefficients a section, as SciPy's `output="sos"` gives them.
    n_channels : int
        The number of inputs, each of which is filtered by itself.

    Examples
    --------
    >>> low_pass = IIRFilter(butterworth("lowpass", 10, 2, 100, "lowpass"), 1)
    >>> y, _ = low_pass(torch.full((3, 1), 5.0).double(), low_pass.initial_state, 0)
    >>> y.flatten().round(decimals=9).tolist()
    [5.0, 5.0, 5.0]
    """

    impulse: Tensor
    release: Tensor
    absorb: Tensor
    carry: Tensor
    leaps: Tensor
    whole: Tensor
    steady: Tensor

    def __init__(self, sections: Sequence[Sequence[float]], n_channels: int) -> None:
        a, b, c, d = _state_space(np.array(sections))
        super().__init__(
            (len(b), n_channels), sections=[list(row) for row in sections], n_channels=n_channels
        )
        self.order = len(b)
        self.block = _BLOCK
        self.doublings = _DOUBLINGS
        radius = max(np.abs(np.roots(row[3:])).max() for row in sections)
        self.settle = math.ceil(math.log(0.01) / math.log(max(radius, 0.01)))  # samples to fall to 1%

        powers = np.array([np.linalg.matrix_power(a, k) for k in range(_BLOCK + 1)])
        response = np.r_[d, powers[: _BLOCK - 1] @ b @ c]
        delay = np.subtract.outer(np.arange(_BLOCK), np.arange(_BLOCK))
        absorb = np.zeros((_BLOCK + 1, len(b), _BLOCK))
        for n in range(1, _BLOCK + 1):
            absorb[n, :, :n] = (powers[:n] @ b)[::-1].T
        leaps = np.array([np.linalg.matrix_power(a, _BLOCK << k) for k in range(_DOUBLINGS)])
        self.keep("impulse", np.tril(response[delay]))
        self.keep("release", c @ powers[:_BLOCK])
        self.keep("absorb", absorb)
        self.keep("carry", powers)
        self.keep("leaps", np.where(np.abs(leaps) < 1e-100, 0, leaps))  # subnormals are slow
        # For a chunk of n samples within one block: [next state; outputs] from [state; inputs].
        outputs = np.c_[self.release.numpy(), self.impulse.numpy()]
        self.keep(
            "whole",
            np.array(
                [np.r_[np.c_[power, gain], outputs] for power, gain in zip(powers, absorb, strict=True)]
            ),
        )
        self.keep("steady", np.linalg.solve(np.eye(len(b)) - a, b)[:, None])

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        n = x.shape[0]
        if exporting() or seen == 0:
            state = state + self.steady * x[:1].sum(0) * (1 - min(seen, 1))
        if exporting():
            return self._blockwise(x, state)
        if n > 3 * self.block:
            return self._whole_blocks(x, state) if n % self.block == 0 else self._blockwise(x, state)
        if n <= self.block:
            return self._within_block(x, state)
        outputs: list[Tensor] = []
        for block in x.split(self.block):
            y, state = self._within_block(block, state)
            outputs.append(y)
        return torch.cat(outputs), state

    def _within_block(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        n = x.size(0)
        size, stride = self.order + n, self.order + self.block
        matrix = self.whole.as_strided([size, size], [stride, 1], n * stride * stride)
        after, y = matrix.mm(torch.cat([state, x])).split_with_sizes([self.order, n])
        return y, after

    def _whole_blocks(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """As `_blockwise`, without the copies that a last, partial block needs."""
        blocks = x.contiguous().unflatten(0, (-1, self.block))
        entering = self._scan(torch.cat([state[None], self.absorb[self.block] @ blocks]))
        release = self.release.expand(blocks.shape[0], -1, -1)
        return (self.impulse @ blocks).baddbmm_(release, entering[:-1]).flatten(0, 1), entering[-1].clone()

    def _scan(self, entering: Tensor) -> Tensor:
        """Take what each block adds to the state to the state with which each block starts."""
        count = entering.shape[0]
        index = torch.arange(count, device=entering.device)
        for k in range(self.doublings):
            stride = 1 << k
            if exporting():
                earlier = entering[(index - stride).clamp(min=0)] * (index >= stride)[:, None, None]
                entering = entering + self.leaps[k] @ earlier
            elif stride < count:
                entering[stride:] += self.leaps[k] @ entering[:-stride]
        return entering

    def _blockwise(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        n = x.shape[0]
        count = n // self.block + 2  # never 1, on which torch.export would specialise
        blocks = x.new_zeros(count, self.block, x.shape[1])
        samples = torch.arange(n, device=x.device)
        blocks.flatten(0, 1).index_copy_(0, samples, x)
        entering = (self.absorb[self.block] @ blocks).roll(1, 0)
        entering[0] = state
        entering = self._scan(entering)
        y = torch.baddbmm(self.impulse @ blocks, self.release.expand(count, -1, -1), entering)
        last = samples.new_full([1], n // self.block)
        tail = samples.new_full([1], n % self.block)
        state = (self.carry[tail] @ entering[last] + self.absorb[tail] @ blocks[last])[0]
        return y.flatten(0, 1).index_select(0, samples), state

    def zero_phase(self, x: Tensor) -> Tensor:
        """Filter forwards and backwards, in place, as SciPy's `sosfiltfilt` with `padtype="even"`.

        Mirroring, unlike point reflection, does not turn one noisy end sample into a long step.
        """
        pad = min(self.settle, len(x) - 1)
        before, after = x[1 : pad + 1].flip(0), x[len(x) - pad - 1 : -1].flip(0)
        pieces = [*before.split(CHUNK), *x.split(CHUNK), *after.split(CHUNK)]
        for backwards in (False, True):
            state, seen = self.initial_state, 0
            for piece in reversed(pieces) if backwards else pieces:
                y, state = self(piece.flip(0) if backwards else piece, state, seen)
                piece.copy_(y.flip(0) if backwards else y)
                seen += len(piece)
        return x


def _state_space(sections: Array) -> tuple[NDArray, NDArray, NDArray, float]:
    """Chain the sections. A complex pole pair becomes a rotation, whose powers stay accurate near z = 1."""
    size = 2 * len(sections)
    a, b, c, d = np.zeros((size, size)), np.zeros(size), np.zeros(size), 1.0
    for i, (b0, b1, b2, _, a1, a2) in enumerate(sections):
        here = slice(2 * i, 2 * i + 2)
        first, second = b1 - a1 * b0, b2 - a2 * b0
        real = -a1 / 2
        if a2 > real**2:
            imaginary = math.sqrt(a2 - real**2)
            a[here, here] = [[real, -imaginary], [imaginary, real]]
            read = [first, (second + first * real) / imaginary]
        else:
            a[here, here] = [[-a1, -a2], [1, 0]]
            read = [first, second]
        a[2 * i, : 2 * i], b[2 * i] = c[: 2 * i], d
        c, d = b0 * c, b0 * d
        c[here] = read
    return a, b, c, d
