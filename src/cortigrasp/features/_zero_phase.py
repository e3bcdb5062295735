"""Filtering a whole stretch forwards and backwards."""

from collections.abc import Iterable

import torch
from scipy import signal
from torch import Tensor, nn

from cortigrasp.solvers._threads import side_by_side
from cortigrasp.stages import IIRFilter

_LONG = 2**17  # samples; shorter channels are quicker together than one by one
_LONGEST_RINGING = 50_000  # samples; with poles nearer to 1, SciPy's recursion loses digits that ours keeps


def filter_zero_phase(stage: IIRFilter, chunks: Iterable[Tensor], n_samples: int, detrend: bool) -> Tensor:
    """Return the stretch that comes in these chunks, filtered, as (time, channels).

    On a CPU, SciPy filters a long one in half the time, with each channel's samples side by side.
    """
    like = stage.initial_state
    by_channel = like.device.type == "cpu" and n_samples >= _LONG and stage.settle <= _LONGEST_RINGING
    shape = n_samples, like.shape[1]
    whole = like.new_empty(shape[::-1]).T if by_channel else like.new_empty(shape)
    first = 0
    for chunk in chunks:
        whole[first : first + len(chunk)] = chunk
        first += len(chunk)
    if detrend:
        _detrend(whole)
    if not by_channel:
        return stage.zero_phase(whole)

    def filter_in_place(channel: Tensor) -> None:
        sections, samples = stage.settings()["sections"], channel.numpy()
        samples[:] = signal.sosfiltfilt(sections, samples, padtype="even", padlen=stage.settle)

    list(side_by_side(filter_in_place, whole.unbind(1), whole.device))
    return whole


def _detrend(x: Tensor) -> None:
    time = torch.linspace(-1, 1, len(x), dtype=x.dtype, device=x.device)
    basis = nn.functional.normalize(torch.stack([torch.ones_like(time), time - time.mean()], dim=1), dim=0)
    x.addmm_(basis, basis.T @ x, alpha=-1)
