"""Whether it is the brain: what an EEG decoder is given, and what the eyes, muscles and cue would give.

The eyes may well do better than a decoder that truly reads the brain. So the verdict does not ask whether
they are beaten, but whether anything is decoded once they are removed.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.dataset import Dataset
from cortigrasp.errors import CortigraspError, collecting_notices
from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.features.artefacts import (
    SOURCES,
    Removal,
    Sites,
    Source,
    auxiliary_role,
    band_covariances,
    find_sites,
    fit_removal,
)
from cortigrasp.features.extract import Survey, some_pieces, survey
from cortigrasp.features.rhythms import PotentialsFrontEnd
from cortigrasp.features.scalp import SETS, electrode
from cortigrasp.settings.groups import AnalysisSettings, SelectionSettings
from cortigrasp.settings.kinds import BandPowerSettings, FeatureSettings, RhythmSettings, TimeDomainSettings
from cortigrasp.settings.schema import as_names
from cortigrasp.tasks.channels import match_names
from cortigrasp.tasks.features import (
    Extracted,
    across_days,
    cut_seconds,
    extract_features,
    with_test_features,
)
from cortigrasp.tasks.findings import Headline, Verdict
from cortigrasp.tasks.job import CacheEntry, Job
from cortigrasp.tasks.task import Task

_INTRACRANIAL = ("ecog", "seeg", "dbs")
_HIGHEST_EEG = 100.0  # Hz; unnamed channels that are decoded from higher bands are taken for ECoG
_SHORTEST_CUED = 1.0  # seconds; a shorter cut cannot hold a cue and the movement that follows it
_CUE_SECONDS = 1.0  # in which the response to a cue shows
_MU = [7.0, 13.0]  # Hz
_ABOVE_THE_BRAIN = 35.0  # Hz, in scalp EEG
_NEARLY = 0.75  # of a decoder's lead over its baseline
_CONTROL_SURROGATES = 100
_CONTROL_SECONDS = 0.2  # of the windows that a control's features come from
# No removal is perfect. Where a source tells more than the decoder, a little of it could pass for the brain.
_LEVEL_BESIDE_A_SOURCE = 0.01

# Scores a task on features, beside so many surrogates.
HoldOut = Callable[[Task[Any, Any, Any], Extracted, int], Verdict]


@dataclass(frozen=True)
class Cleaner:
    """Knows where a data set's channels lie, and cleans any of them.

    `found` is the survey of the inputs, and `others` that of the EOG and EMG, which are no inputs. With
    `eyes_are_fast`, the electrodes by the eyes are regressed out by their rhythms, and not their potentials.
    """

    job: Job
    sites: Sites
    found: Survey
    others: dict[str, float]
    eyes_are_fast: bool = False

    @cached_property
    def everything(self) -> Survey:
        found = self.found
        scale = np.r_[found.scale, list(self.others.values())]
        return replace(found, channels=[*found.channels, *self.others], scale=scale)

    def removal(self, outputs: Sequence[str], sources: Sequence[Source] = SOURCES) -> Removal | None:
        covariances = dict(self._covariances)
        if self.eyes_are_fast and covariances:
            covariances["eyes"] = covariances["cue"] + covariances["muscles"]
        return fit_removal(covariances, self.everything.channels, self.sites, outputs, sources)

    @cached_property
    def _covariances(self) -> Mapping[Any, Array]:
        dataset, found = self.job.dataset, self.everything

        def compute() -> CacheEntry:
            pieces = some_pieces(dataset, found.stretches, found.channels)
            return {str(source): own for source, own in band_covariances(pieces, dataset.sfreq).items()}

        return self.job.cache.fetch(["covariances", found.channels], compute)


class Cleaned(NamedTuple):
    """What is done to the decoder's channels.

    Unless they are clean of all sources, `to_check` has those of them that the verdict can rest on.
    """

    removal: Removal | None
    to_check: list[str] | None


def is_eeg(dataset: Dataset, settings: FeatureSettings, sites: Sites) -> bool:
    if any(dataset.types.get(name) in _INTRACRANIAL for name in dataset.neural):
        return False
    if isinstance(settings, BandPowerSettings):
        return bool(sites.direction) or all(band[-1] <= _HIGHEST_EEG for band in settings.bands)
    return bool(sites.direction) or settings.kind != "as_given"


def find_cleaner(job: Job, settings: FeatureSettings, found: Survey) -> Cleaner | None:
    """Return the cleaner of scalp EEG, or None for any other signal."""
    dataset = job.dataset
    types = {name: dataset.types.get(name, "") for name in found.channels}
    others = [name for name, kind in dataset.types.items() if auxiliary_role(name, kind)]
    others = [name for name in others if name not in (*dataset.neural, *dataset.targets)]
    scales = _usable(dataset, others, found) if settings.kind != "as_given" else {}
    sites = find_sites(types | {name: dataset.types[name] for name in scales}, dataset.positions)
    if not is_eeg(dataset, settings, sites):
        return None
    # Ready-made features of an electrode do not mix as its voltages do.
    return Cleaner(job, Sites({}, {}) if settings.kind == "as_given" else sites, found, scales)


def cap_of(job: Job, settings: FeatureSettings, found: Survey) -> Survey | None:
    """Return the survey of the electrodes that `channels` names, if the decoder is to know of no others."""
    run = job.settings
    if (
        run.published
        or settings.kind == "as_given"
        or isinstance(run.channels, int)
        or run.channels in ("auto", "all")
    ):
        return None
    asked = match_names(as_names(run.channels), found.channels, "channels", SETS)
    for name, members in (run.analyses.groups or {}).items():
        asked += match_names(as_names(members), found.channels, f"analyses.groups.{name}", SETS)
    return among(found, asked)


def among(found: Survey, names: Sequence[str]) -> Survey:
    worn = [place for place, name in enumerate(found.channels) if name in names]
    return replace(found, channels=[found.channels[place] for place in worn], scale=found.scale[worn])


def cleaning_of_cap(whole: Cleaner, cap: Survey, settings: FeatureSettings) -> Cleaned:
    """Clean a cap by its own electrodes alone. The verdict has the whole recording to judge it by."""
    dataset = whole.job.dataset
    sites = find_sites({name: dataset.types.get(name, "") for name in cap.channels}, dataset.positions)
    sites = sites if sites.role else whole.sites.among(cap.channels)
    cleaned = choose_cleaning(Cleaner(whole.job, sites, cap, {}), settings)
    if not whole.sites.role or whole.everything.channels == cap.channels:
        return cleaned
    return Cleaned(cleaned.removal, whole.sites.brain(whole.sites.inner(cap.channels)))


def choose_cleaning(cleaner: Cleaner, settings: FeatureSettings) -> Cleaned:
    """Clean the decoder's channels, unless the sources' own or a paper's method were asked for."""
    run, sites, channels = cleaner.job.settings, cleaner.sites, cleaner.found.channels
    is_automatic = run.channels == "auto" or isinstance(run.channels, int)
    asked = [] if is_automatic else match_names(as_names(run.channels), channels, "channels", SETS)
    for name, members in (run.analyses.groups or {}).items():
        asked += match_names(as_names(members), channels, f"analyses.groups.{name}", SETS)
    wanted = {*asked, *(sites.brain(channels) if is_automatic else ())}
    outputs = [name for name in channels if name in wanted]
    inner, values = sites.inner(outputs), settings.as_dict()
    has_own_ica = values.get("ica") is True or values.get("ica_exclude") is not None
    if not inner or inner != outputs or run.artefacts == "keep" or run.published or has_own_ica:
        to_check = sites.brain(inner)
        is_as_clean_as_can_be = to_check == (channels if is_automatic else outputs) and not cleaner.removal(
            to_check
        )
        return Cleaned(None, None if is_as_clean_as_can_be else to_check)
    sees_muscles = not isinstance(settings, TimeDomainSettings) or (settings.lowpass or np.inf) > 20
    if is_automatic and cut_seconds(cleaner.job.dataset) < _SHORTEST_CUED and not sees_muscles:
        scalp = [name for name in channels if name in sites.direction or name not in sites.role]
        without_eyes = [name for name in scalp if sites.role.get(name) != "eyes"]
        if without_eyes != outputs:
            return Cleaned(cleaner.removal(without_eyes, ["eyes"]), outputs)
    return Cleaned(cleaner.removal(outputs), None)


def with_sources(
    task: Task[Any, Any, Any], cleaner: Cleaner, cleaned: Cleaned, verdict: Verdict, hold_out: HoldOut
) -> Verdict:
    """Score the three controls, and let the verdict rest on what is decoded without them."""
    controls = {source: _control(task, cleaner, source, hold_out) for source in SOURCES}
    clean: Verdict | None = verdict
    if cleaned.to_check is not None:
        clean = None
        if cleaned.to_check and verdict.decoded:
            clean = _once_cleaned(task, cleaner, cleaned.to_check, hold_out)
    headlines = {}
    for name, headline in verdict.headlines.items():
        own = {source: found.headlines.get(name) if found else None for source, found in controls.items()}
        headlines[name] = _judged(headline, clean.headlines.get(name) if clean else None, own)
    channels = cleaned.to_check or (cleaned.removal.outputs if cleaned.removal else cleaner.found.channels)

    def check_again(source: Source, control: Verdict | None, own: Cleaner, features: FeatureSettings) -> None:
        """Where the control rivals the decoder, something must be decoded in this other way too."""
        decoded = [name for name, headline in headlines.items() if headline.outcome == "decoded"]
        if rivalled := [name for name in decoded if _is_rivalled(headlines[name], control, name)]:
            again = _once_cleaned(task.as_control(task.job), own, channels, hold_out, features)
            for name in rivalled:
                if again is None or again.headlines[name].outcome != "decoded":
                    headlines[name], controls[source] = replace(headlines[name], source=source), control

    if low := _below_muscles(task.features):
        # A muscle that no electrode lies over cannot be regressed out, but it has little power down there.
        check_again("muscles", controls["muscles"], cleaner, low)
        if Verdict(headlines).decoded:  # the lids and the brow have fast signals, with fields of their own
            brow = _control(task, cleaner, "eyes", hold_out, _control_features(task, "muscles", _MU[0]))
            check_again("eyes", brow, replace(cleaner, eyes_are_fast=True), task.features)
    return Verdict(headlines, controls, None if clean is verdict else clean)


def _is_rivalled(own: Headline, control: Verdict | None, name: str) -> bool:
    theirs = control.headlines.get(name) if control else None
    if theirs is None or not _tells(theirs):
        return False
    return theirs.score - theirs.baseline >= _NEARLY * (own.score - own.baseline)


def _tells(control: Headline) -> bool:
    """With few surrogates, beating them all must be enough, or no source could ever be named."""
    level = max(LEVEL / len(SOURCES), 1 / (1 + control.n_surrogates))
    return control.p is not None and control.p <= level and control.score > control.baseline


def _below_muscles(settings: FeatureSettings) -> FeatureSettings | None:
    """Return the features without what lies above the mu rhythm, or None if they have nothing there."""
    if isinstance(settings, RhythmSettings):
        return replace(settings, bands=[_MU], spatial="tangent")
    if isinstance(settings, BandPowerSettings) and any(high > _MU[1] for _, high in settings.bands):
        return replace(settings, bands=[_MU])
    return None


def _judged(own: Headline, clean: Headline | None, controls: Mapping[Source, Headline | None]) -> Headline:
    telling = {source: control.score for source, control in controls.items() if control and _tells(control)}
    strongest = max(telling, key=telling.__getitem__, default=None)
    if own.outcome != "decoded":
        has_failed = own.outcome in ("not above chance", "not above baseline", "correlated only")
        return replace(own, source=strongest) if has_failed else own
    if clean is None or clean.outcome != "decoded":
        return replace(own, source=strongest or "unknown source")
    level = max(_LEVEL_BESIDE_A_SOURCE, 1 / (1 + clean.n_surrogates))
    if strongest and telling[strongest] > clean.score and cast(float, clean.p) > level:
        return replace(own, source=strongest)
    return own


def _once_cleaned(
    task: Task[Any, Any, Any],
    cleaner: Cleaner,
    channels: list[str],
    hold_out: HoldOut,
    features: FeatureSettings | None = None,
) -> Verdict | None:
    """Score the same decoder on cleaned channels."""
    settings = task.settings
    analyses = replace(settings.analyses, groups=None)
    job = replace(task.job, settings=replace(settings, channels="auto", analyses=analyses))
    job.progress("Scoring without eyes, muscles and cue", None)
    with job.training.named("cleaned"), _quietly():
        removal = cleaner.removal(channels)
        extracted = extract_features(
            job, features or task.features, cleaner.everything if removal else cleaner.found, removal
        )
        return hold_out(task.on(job), across_days(job, extracted), settings.chance.surrogates)
    return None


def _control(
    task: Task[Any, Any, Any],
    cleaner: Cleaner,
    source: Source,
    hold_out: HoldOut,
    features: FeatureSettings | None = None,
) -> Verdict | None:
    """Score a linear decoder on what shows the source, or return None where nothing does."""
    found, settings = cleaner.everything, task.settings
    channels = [name for name in found.channels if cleaner.sites.role.get(name) == source]
    lowest = 20.0
    if source == "muscles" and not channels:  # the outermost electrodes then, above the brain's own rhythms
        channels = [name for name in cleaner.sites.direction if electrode(name).endswith(("5", "6"))]
        lowest = _ABOVE_THE_BRAIN
    features = features or _control_features(task, source, lowest)
    if not channels or features is None:
        return None
    task.job.progress(f"Scoring the {source} alone", None)
    plain = replace(
        settings,
        channels="auto",
        adapt="supervised" if task.job.learns else "none",
        analyses=AnalysisSettings(),
        selection=SelectionSettings(),
        chance=replace(settings.chance, methods=as_names(settings.chance.methods)[:1]),
    )
    is_long = cut_seconds(task.job.dataset) >= 2 * _CUE_SECONDS
    if source == "cue" and is_long and settings.task.as_dict().get("decision", []) in ("auto", None):
        early: dict[str, Any] = {"decision": [0.0, _CUE_SECONDS]}
        plain = replace(plain, task=replace(plain.task, **early))
    control = task.as_control(replace(task.job, settings=plain, store=None))
    scale = found.scale[[found.channels.index(name) for name in channels]]
    with control.job.training.named(source), _quietly():
        extracted = extract_features(control.job, features, replace(found, channels=channels, scale=scale))
        if settings.task.classifies and not extracted.front_end.adapts_windows:
            front_end = PotentialsFrontEnd(list(extracted.front_end.stages), **extracted.front_end.settings())
            extracted = replace(extracted, front_end=front_end.to(task.job.device))
        count = min(settings.chance.surrogates, _CONTROL_SURROGATES)
        return hold_out(control, with_test_features(control.job, extracted), count)
    return None


def _control_features(task: Task[Any, Any, Any], source: Source, lowest: float) -> FeatureSettings | None:
    """The eyes show in slow potentials, muscles above `lowest` Hz, and a cue in slow potentials and alpha."""
    dataset, kind = task.job.dataset, task.settings.task.kind
    top = min(_HIGHEST_EEG, 0.49 * dataset.sfreq)
    if source == "muscles" and top < lowest + 10:
        return None
    if source == "muscles" and task.settings.task.classifies:
        return RhythmSettings(bands=[[lowest, top]], lowpass=top, notch="auto")
    if kind == "movements":  # which takes the power of a signal itself
        low, high = {"eyes": (0.1, 4.0), "muscles": (lowest, top), "cue": (1.0, 13.0)}[source]
        return TimeDomainSettings(
            highpass=low, lowpass=high, notch="auto", ica=False, drop=[], rate=None, differentiate=False
        )
    window = max(min(_CONTROL_SECONDS, cut_seconds(dataset) / 6), 8 / dataset.sfreq)
    has_alpha = window >= _CONTROL_SECONDS and top > 14
    bands = {"eyes": [], "muscles": [[lowest, top]], "cue": [[7.0, 14.0]] if has_alpha else []}[source]
    return BandPowerSettings(
        bands=bands,
        lmp=source != "muscles",
        window=window,
        step=window / 2,
        average_reference=False,
        highpass=None if dataset.cut else 0.1,
        history=3.2 if kind == "onset" else None,
    )


@contextmanager
def _quietly() -> Iterator[None]:
    """The run itself has told of its data. Where they are too few for a further score, there is none."""
    with collecting_notices(pass_on=False), suppress(CortigraspError):
        yield


def _usable(dataset: Dataset, names: list[str], inputs: Survey) -> dict[str, float]:
    """Return the scale of each of these channels that is alive, and known wherever the inputs are."""
    scales = {}
    for name in names:
        with _quietly():
            found = survey(dataset, [name], quiet=True)
            if found.left_out["nan"] <= inputs.left_out["nan"] and found.scale[0] > 0:
                scales[name] = float(found.scale[0])
    return scales
