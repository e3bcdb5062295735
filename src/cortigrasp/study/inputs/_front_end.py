"""A data set through its front end: the survey of its signals, ICA and the features."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from cortigrasp.data._dataset import Dataset
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.features._adaptation import ChannelDrift
from cortigrasp.features._extract import Features, extract
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.features._ica import Cleaning, eog_channels, fit_ica
from cortigrasp.features._survey import Stretch, Survey, survey
from cortigrasp.solvers._threads import one_thread
from cortigrasp.study._job import Cache, CacheEntry, NoCache, Progress
from cortigrasp.study.inputs._build_front_end import build_front_end
from cortigrasp.study.settings._features import FeatureSettings

_LEAST_PERIODS = 3  # of a high-pass's cutoff, in a stretch that it filters


@dataclass(frozen=True)
class Extracted:
    """The training data's features, and those of the test recordings through the same front end.

    With `adapt=running` both are adapted, and `frozen` holds all this without adaptation, unless the front
    end leaves the adapting to the classifier. `absent` has each test file's dead or missing channels.
    """

    survey: Survey
    cleaning: Cleaning | None
    front_end: FrontEnd
    features: Features
    test_features: Features | None = None
    absent: dict[str, list[str]] = field(default_factory=dict)
    moved: list[ChannelDrift] = field(default_factory=list)
    frozen: "Extracted | None" = None


def extract_features(
    dataset: Dataset,
    settings: FeatureSettings,
    seed: int,
    device: torch.device,
    progress: Progress,
    cache: Cache,
) -> Extracted:
    """The survey, the ICA and the features are cached one by one, so that other bands share the first two."""
    if settings.kind == "as_given" and not settings.stages:
        cache = NoCache()  # it would be a copy of the data
    values = settings.as_dict()
    progress("Checking the signals", None)
    found = _surveyed(dataset, cache)
    if settings.kind != "rhythms":  # those lie far above any high-pass
        _check_highpass(dataset, found, values.get("highpass"))

    cleaning, ica_recipe = None, None
    ica_options = _ica_options(values, seed)
    if ica_options:
        progress("Fitting ICA", None)
        ica_recipe = ["ica", ica_options, eog_channels(dataset)]
        fitted = cache.fetch(ica_recipe, lambda: _fit_ica(dataset, found, ica_options))
        cleaning = Cleaning(**fitted) if fitted else None
    front_end = build_front_end(dataset, found.channels, settings, cleaning).to(device)

    def compute() -> CacheEntry:
        features = extract(
            dataset, found.stretches, front_end, progress=lambda share: progress("Computing features", share)
        )
        return vars(features) | {"x": features.x.cpu().numpy()}

    entry = cache.fetch(["features", values, front_end.added_marks, ica_recipe, device.type], compute)
    entry["x"] = torch.from_numpy(entry["x"]).to(device)
    return Extracted(found, cleaning, front_end, Features(**entry))


def _surveyed(dataset: Dataset, cache: Cache) -> Survey:
    entry = cache.fetch(["survey"], lambda: vars(survey(dataset, dataset.neural)))
    entry["stretches"] = [Stretch(*stretch) for stretch in entry["stretches"]]
    return Survey(**entry)


def _check_highpass(dataset: Dataset, found: Survey, highpass: float | None) -> None:
    seconds = np.median([stretch.stop - stretch.start for stretch in found.stretches]) / dataset.sfreq
    if highpass and seconds * highpass < _LEAST_PERIODS:
        pieces = "pre-cut trials" if dataset.cut else "unbroken stretches"
        notice(
            f"The {highpass:g} Hz high-pass runs on {pieces} of about {seconds:.1f} s, where it removes much "
            "of the slow signal. Set features.highpass=null, or filter the continuous data before cutting."
        )


def _ica_options(values: dict[str, Any], seed: int) -> dict[str, Any]:
    """Return the arguments of `fit_ica`, or none where the front end has no ICA."""
    if values.get("ica"):
        return {"n_components": values["ica_components"], "exclude": values["ica_exclude"], "seed": seed}
    if values.get("ica_exclude") is not None:
        raise CortigraspError(
            "features.ica_exclude is set, but ICA is off. Set features.ica=true, or drop it."
        )
    return {}


def _fit_ica(dataset: Dataset, found: Survey, options: dict[str, Any]) -> CacheEntry:
    # ICA magnifies rounding, which changes with the threads, and parallel jobs have fewer than serial ones.
    with one_thread(), threadpool_limits(1):
        cleaning = fit_ica(dataset, found.channels, found.stretches, **options)
    return vars(cleaning) if cleaning else {}
