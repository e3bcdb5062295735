"""How the power of each rhythm changes around the onset, by class: ERD/ERS maps."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array

WINDOW_SECONDS = 0.5
STEP_SECONDS = 0.125
_LEAST_TO_REFERENCE = 8  # channels; with fewer, their mean holds too much of each one's own signal


@dataclass(frozen=True)
class RhythmMaps:
    """The change of power from a reference period. A fall is ERD, and a rise is ERS.

    Attributes
    ----------
    times : ndarray of shape (times,)
        The centre of each window, in seconds from the onset.
    frequencies : ndarray of shape (frequencies,)
        In Hz.
    change : ndarray of shape (classes, channels, frequencies, times)
        Each class's geometric mean power, in percent above that of all trials in the reference period.
    reference : tuple of float
        The start and the end of the reference period, in seconds from the onset.
    average_reference : bool
        Whether the mean of the channels was subtracted first.
    """

    times: Array
    frequencies: Array
    change: Array
    reference: tuple[float, float]
    average_reference: bool


def rhythm_maps(
    trials: Iterable[tuple[Tensor, int]], n_classes: int, sfreq: float, start: float, highest: float = 40.0
) -> RhythmMaps | None:
    """Average the trials' spectrograms by class (Pfurtscheller and Lopes da Silva 1999).

    Parameters
    ----------
    trials : iterable of (Tensor of shape (samples, channels), int)
        Each trial with its class, from 0. All have one length, of half a second or more.
    n_classes : int
        If some class has no trial, there are no maps.
    sfreq : float
        The sampling rate in Hz.
    start : float
        The time of each trial's first sample, in seconds from the onset. The reference period is what lies
        before the onset, or the first window if too little does.
    highest : float
        The highest frequency in Hz. The lowest is 4 Hz.

    Examples
    --------
    >>> wave = torch.sin(2 * torch.pi * 10 * torch.arange(300.0) / 100)[:, None]
    >>> halved = torch.cat([wave[:100], wave[100:] / 2])
    >>> maps = rhythm_maps([(wave, 0), (halved, 1)], 2, sfreq=100, start=-1.0)
    >>> round(maps.change[1, 0, maps.frequencies == 10, -1].item())
    -75
    """
    length, step = round(WINDOW_SECONDS * sfreq), max(round(STEP_SECONDS * sfreq), 1)
    frequencies = np.arange(4.0, min(highest, 0.45 * sfreq) + 0.5, 2.0)
    sums: dict[int, Tensor] = {}
    counts = np.zeros(n_classes)
    waves, referenced = None, False
    for trial, code in trials:
        counts[code] += 1
        if waves is None:
            waves = _tapered_waves(frequencies / sfreq, length).to(trial)
            referenced = trial.shape[1] >= _LEAST_TO_REFERENCE
        signals = trial - trial.mean(dim=1, keepdim=True) if referenced else trial
        parts = signals.T.contiguous().unfold(1, length, step) @ waves
        power = parts.square().unflatten(-1, (2, -1)).sum(dim=-2)
        sums[code] = sums.get(code, 0) + power.clamp(min=torch.finfo(power.dtype).tiny).log()
    if not counts.all():
        return None
    totals = torch.stack([sums[code] for code in sorted(sums)]).transpose(2, 3).cpu().numpy()

    starts = start + np.arange(totals.shape[-1]) * step / sfreq
    in_reference = starts + WINDOW_SECONDS <= 0.5 / sfreq
    in_reference[0] = True
    at_rest = totals[..., in_reference].mean(axis=-1, keepdims=True).sum(axis=0) / counts.sum()
    by_class = totals / counts[:, None, None, None]
    return RhythmMaps(
        times=starts + WINDOW_SECONDS / 2,
        frequencies=frequencies,
        change=100 * np.expm1(by_class - at_rest),
        reference=(start, float(starts[in_reference][-1]) + WINDOW_SECONDS),
        average_reference=referenced,
    )


def _tapered_waves(cycles_a_sample: Array, length: int) -> Tensor:
    """Return cosines, then sines, as (samples, 2 * frequencies). They ignore an offset and a linear drift."""
    time = np.arange(length)
    phase = 2 * np.pi * np.outer(time, cycles_a_sample)
    waves = np.hanning(length)[:, None] * np.hstack([np.cos(phase), np.sin(phase)])
    trend = np.linalg.qr(np.vander(time, 2))[0]
    return torch.from_numpy(waves - trend @ (trend.T @ waves))
