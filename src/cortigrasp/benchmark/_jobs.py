"""The main jobs, on random data of a typical size."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cortigrasp.decoders import GRUDecoder, SimpleMKL, WienerCascade, WienerFilter
from cortigrasp.evaluation._cross_validate import array_folds, cross_validate, run_folds
from cortigrasp.evaluation.analyses._curve import channel_curve
from cortigrasp.evaluation.chance._chance import score_surrogates
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.features.front_ends._ecog import band_power_front_end
from cortigrasp.features.front_ends._eeg import time_domain_front_end

# Prepares its data on a device, and returns the work. That returns numbers, or None if they are random.
Benchmark = Callable[[torch.device, float], Callable[[], Tensor | None]]


def _signals(n_samples: float, n_channels: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return features, and four targets that the first few of them explain in part."""
    shape = (max(round(n_samples), 300), max(round(n_channels), 4))
    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape)
    y = x[:, :4] + 2 * rng.standard_normal((len(x), 4))
    return torch.from_numpy(x).to(device), torch.from_numpy(y).to(device)


def _front_end(make: Callable[..., FrontEnd], sfreq: float, seconds: float) -> Benchmark:
    def prepare(device: torch.device, size: float) -> Callable[[], Tensor]:
        raw = _signals(seconds * sfreq * size, 64 * size, torch.device("cpu"))[0]  # as if read from a file
        front_end = make([str(index) for index in range(raw.shape[1])], sfreq).to(device)
        return lambda: front_end.transform(lambda start, stop: raw[start:stop], len(raw))

    return prepare


def _cross_validation(device: torch.device, size: float) -> Callable[[], Tensor]:
    x, y = _signals(6000 * size, 200 * size, device)
    return lambda: cross_validate(WienerCascade(11), x, y, n_folds=11).fvaf


def _channel_curve(device: torch.device, size: float) -> Callable[[], Tensor]:
    x, y = _signals(60_000 * size, 58 * size, device)
    return lambda: channel_curve(WienerFilter(11, 10.0), x, y, n_folds=8).fvaf


def _surrogates(device: torch.device, size: float) -> Callable[[], Tensor]:
    decoder = WienerFilter(11, 10.0)
    folds, _ = array_folds(decoder, *_signals(30_000 * size, 58 * size, device), n_folds=8)
    results = run_folds(decoder, folds)
    return lambda: torch.from_numpy(score_surrogates(folds, results, "phase", 200).r)


def _kernel_classifier(device: torch.device, size: float) -> Callable[[], Tensor]:
    x, y = _signals(400 * size, 64, device)
    labels = y.argmax(1).cpu().numpy()
    groups = np.arange(64).reshape(8, 8).tolist()
    classifier = SimpleMKL(groups, widths=[2.0, 5.0], C=1.0)
    return lambda: classifier.fit(x, labels).model(x)


def _network(device: torch.device, size: float) -> Callable[[], None]:
    x, y = _signals(6000 * size, 200 * size, device)
    epochs = max(round(5 * size), 1)

    def train() -> None:
        GRUDecoder(min_epochs=epochs, max_epochs=epochs).fit(x, y)

    return train


JOBS: dict[str, Benchmark] = {
    "band power": _front_end(band_power_front_end, sfreq=1000, seconds=120),
    "zero-phase filter": _front_end(time_domain_front_end, sfreq=500, seconds=300),
    "cross-validation": _cross_validation,
    "channel curve": _channel_curve,
    "surrogates": _surrogates,
    "kernel classifier": _kernel_classifier,
    "recurrent network": _network,
}
