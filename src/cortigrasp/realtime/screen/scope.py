"""The operator's view of the signals: filtered traces, the spectrum, and channels that look poor."""

import math
import time
from typing import Any

import numpy as np
from scipy import signal

from cortigrasp._typing import Array

TRACE_RATE = 100.0  # Hz, at least
_TRACE_SECONDS, _SPECTRUM_SECONDS = 8.0, 2.0
_HIGHEST = 200.0  # Hz, in the spectrum
_BAND = (1.0, 40.0)
_NOISY, _HUMMING = 5.0, 2.0  # in amplitude: times the median channel's, and times the channel's own band's


def trace_step(sfreq: float) -> int:
    """Return how many samples one point of a trace stands for."""
    return max(int(sfreq // TRACE_RATE), 1)


class Scope:
    """Takes samples in microvolts, and keeps only the last few seconds of them."""

    def __init__(self, sfreq: float, n_channels: int) -> None:
        self.n_traced = self._n_seen = 0
        self._sfreq, self._step = sfreq, trace_step(sfreq)
        band = min(_BAND[0], sfreq / 100), min(_BAND[1], 0.45 * sfreq)
        self._filter = signal.butter(2, band, "band", fs=sfreq, output="sos")
        self._state: Array | None = None
        self._raw, self._traces = np.zeros((2, 0, n_channels))
        self._summary: dict[str, Any] = {}
        self._summed_at = 0.0

    def add(self, samples: Array) -> None:
        samples = np.nan_to_num(samples, posinf=0.0, neginf=0.0).clip(-1e9, 1e9)
        if self._state is None:
            self._state = signal.sosfilt_zi(self._filter)[..., None] * samples[0]
        filtered, self._state = signal.sosfilt(self._filter, samples, axis=0, zi=self._state)
        points = filtered[-self._n_seen % self._step :: self._step]
        self._n_seen, self.n_traced = self._n_seen + len(samples), self.n_traced + len(points)
        self._raw = np.concatenate([self._raw, samples])[-math.ceil(_SPECTRUM_SECONDS * self._sfreq) :]
        self._traces = np.concatenate([self._traces, points])[
            -math.ceil(_TRACE_SECONDS * self._sfreq / self._step) :
        ]

    def since(self, n_traced: int) -> dict[str, Any]:
        """Return the points after the first so many, with the latest spectrum and advice."""
        if time.monotonic() - self._summed_at > 0.5 and len(self._raw) >= max(self._sfreq, 8):
            self._summary, self._summed_at = self._summarised(), time.monotonic()
        new = self._traces[max(len(self._traces) - (self.n_traced - n_traced), 0) :]
        return {"points": new.round(1).tolist(), **self._summary}

    def _summarised(self) -> dict[str, Any]:
        """The advice needs no calibration, and stops nothing."""
        hertz, power = signal.welch(
            self._raw, self._sfreq, nperseg=max(round(self._sfreq), 8), axis=0, detrend="linear"
        )
        size = np.sqrt(power[(hertz > _BAND[0]) & (hertz <= _BAND[1])].sum(axis=0))
        mains = np.sqrt(power[np.minimum(abs(hertz - 50), abs(hertz - 60)) <= 1].sum(axis=0))
        advice = np.select(
            [mains > _HUMMING * size, size > _NOISY * np.median(size)], ["much mains", "noisy"], ""
        )
        decibels = 10 * np.log10(np.percentile(power[1:][hertz[1:] <= _HIGHEST], [0, 50, 100], axis=1) + 1e-6)
        spectrum = {"highest": float(hertz[decibels.shape[1]]), "decibels": decibels.round(1).tolist()}
        return {"spectrum": spectrum, "advice": advice.tolist(), "size": float(np.median(size))}
