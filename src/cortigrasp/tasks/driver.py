"""What every study does, whatever its task: hold data out, rerun without adaptation, judge and describe."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple, cast

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.chain.chain import Chain
from cortigrasp.data.dataset import Dataset
from cortigrasp.errors import CortigraspError, collecting_notices, notice
from cortigrasp.evaluation.splitters import group_names
from cortigrasp.features.artefacts import SOURCES
from cortigrasp.features.extract import Survey
from cortigrasp.progress import Progress
from cortigrasp.solvers.devices import in_less_memory_if_needed, skipped_if_out_of_memory
from cortigrasp.tasks.classification import ClassificationTask
from cortigrasp.tasks.continuous import ContinuousTask
from cortigrasp.tasks.features import (
    Extracted,
    across_days,
    calibrated,
    extract_features,
    matched_test_set,
    suited_to_cuts,
    surveyed,
)
from cortigrasp.tasks.findings import Findings, InputSummary, Scores, Verdict, over_outputs
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.movements import MovementTask
from cortigrasp.tasks.onset import OnsetTask
from cortigrasp.tasks.sources import (
    Cleaned,
    Cleaner,
    among,
    cap_of,
    choose_cleaning,
    cleaning_of_cap,
    find_cleaner,
    with_sources,
)
from cortigrasp.tasks.start import as_saved, recipe_of, start_features
from cortigrasp.tasks.task import Course, Fit, Lessons, Task, Tested

TASKS: dict[str, type[Task[Any, Any, Any]]] = {
    "continuous": ContinuousTask,
    "classification": ClassificationTask,
    "movements": MovementTask,
    "onset": OnsetTask,
}
_CONTROL_FOLDS = 5
_MOST_PARTS, _LEAST_A_PART = 10, 15  # of the score over use, and their trials
_MOST_HALVINGS = 5  # of the training data, in a learning curve


class HeldOut(NamedTuple):
    """What is `tested` is the test set by the `fit` on all training data, or with none, the `folds`.

    Where the decoder has learnt in use, `unsupervised` is the same test without that.
    """

    problem: Any
    tested: Tested
    folds: Tested | None
    fit: Fit | None
    unsupervised: Tested | None = None


def run_study(job: Job) -> Findings:
    """Find the targets or trials, compute the features, score held-out data, and fit the final decoder."""
    if job.test is not None and not job.only_scores:
        job = replace(job, test=matched_test_set(job.test, job.dataset, job.settings))
    # Folds and analyses deal with a lack of memory themselves. This is for all the work between them.
    with job.training.active():
        findings = in_less_memory_if_needed(lambda: _study(job))
    job.training.finish()
    return findings


def hold_out(
    task: Task[Any, Any, Any], extracted: Extracted, n_surrogates: int = 0, may_learn: bool = True
) -> HeldOut:
    """Score the task's decoder on data that it was not fitted on: the test set, or else each fold in turn."""
    problem, learns = task.pose(extracted), may_learn and task.job.learns
    if task.job.test is None:
        folds, fit, tested = None, None, task.cross_validate(problem, 0 if learns else n_surrogates)
    else:
        folds = task.cross_validate(problem, 0) if task.tunes_on_folds else None
        fit = _fit_on_all(task, problem, folds)
        tested = task.test(problem, fit, 0 if learns else n_surrogates)
    learnt = task.learn(problem, fit, tested, n_surrogates) if learns else tested
    return HeldOut(problem, learnt, folds if fit else learnt, fit, tested if learns else None)


def _study(job: Job) -> Findings:
    kind = TASKS[job.settings.task.kind]
    if (job.learns or job.start) and not kind.can_learn:
        raise CortigraspError(
            "start and adapt=supervised are for classes, onsets and continuous targets, and not for whole "
            "movements. Leave them out."
        )
    task = kind(job)
    job, found = surveyed(task.job)  # the task may have put a setting right
    settings, dataset = job.settings, job.dataset
    task.features = suited_to_cuts(task.features, dataset)
    task, cleaner, cleaned, extracted = (_prepared if job.is_fresh else _started)(task, job, found)
    job = task.job

    problem, tested, folds, fit, unsupervised = hold_out(task, extracted, settings.chance.surrogates)
    fit = fit or _fit_on_all(task, problem, folds)
    own = task.describe(problem, fit, tested, folds)
    verdict = tested.verdict
    if cleaner:
        verdict = _with_sources(task, cleaner, cleaned, verdict)
    chain = as_saved(fit.chain)
    recipe = recipe_of(job, chain, is_clean=cleaned.to_check is None)
    chain.facts = replace(chain.facts, outcome=verdict.outcome, recipe=recipe)

    others: dict[str, tuple[Any, Tested]] = {}
    if unsupervised:
        others["unsupervised" if chain.adapts else "frozen"] = problem, unsupervised
    if without := _without_adaptation(task, extracted):
        others["frozen"] = without
    for index, entry in enumerate(own.entries):
        entry |= {name: other.scores.of_output(index) for name, (_, other) in others.items()}
    frozen = others["frozen"][1].scores if "frozen" in others else None
    in_use = None
    if job.learns:
        in_use = _over_use(
            {name: task.course(*pair) for name, pair in {"supervised": (problem, tested), **others}.items()}
        )
    held_out_by = task.splitter.holds_out if job.test is None else "test file"
    held_out = _groups(held_out_by, tested.scores) if held_out_by else None
    curve = None
    if settings.analyses.learning_curve:
        with skipped_if_out_of_memory("The learning curve"), job.training.named("learning_curve"):
            curve = _learning_curve(task.lessons(problem, fit, tested), job.progress)
    place = own.metrics[task.metrics_key] if task.metrics_key else own.metrics
    place |= {
        key: entry
        for key, entry in (("held_out", held_out), ("learning_curve", curve), ("in_use", in_use))
        if entry
    }

    metrics = {
        **_verdict_metrics(verdict),
        "study": settings.study,
        "simulated": job.simulated,
        "protocol": settings.protocol,
        "causal": chain.causal,
        **_recordings(job, extracted),
        **own.metrics,
        "folds": _what_folds_tested(own.predictions, job.sides[-1].dataset, held_out),
        "samples_left_out": extracted.survey.left_out,
        "ica_removed": extracted.cleaning.removed if extracted.cleaning else None,
        "seed": settings.seed,
        "versions": job.versions,
    }
    if job.start:
        metrics["start"] = {"outcome": job.start.outcome, "updated": not job.only_scores}
    seconds = sum(segment.n_samples for segment in dataset.segments) / dataset.sfreq
    return Findings(
        settings=settings,
        chain=chain.cpu(),
        verdict=verdict,
        scores=tested.scores,
        frozen=frozen,
        unsupervised=others["unsupervised"][1].scores if "unsupervised" in others else None,
        in_use=in_use,
        held_out=held_out,
        learning_curve=curve,
        metrics=metrics,
        predictions=own.predictions,
        details=own.details,
        labels=own.labels,
        leaks=own.leaks,
        inputs=InputSummary(seconds, dataset.sfreq, dataset.types, dataset.positions),
        cleaning=extracted.cleaning,
        simulated=job.simulated,
        device=str(job.device),
        losses=[each for each in job.training.curves if len(each.fit) == 1],
    )


def _prepared(
    task: Task[Any, Any, Any], job: Job, found: Survey
) -> tuple[Task[Any, Any, Any], Cleaner | None, Cleaned, Extracted]:
    """Settle which electrodes the decoder has and how they are cleaned, and compute its features."""
    cap, features = cap_of(job, task.features, found), task.features
    if cap or (task.chooses_electrodes and isinstance(job.settings.channels, int)):
        job = replace(job, settings=replace(job.settings, channels="auto"))
    task, cleaner = task.on(job), find_cleaner(job, features, found)

    def extract(cap: Survey | None) -> tuple[Cleaned, Extracted]:
        cleaned = Cleaned(None, None)
        if cleaner:
            cleaned = cleaning_of_cap(cleaner, cap, features) if cap else choose_cleaning(cleaner, features)
        inputs = cap or (cleaner.everything if cleaner and cleaned.removal else found)
        return cleaned, extract_features(job, features, inputs, cleaned.removal)

    def wear(names: list[str]) -> Extracted:
        with collecting_notices(pass_on=False):
            return across_days(job, extract(among(found, names))[1])

    cleaned, extracted = extract(cap)
    if task.chooses_electrodes:
        if features.kind == "as_given":
            raise CortigraspError(
                "Electrodes are chosen among raw signals. For ready-made features, list them in channels."
            )
        if best := task.choose_electrodes(across_days(job, extracted), wear):
            # The verdict must not rest on electrodes that all the labels have chosen.
            judged_by = cleaner and cleaner.sites.role and cleaner.sites.brain(cleaner.found.channels)
            own, extracted = extract(among(found, best))
            cleaned = Cleaned(own.removal, judged_by or None)
    return task, cleaner, cleaned, across_days(job, calibrated(job, extracted))


def _started(
    task: Task[Any, Any, Any], job: Job, found: Survey
) -> tuple[Task[Any, Any, Any], Cleaner | None, Cleaned, Extracted]:
    """As `_prepared`, for a saved decoder. Its cleaning holds only where all its channels are there."""
    extracted, is_whole = start_features(job)
    fresh = replace(job, is_fresh=True, only_scores=False, test=None if job.only_scores else job.test)
    if job.only_scores:  # the controls have no other data to be fitted on
        fresh = replace(
            fresh,
            settings=replace(
                job.settings,
                data=job.settings.test_data,
                cv=replace(job.settings.cv, by="block", folds=_CONTROL_FOLDS),
            ),
        )
    cleaner, to_check = find_cleaner(fresh, task.features, found), None
    if (
        cleaner
        and cleaner.sites.role
        and not (is_whole and cast(Chain, job.start).facts.recipe.get("is_clean"))
    ):
        to_check = cleaner.sites.brain(found.channels)
    return task.on(job), cleaner, Cleaned(None, to_check), extracted


def _with_sources(task: Task[Any, Any, Any], cleaner: Cleaner, cleaned: Cleaned, verdict: Verdict) -> Verdict:
    if not task.job.is_fresh:  # a fresh linear decoder answers for the saved one, whose channels are fixed
        with collecting_notices(pass_on=False):
            task = type(task)(cleaner.job).as_control(cleaner.job)
    return with_sources(task, cleaner, cleaned, verdict, lambda *given: hold_out(*given).tested.verdict)


def _fit_on_all(task: Task[Any, Any, Any], problem: Any, folds: Tested | None) -> Fit:
    task.job.progress("Fitting on all data", None)
    with task.job.training.named("final"):
        return in_less_memory_if_needed(lambda: task.fit(problem, folds))


def _without_adaptation(task: Task[Any, Any, Any], extracted: Extracted) -> tuple[Any, Tested] | None:
    if extracted.frozen is None:
        return None
    with task.job.training.named("frozen"):
        found = hold_out(task, extracted.frozen, may_learn=False)
    return found.problem, found.tested


def _over_use(courses: Mapping[str, Course]) -> dict[str, Any]:
    """Return each one's score in a few equal stretches of use, which end `after` so many units."""
    own = courses["supervised"]
    n_parts = min(max(len(own.turns) // _LEAST_A_PART, 1), _MOST_PARTS)
    ends = np.unique(np.quantile(own.turns, np.arange(1, n_parts + 1) / n_parts, method="lower"))
    found: dict[str, Any] = {"unit": own.unit, "measure": own.measure, "after": (ends + 1) * own.step}
    for name, course in courses.items():
        part = np.searchsorted(ends, course.turns).clip(max=len(ends) - 1)
        found[name] = np.bincount(part, course.values, len(ends)) / np.bincount(
            part, minlength=len(ends)
        ).clip(1)
    return found


def _verdict_metrics(verdict: Verdict) -> dict[str, Any]:
    """`controls` and `cleaned` are in the measure of the headline, as means over the outputs."""
    controls = {source: verdict.controls.get(source) for source in SOURCES}
    return {
        "decoded": verdict.decoded,
        "outcome": verdict.outcome,
        "controls": {source: own.score if own else None for source, own in controls.items()},
        "cleaned": verdict.cleaned.score if verdict.cleaned else None,
    }


def _groups(by: str, scores: Scores) -> dict[str, Any]:
    """Return each held-out group's means over the outputs, and their spread."""
    columns = {name: over_outputs(values) for name, values in (scores.by_fold | scores.beside).items()}
    groups = {}
    for row, name in enumerate(scores.folds):
        groups[name] = {key: float(values[row]) for key, values in columns.items()}
    return {"by": by, "groups": groups} | {name: _spread(columns[name]) for name in scores.by_fold}


def _spread(values: Array) -> dict[str, float | None]:
    known = values[np.isfinite(values)]
    if not len(known):
        return dict.fromkeys(("mean", "sd", "min", "max"))
    sd = float(known.std(ddof=1)) if len(known) > 1 else None
    return {"mean": float(known.mean()), "sd": sd, "min": float(known.min()), "max": float(known.max())}


def _learning_curve(lessons: Lessons, progress: Progress) -> dict[str, Any]:
    """Score fits on half of the training data, a quarter and so on. Each `_folds` is (folds, amounts)."""
    halved = (0.5**halvings for halvings in range(_MOST_HALVINGS, 0, -1))
    shares = [*(share for share in halved if round(share * lessons.most) >= lessons.least), 1.0]
    if len(shares) == 1:
        notice("The learning curve has a single point: half of the training data would be too few.")
    points = []
    for share in shares:
        progress("Learning curve", share - shares[0])
        points.append(lessons.score(share))
    amounts, found = zip(*points, strict=True)
    curve: dict[str, Any] = {unit: [each[unit] for each in amounts] for unit in amounts[0]}
    for name in found[0].by_fold:
        curve[name] = [float(over_outputs(scores.overall[name])) for scores in found]
        curve[f"{name}_folds"] = np.stack([over_outputs(scores.by_fold[name]) for scores in found], axis=1)
    return curve


def _what_folds_tested(
    predictions: Mapping[str, Any], dataset: Dataset, held_out: dict[str, Any] | None
) -> list[dict[str, Any]]:
    """Return each fold's trials, or its span in seconds with the segments end to end, to pair two runs by."""
    starts = np.cumsum([0, *(segment.n_samples for segment in dataset.segments)]) / dataset.sfreq
    entries = []
    for number in np.unique(predictions["fold"]):
        rows = predictions["fold"] == number
        entry: dict[str, Any] = {"name": list(held_out["groups"])[number - 1]} if held_out else {}
        if "segment" in predictions:
            time = starts[predictions["segment"][rows] - 1] + predictions["time"][rows]
            entries.append(entry | {"start": float(time.min()), "stop": float(time.max())})
        else:
            entries.append(entry | {"trials": np.unique(predictions["trial"][rows]).tolist()})
    return entries


def _recordings(job: Job, extracted: Extracted) -> dict[str, Any]:
    """Return the metrics that say what the scores are of, and how the recordings differed."""
    origins = [segment.origin for segment in job.dataset.segments]
    levels = ("file", "session", "subject")
    metrics: dict[str, Any] = {
        "tested_on": "folds" if job.test is None else "test set",
        "recordings": {f"{level}s": len(set(group_names(origins, level)) - {None}) for level in levels},
    }
    for level in levels[1:]:
        if names := [name for name in dict.fromkeys(getattr(origin, level) for origin in origins) if name]:
            metrics[f"{level}s"] = names
    if extracted.moved:
        metrics["moved_channels"] = [asdict(drift) for drift in extracted.moved]
    if extracted.absent:
        metrics["absent_channels"] = extracted.absent
    return metrics
