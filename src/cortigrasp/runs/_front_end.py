"""From the `features` settings to a front end and its features."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from cortigrasp.data import Dataset
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.features import (
    Cleaning,
    Features,
    FrontEnd,
    Stretch,
    Survey,
    band_power_front_end,
    electrode,
    eog_channels,
    extract,
    fit_ica,
    passthrough_front_end,
    survey,
    time_domain_front_end,
)
from cortigrasp.runs._cache import Cache, Entry
from cortigrasp.runs._progress import Progress
from cortigrasp.runs._settings import Config, as_names
from cortigrasp.runs._source import Source

_LEAST_PERIODS = 3  # of a high-pass's cutoff, in a stretch that it filters


@dataclass(frozen=True)
class Extracted:
    survey: Survey
    cleaning: Cleaning | None
    front_end: FrontEnd
    features: Features


def extract_features(
    dataset: Dataset, settings: Config, seed: int, device: torch.device, progress: Progress
) -> Extracted:
    """The survey, the ICA and the features are cached one by one, so that other bands share the first two."""
    worth_keeping = settings.kind != "as_given"
    cache = dataset.cache if isinstance(dataset, Source) and worth_keeping else Cache()
    progress("Checking the signals", None)
    found = _surveyed(dataset, cache)
    seconds = np.median([stretch.stop - stretch.start for stretch in found.stretches]) / dataset.sfreq
    if settings.get("highpass") and seconds * settings.highpass < _LEAST_PERIODS:
        pieces = "pre-cut trials" if dataset.cut else "unbroken stretches"
        notice(
            f"The {settings.highpass:g} Hz high-pass runs on {pieces} of about {seconds:.1f} s, where it "
            "removes much of the slow signal. Set features.highpass=null, or filter the continuous data "
            "before cutting."
        )
    cleaning, ica = None, None
    if settings.get("ica_exclude") is not None and not settings.ica:
        raise CortigraspError(
            "features.ica_exclude is set, but ICA is off. Set features.ica=true, or drop it."
        )
    if settings.get("ica"):
        progress("Fitting ICA", None)
        options = {"n_components": settings.ica_components, "exclude": settings.ica_exclude, "seed": seed}
        ica = ["ica", options, eog_channels(dataset)]
        fitted = cache.fetch(ica, lambda: _fit_ica(dataset, found, options))
        cleaning = Cleaning(**fitted) if fitted else None
    front_end = build_front_end(dataset, found.channels, settings, cleaning).to(device)

    def compute() -> Entry:
        features = extract(
            dataset, found.stretches, front_end, progress=lambda share: progress("Computing features", share)
        )
        return vars(features) | {"x": features.x.cpu().numpy()}

    entry = cache.fetch(["features", settings, ica, device.type], compute)
    entry["x"] = torch.from_numpy(entry["x"]).to(device)
    return Extracted(found, cleaning, front_end, Features(**entry))


def _surveyed(dataset: Dataset, cache: Cache) -> Survey:
    entry = cache.fetch(["survey"], lambda: vars(survey(dataset, dataset.neural)))
    entry["stretches"] = [Stretch(*stretch) for stretch in entry["stretches"]]
    return Survey(**entry)


def _fit_ica(dataset: Dataset, found: Survey, options: dict[str, Any]) -> Entry:
    # ICA magnifies rounding, which changes with the threads, and parallel jobs have fewer than serial ones.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            cleaning = fit_ica(dataset, found.channels, found.stretches, **options)
    finally:
        torch.set_num_threads(threads)
    return vars(cleaning) if cleaning else {}


def build_front_end(
    dataset: Dataset, channels: Sequence[str], settings: Config, cleaning: Cleaning | None
) -> FrontEnd:
    if settings.kind == "as_given":
        return passthrough_front_end(channels, dataset.sfreq)
    options = {key: value for key, value in settings.items() if key != "kind" and not key.startswith("ica")}
    options["notch"] = dataset.line_freq if settings.notch == "auto" else settings.notch
    for key in ("lmp", "average_reference", "causal", "detrend", "differentiate"):
        if key in options:
            options[key] = bool(options[key])
    if settings.kind == "band_power":
        return band_power_front_end(channels, dataset.sfreq, **options)
    unwanted = set(map(electrode, as_names(options.pop("drop"))))
    options.update(
        dropped=[name for name in channels if electrode(name) in unwanted], delay=settings.delay or 0.0
    )
    front_end = time_domain_front_end(
        channels, dataset.sfreq, cleaning=cleaning.matrix if cleaning else None, **options
    )
    if cleaning:
        front_end.steps.insert(
            0,
            f"ICA, fitted without the targets on the whole recording, removed {len(cleaning.removed)} "
            "component(s).",
        )
    return front_end
