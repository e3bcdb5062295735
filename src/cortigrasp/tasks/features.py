"""From the settings to a front end, and through it to the features of the training and test recordings."""

import hashlib
import inspect
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from cortigrasp.data.dataset import Dataset
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.features.artefacts import Removal
from cortigrasp.features.calibration import Calibration, calibrate_front_end
from cortigrasp.features.extract import Features, Stretch, Survey, extract, find_mains, survey
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.front_ends import (
    band_power_front_end,
    passthrough_front_end,
    time_domain_front_end,
    with_history,
)
from cortigrasp.features.ica import Cleaning, eog_channels, fit_ica
from cortigrasp.features.later import (
    ChannelDrift,
    adapt_features,
    extract_later,
    most_moved,
    rows_by_recording,
    with_adaptation,
)
from cortigrasp.features.rhythms import PotentialsFrontEnd, rhythm_front_end
from cortigrasp.features.scalp import electrode
from cortigrasp.io.loading.merge import like_training
from cortigrasp.settings.kinds import (
    AsGivenSettings,
    BandPowerSettings,
    FeatureSettings,
    RhythmSettings,
    TimeDomainSettings,
)
from cortigrasp.settings.run import Settings
from cortigrasp.settings.schema import as_names
from cortigrasp.solvers.devices import one_thread
from cortigrasp.stages import FittedStage, Stage
from cortigrasp.storage import STAGES
from cortigrasp.tasks.job import CacheEntry, Job, NoCache
from cortigrasp.testing import check_step

# A registered name, a class's dotted name, or either as `name` or `_target_` beside the class's arguments.
Entry = str | Mapping[str, Any]
_NAMES_OF_THE_WIDTH = ("n_channels", "n_inputs", "n_features")
_PROBE_SAMPLES = 1000
_MANY_PEOPLE = 4
_TOLERANCE = 1e-5  # which allows for work in float32
_LEAST_PERIODS = {"highpass": 3, "lowpass": 1}  # of a filter's cutoff, in a cut trial


def stage_class(entry: Entry, key: str, base: type[Stage]) -> tuple[Any, dict[str, Any]]:
    """Return the class that one entry of the setting `key` names, and the arguments that it gives."""
    arguments = {"name": entry} if isinstance(entry, str) else dict(entry)
    name = str(arguments.pop("_target_", None) or arguments.pop("name", ""))
    if name not in STAGES and "." not in name:
        added = f" Other packages add {listing(STAGES.added)}." if STAGES.added else ""
        raise CortigraspError(
            f"{key} names {name!r}, and no stage is registered so.{suggest(name, STAGES)}{added} Give a "
            "registered name, or MODULE.CLASS."
        )
    try:
        kind = STAGES[name] if name in STAGES else pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise CortigraspError(
            f"{key} names {name!r}, which cannot be imported ({error}). Write MODULE.CLASS, and put the "
            "module's folder on PYTHONPATH."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise CortigraspError(
            f"{key} names {name}, which is no subclass of cortigrasp.stages.{base.__name__}."
        )
    return kind, arguments


def add_fixed_stages(front_end: FrontEnd, entries: Sequence[Entry]) -> None:
    """Put the stages of `features.stages` behind the front end's own, if they keep a stage's contract."""
    for entry in entries:
        kind, arguments = stage_class(entry, "features.stages", Stage)
        if issubclass(kind, FittedStage):
            raise CortigraspError(
                f"{kind.__name__} learns from data, so each fold must fit it. Name it in task.stages."
            )
        n_inputs = len(front_end.feature_channels)
        known = {**dict.fromkeys(_NAMES_OF_THE_WIDTH, n_inputs), "sfreq": front_end.output_sfreq}
        wanted = inspect.signature(kind).parameters
        try:
            stage = kind(**{name: known[name] for name in known if name in wanted} | arguments).eval()
            outputs = check_step(stage, _probe(n_inputs), _TOLERANCE)
        except (AssertionError, TypeError, ValueError, RuntimeError) as error:
            raise CortigraspError(
                f"{kind.__name__} of features.stages fails on {n_inputs} features: {str(error).rstrip('.')}. "
                "See docs/extending.md."
            ) from error
        front_end.append(stage, outputs.shape[1])
        given = ", ".join(f"{name}={value}" for name, value in arguments.items())
        front_end.steps.append(f"The stage {kind.__name__}({given}) was applied.")
        front_end.added_marks.append(_mark_of(stage, outputs))


def _probe(n_inputs: int) -> Tensor:
    """Return random samples. The first half are positive, for a stage that takes roots or logarithms."""
    x = np.random.default_rng(0).standard_normal((_PROBE_SAMPLES, n_inputs))
    x[: len(x) // 2] = np.exp(x[: len(x) // 2])
    return torch.from_numpy(x)


def _mark_of(stage: Stage, outputs: Tensor) -> str:
    """Return what tells a cache that a stage has changed, which no version does while it is being written.

    Its outputs for the probe show an edit to any code that it calls, and other random weights.
    """
    source = f"{type(stage)} at {id(type(stage))}"  # a class that was typed at a prompt has no file
    with suppress(OSError, TypeError):
        source = inspect.getsource(inspect.getmodule(stage) or type(stage))
    return hashlib.sha256(source.encode() + outputs.numpy().tobytes()).hexdigest()


def build_front_end(
    dataset: Dataset, channels: Sequence[str], settings: FeatureSettings, cleaning: Cleaning | None
) -> FrontEnd:
    """Return the fixed stages for these channels of the data set."""
    front_end = FRONT_ENDS[settings.kind](dataset, channels, settings, cleaning)
    add_fixed_stages(front_end, settings.stages)
    return with_history(front_end, settings.as_dict().get("history") or None)


def eog_front_end(dataset: Dataset, channels: Sequence[str], settings: FeatureSettings) -> FrontEnd:
    """Return the same stages for the eye channels, which are neither cleaned, dropped nor re-referenced."""
    steps_off: dict[str, Any] = {
        name: None for name in ("average_reference", "drop") if name in settings.specs()
    }
    return build_front_end(dataset, channels, replace(settings, **steps_off), None)


def _as_given(
    dataset: Dataset, channels: Sequence[str], settings: AsGivenSettings, cleaning: Cleaning | None
) -> FrontEnd:
    return passthrough_front_end(channels, dataset.sfreq)


def _band_power(
    dataset: Dataset, channels: Sequence[str], settings: BandPowerSettings, cleaning: Cleaning | None
) -> FrontEnd:
    return band_power_front_end(
        channels,
        dataset.sfreq,
        bands=settings.bands,
        lmp=bool(settings.lmp),
        window=settings.window,
        step=settings.step,
        average_reference=bool(settings.average_reference),
        notch=_mains(dataset, settings.notch),
        highpass=settings.highpass,
    )


def _time_domain(
    dataset: Dataset, channels: Sequence[str], settings: TimeDomainSettings, cleaning: Cleaning | None
) -> FrontEnd:
    unwanted = set(map(electrode, as_names(settings.drop)))
    front_end = time_domain_front_end(
        channels,
        dataset.sfreq,
        causal=bool(settings.causal),
        detrend=bool(settings.detrend),
        highpass=settings.highpass,
        lowpass=settings.lowpass,
        order=settings.order,
        notch=_mains(dataset, settings.notch),
        cleaning=cleaning.matrix if cleaning else None,
        dropped=[name for name in channels if electrode(name) in unwanted],
        average_reference=bool(settings.average_reference),
        rate=settings.rate,
        differentiate=bool(settings.differentiate),
        delay=settings.delay or 0.0,
    )
    if cleaning:
        removed = f"{len(cleaning.removed)} component(s)"
        front_end.steps.insert(
            0, f"ICA, fitted without the targets on the whole recording, removed {removed}."
        )
    if settings.binned:
        return PotentialsFrontEnd(list(front_end.stages), **front_end.settings())
    return front_end


def _rhythms(
    dataset: Dataset, channels: Sequence[str], settings: RhythmSettings, cleaning: Cleaning | None
) -> FrontEnd:
    options = {name: value for name, value in settings.as_dict().items() if name not in ("kind", "stages")}
    options["notch"] = _mains(dataset, settings.notch)
    options["causal"] = bool(settings.causal)
    options["average_reference"] = bool(settings.average_reference)
    n_people = len({segment.origin.subject for segment in dataset.segments})
    return rhythm_front_end(channels, dataset.sfreq, pools_people=n_people >= _MANY_PEOPLE, **options)


def _mains(dataset: Dataset, notch: Any) -> float | None:
    return dataset.line_freq if notch == "auto" else notch


FRONT_ENDS: dict[str, Callable[[Dataset, Sequence[str], Any, Cleaning | None], FrontEnd]] = {
    "as_given": _as_given,
    "band_power": _band_power,
    "rhythms": _rhythms,
    "time_domain": _time_domain,
}


@dataclass(frozen=True)
class Extracted:
    """The training data's features, and those of the test recordings through the same front end.

    With `adapt=running` both are adapted, unless the front end leaves that to the classifier, and `frozen`
    holds all this without adaptation. `absent` has each test file's dead or missing channels.
    """

    survey: Survey
    cleaning: Cleaning | None
    front_end: FrontEnd
    features: Features
    test_features: Features | None = None
    absent: dict[str, list[str]] = field(default_factory=dict)
    moved: list[ChannelDrift] = field(default_factory=list)
    frozen: "Extracted | None" = None
    calibration: Calibration | None = None

    @property
    def sides(self) -> list[Features]:
        """The features of each of `Job.sides`."""
        return [self.features] if self.test_features is None else [self.features, self.test_features]


def extract_features(
    job: Job, settings: FeatureSettings, found: Survey, removal: Removal | None = None
) -> Extracted:
    """Take the channels that were `found` through any `removal` of artefacts, and then the front end.

    The ICA and the features are cached one by one, so that other bands share the first.
    """
    dataset, cache = job.dataset, job.cache
    if settings.kind == "as_given" and not settings.stages:
        cache = NoCache()  # it would be a copy of the data
    channels, cleaning, ica_recipe = found.channels, None, None
    ica_options = {} if removal else _ica_options(settings.as_dict(), job.settings.seed)
    if ica_options:
        job.progress("Fitting ICA", None)
        ica_recipe = ["ica", ica_options, eog_channels(dataset)]
        fitted = cache.fetch(ica_recipe, lambda: _fit_ica(dataset, found, ica_options))
        cleaning = Cleaning(**fitted) if fitted else None
    if removal:
        # The removal leaves no common reference to subtract, and too few channels to take a mean of.
        unreferenced: dict[str, Any] = (
            {"average_reference": False} if "average_reference" in settings.specs() else {}
        )
        settings, channels = replace(settings, **unreferenced), removal.outputs
    front_end = build_front_end(dataset, channels, settings, cleaning)
    if removal:
        front_end.prepend(removal.stage(), removal.inputs, removal.words)
    front_end.to(job.device)

    def compute() -> CacheEntry:
        features = extract(
            dataset, found.stretches, front_end, progress=partial(job.progress, "Computing features")
        )
        return vars(features) | {"x": features.x.cpu().numpy()}

    mixing = removal and [removal.outputs, removal.words]
    recipe = [settings.as_dict(), front_end.channel_names, front_end.added_marks, mixing, ica_recipe]
    entry = cache.fetch(["features", *recipe, dataset.line_freq, job.device.type], compute)
    entry["x"] = torch.from_numpy(entry["x"]).to(job.device)
    scale = np.array([found.scale[found.channels.index(name)] for name in front_end.channel_names])
    own = replace(found, channels=front_end.channel_names, scale=scale)
    return Extracted(own, cleaning, front_end, Features(**entry))


def calibrated(job: Job, extracted: Extracted) -> Extracted:
    """Add what the decoder needs to tell a broken channel, if it can run live."""
    front_end = extracted.front_end
    if not front_end.causal:
        return extracted
    return replace(
        extracted,
        calibration=calibrate_front_end(job.dataset, extracted.survey, front_end, extracted.features.x),
    )


def surveyed(job: Job) -> tuple[Job, Survey]:
    """Return the job with its mains frequency, and what can be used of its inputs."""
    dataset, is_table = job.dataset, job.settings.features.kind == "as_given"
    job.progress("Checking the signals", None)

    def compute() -> CacheEntry:
        found = survey(dataset, dataset.neural)
        return vars(found) | {"mains": find_mains(dataset, found)}

    entry = (NoCache() if is_table else job.cache).fetch(["survey"], compute)
    entry["stretches"] = [Stretch(*stretch) for stretch in entry["stretches"]]
    return replace(job, dataset=replace(dataset, line_freq=entry.pop("mains"))), Survey(**entry)


def cut_seconds(dataset: Dataset) -> float:
    """Return how long the trials are if they were cut beforehand, and else infinity."""
    lengths = [segment.n_samples for segment in dataset.segments]
    return float(np.median(lengths)) / dataset.sfreq if dataset.cut else np.inf


def suited_to_cuts(settings: FeatureSettings, dataset: Dataset) -> FeatureSettings:
    """Leave out the filters that cut trials are too short for, since they would remove the slow signal."""
    seconds, values = cut_seconds(dataset), settings.as_dict()
    least = {} if settings.kind == "rhythms" else _LEAST_PERIODS  # those lie far above any high-pass
    skipped: dict[str, Any] = {}
    for name in (name for name in least if values.get(name) and values[name] * seconds < least[name]):
        skipped[name] = None
        notice(
            f"features.{name}={values[name]:g} was skipped: trials of {seconds:.2g} s are too short for it."
        )
    return replace(settings, **skipped)


def _ica_options(values: dict[str, Any], seed: int) -> dict[str, Any]:
    """Return the arguments of `fit_ica`, or none where the front end has no ICA."""
    if values.get("ica"):  # where it is auto, the caller has found no other cleaning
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


def matched_test_set(test: Dataset, training: Dataset, settings: Settings) -> Dataset:
    """Give the test set the training set's names and units.

    Targets are matched by name, unless `test.targets` lists them one by one: then its order counts.
    """
    listed = [name.casefold() for name in as_names(settings.test.get("targets"))]
    is_one_by_one = listed == [name.casefold() for name in test.targets]
    if is_one_by_one and len(listed) == len(training.targets) and test.targets != training.targets:
        pairs = list(zip(test.targets, training.targets, strict=True))
        renamed = listing(f"{own} as {theirs}" for own, theirs in pairs if own != theirs)
        notice(f"By the order of test.targets, the test recordings' targets are taken so: {renamed}.")
        test = replace(
            test,
            targets=training.targets,
            types=test.types | {theirs: test.types[own] for own, theirs in pairs},
            units=test.units | {theirs: test.units[own] for own, theirs in pairs},
        )
    return like_training(test, training)


def across_days(job: Job, extracted: Extracted) -> Extracted:
    """Add the test recordings' features, and with `adapt=running`, adapt both sides.

    Nothing on the training side depends on the test recordings.
    """
    frozen = with_test_features(job, extracted)
    if job.test is None and not job.adapts:
        return frozen
    frozen = replace(frozen, moved=_channels_that_moved(job, frozen))
    if not job.adapts:
        return frozen
    if extracted.front_end.adapts_windows:
        return replace(frozen, frozen=frozen) if job.settings.task.classifies else frozen

    job.progress("Following the features' drift", None)
    front_end, features = with_adaptation(job.dataset, extracted.front_end, extracted.features)
    adapted = replace(frozen, front_end=front_end, features=features, frozen=frozen)
    if job.test is None or frozen.test_features is None:
        return adapted
    if frozen.absent:
        # The stage deals with lost channels itself, as it will live, so it must not get the stand-ins.
        return with_test_features(job, adapted)
    return replace(adapted, test_features=adapt_features(job.test, front_end, frozen.test_features))


def with_test_features(job: Job, extracted: Extracted) -> Extracted:
    if job.test is None:
        return extracted
    front_end = extracted.front_end
    levels = None if front_end.adapts_windows else extracted.features.x.mean(0)
    progress = partial(job.progress, "Computing the test features")
    scale = extracted.survey.scale.tolist()
    later = extract_later(
        job.test, front_end, scale, levels, calibration=extracted.calibration, progress=progress
    )
    return replace(extracted, test_features=later.features, absent=later.absent)


def _channels_that_moved(job: Job, frozen: Extracted) -> list[ChannelDrift]:
    """Compare test files with training data, else later files with the first, else end with start."""
    if job.test is not None and frozen.test_features is not None:
        reference, others = frozen.features.x, _by_file(job.test, frozen.test_features)
    else:
        others = _by_file(job.dataset, frozen.features)
        first = next(iter(others))
        reference = others.pop(first)
        if not others:
            third = max(len(reference) // 3, 1)
            reference, others = reference[:third], {first: reference[-third:]}
    return most_moved(reference, others, frozen.front_end.feature_channels)


def _by_file(dataset: Dataset, features: Features) -> dict[str, Tensor]:
    return {origin.file: features.x[rows] for origin, rows in rows_by_recording(dataset, features).items()}
