"""The task of decoding each trial's whole movement from windows of EEG power."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.chain.chain import Chain
from cortigrasp.decoders import Regressor, WienerFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.movements import (
    MovementFolds,
    MovementModel,
    MovementScores,
    cross_validate_movements,
    fit_weights,
    with_fewer_trials,
)
from cortigrasp.evaluation.splitters import Unit, fold_numbers, groups_of
from cortigrasp.features.extract import Features
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.targets import Synergies, fit_synergies
from cortigrasp.features.trials import Trial, tell_dropped
from cortigrasp.settings.kinds import MovementSettings
from cortigrasp.solvers.scores import fold_median, scores
from cortigrasp.solvers.split import Split
from cortigrasp.stages import Lags, MeanPower
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.findings import Scores
from cortigrasp.tasks.job import Job, Side
from cortigrasp.tasks.targets import (
    Targets,
    TargetTreatment,
    judge_targets,
    median_scores,
    mix_up_metrics,
    prepare_targets,
    target_entries,
)
from cortigrasp.tasks.task import Description, Fit, Lessons, Task, Tested
from cortigrasp.tasks.trials import (
    chosen_features,
    find_trials,
    lagged_scaler,
    onsets,
    refuse_steered_targets,
    span_of,
    windows,
)
from cortigrasp.training.lightning import FoldJob


@dataclass(frozen=True)
class RecordedMovements:
    """The training or the test recordings, with their targets and trials."""

    side: Side
    targets: Targets
    trials: list[Trial]


@dataclass(frozen=True)
class UsableMovements:
    """`power` is (trials, windows, channels), from `stage`, and `movements` is (trials, time, joints)."""

    stage: MeanPower
    power: Tensor
    movements: Array
    units: list[Unit]
    dropped: Counter[str]

    @property
    def labels(self) -> list[str]:
        return [unit.label or "" for unit in self.units]


def power_stage(task: MovementSettings, front_end: FrontEnd) -> MeanPower:
    """Return the stage that takes the front end's output to windows of power."""
    if any(stage.clock() for stage in front_end.stages):
        raise CortigraspError(
            "Power windows are taken at the recording's own rate. Use features=broadband with "
            "features.rate=null."
        )
    window, step, _ = _in_samples(task, front_end.sfreq)
    return MeanPower(window, step, len(front_end.feature_channels)).to(front_end.anchor.device)


def usable_movements(stage: MeanPower, recorded: RecordedMovements, features: Features) -> UsableMovements:
    """Return the trials that have clean features and known targets from their onset on."""
    dataset, settings, is_test = recorded.side
    task = cast(MovementSettings, settings.task)
    sfreq = dataset.sfreq
    length = _in_samples(task, sfreq)[2]
    segments, starts = onsets(dataset, settings, recorded.trials)
    ends = features.unbroken(segments, np.round(starts * sfreq) + length - 1, length)
    grid = np.arange(round(task.duration * task.rate)) / task.rate
    movements = np.array(
        [
            _read_at(recorded.targets.values[segment], (start + grid) * sfreq)
            for segment, start in zip(segments, starts, strict=True)
        ]
    )
    usable = (ends >= 0) & np.isfinite(movements).all(axis=(1, 2))
    dropped = +Counter({f"lacking {task.duration:g} s of clean data from the onset": int((~usable).sum())})
    tell_dropped(dropped, int(usable.sum()), "Shorten task.duration, or check the events' times.")

    cuts = windows(features.x, torch.as_tensor(ends[usable], device=features.x.device), length)
    power = torch.stack([stage(cut, stage.initial_state, 0)[0] for cut in cuts])
    kept = [recorded.trials[index] for index in np.flatnonzero(usable)]
    spans = [
        span_of(dataset.segments, *pair, length)
        for pair in zip(segments[usable], starts[usable] * sfreq, strict=True)
    ]
    units = [
        Unit(dataset.segments[trial.segment].origin, trial.label, is_test, span)
        for trial, span in zip(kept, spans, strict=True)
    ]
    return UsableMovements(stage, power, movements[usable], units, dropped)


def _in_samples(task: MovementSettings, sfreq: float) -> tuple[int, int, int]:
    """Return the window, its step, and the length that a trial's windows cover."""
    window, step, length = (round(seconds * sfreq) for seconds in (task.window, task.step, task.duration))
    if not (window <= length and window and step):
        raise CortigraspError(
            "task.window must fit in task.duration, and it and task.step must be a sample or longer."
        )
    return window, step, window + round((length - window) / step - 0.4) * step


def _read_at(values: Array, places: Array) -> Array:
    """Interpolate (samples, joints) at fractional samples; all is NaN if any lies outside."""
    near = slice(max(int(places[0]), 0), int(places[-1]) + 2)
    known = np.arange(len(values))[near]
    if not len(known) or places[0] < -1 or places[-1] > len(values):
        return np.full((len(places), values.shape[1]), np.nan)
    return np.array([np.interp(places, known, joint) for joint in values[near].T]).T


@dataclass(frozen=True)
class MovementDetails:
    """Movements are (trials, time, joints); `reconstructed` and `decoded` are held out.

    The rest comes from all trials. `correlation` is (synergies, windows, channels), of each synergy's weight
    with each window's power, and `weight_norms` is (synergies, channels).
    """

    joints: list[str]
    labels: list[str]
    rate: float
    recorded: Array
    reconstructed: Array
    decoded: Array
    synergies: Synergies
    channels: list[str]
    correlation: Array
    weight_norms: Array
    treatment: TargetTreatment

    @property
    def time(self) -> Array:
        return np.arange(self.recorded.shape[1]) / self.rate


@dataclass(frozen=True)
class MovementProblem:
    """The first `n_training` of the `trials` are those of `data.path`. `chosen` are the features in use."""

    extracted: Extracted
    chosen: list[int]
    trials: UsableMovements
    n_training: int
    folds: MovementFolds
    model: MovementModel


@dataclass(frozen=True)
class MovementFit(Fit):
    """`correlation` is (synergies, windows * channels), of each synergy's weight with each power."""

    synergies: Synergies
    correlation: Tensor


@dataclass(frozen=True)
class TestedMovements(Tested):
    """`trials` are the places of the tested ones, and `fold` has each one's fold."""

    result: MovementScores
    entries: dict[str, dict[str, Any]]
    trials: Indices
    fold: Indices


class MovementTask(Task[MovementProblem, MovementFit, TestedMovements]):
    can_learn = False
    pooled = "dealt"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.task = cast(MovementSettings, self.settings.task)
        if not (isinstance(job.decoder, Regressor) and job.decoder.is_closed_form):
            raise CortigraspError(
                f"{type(job.decoder).__name__} cannot decode synergy weights. Use decoder=wiener or cascade."
            )
        synergies = self.settings.targets.synergies
        if not synergies or synergies == "hand":
            raise CortigraspError(
                "Whole movements are decoded through synergies. Set targets.synergies to a count, or a share "
                "such as 0.8."
            )
        self.n_synergies = synergies
        self.decoder = clone(job.decoder).set_params(n_lags=1)  # the windows are the lags
        self.decoder.check_settings()
        refuse_steered_targets(job.sides)
        self.recorded = [
            RecordedMovements(
                side,
                prepare_targets(side.dataset, side.settings.targets),
                find_trials(side.dataset, side.settings, required=True) or [],
            )
            for side in job.sides
        ]
        self.joints = self.recorded[0].targets.names

    def pose(self, extracted: Extracted) -> MovementProblem:
        chosen, stage = (
            chosen_features(self.job, extracted.front_end),
            power_stage(self.task, extracted.front_end),
        )
        sides = [usable_movements(stage, *pair) for pair in zip(self.recorded, extracted.sides, strict=True)]
        trials = replace(
            sides[0],
            power=torch.cat([side.power for side in sides]),
            movements=np.concatenate([side.movements for side in sides]),
            units=[unit for side in sides for unit in side.units],
        )
        model = MovementModel(
            self.decoder,
            trials.power[:, :, chosen].flatten(1),
            trials.movements,
            self.n_synergies,
            self.task.centre,
            fit_on_all=self.settings.published,
            validate_by=self.splitter.holds_out,
        )
        folds = MovementFolds(trials.units, self.splitter_of(trials.units))
        return MovementProblem(extracted, chosen, trials, len(sides[0].units), folds, model)

    def cross_validate(self, problem: MovementProblem, n_surrogates: int) -> TestedMovements:
        settings, folds = self.settings, problem.folds
        self.job.progress("Fitting the folds", None)
        options: dict[str, Any] = {
            "published": settings.published,
            "n_surrogates": n_surrogates,
            "seed": settings.seed,
        }
        work = partial(cross_validate_movements, problem.model, folds, **options)
        (result,) = self.job.training.run_folds([FoldJob("folds", work, self._logged)])

        fold_of = fold_numbers(folds.partitions, len(folds.units))
        tested = np.flatnonzero(fold_of >= 0)
        truth = result.reconstructed if settings.published else problem.trials.movements
        pair = [torch.from_numpy(each[tested]).flatten(0, 1) for each in (result.decoded, truth)]
        r, fvaf = scores(pair[0], pair[1])
        own, baseline = _by_protocol(result)[settings.protocol]
        chances = [result.chance] if result.chance else []
        entries = target_entries(self.joints, own, baseline, (r.numpy(), fvaf.numpy()), chances)
        held_out, verdict = judge_targets(entries, [each.name for each in folds.partitions], own, baseline)
        return TestedMovements(held_out, verdict, result, entries, tested, fold_of[tested])

    def fit(self, problem: MovementProblem, folds: TestedMovements | None) -> MovementFit:
        trials, extracted, count = problem.trials, problem.extracted, problem.n_training
        _, n_windows, n_channels = trials.power.shape
        x, movements = problem.model.x[:count], trials.movements[:count]
        synergies = fit_synergies(movements, self.n_synergies, centre=self.task.centre)
        weights = torch.as_tensor(synergies.transform(movements), device=x.device)
        scaler = lagged_scaler(x, problem.chosen, n_channels)
        scaled = (x - scaler.centre) * scaler.gain
        blocks = problem.folds.inner_blocks(list(range(count)), problem.model.validate_by)
        final = fit_weights(self.decoder, Split.of(scaled, weights, blocks, 1))
        names = [f"synergy_{number + 1}" for number in range(weights.shape[1])]
        extended = extracted.front_end.followed_by([trials.stage, Lags(n_windows, n_channels)], n_windows)
        chain = Chain(extended, scaler, final, self.facts(extracted, names, [""] * len(names), weights))
        correlation = scaled.T @ (weights - weights.mean(0)) / (count * weights.std(0, correction=0))
        return MovementFit(chain, synergies, correlation.T)

    def test(self, problem: MovementProblem, fit: MovementFit, n_surrogates: int) -> TestedMovements:
        """Each test file's fold repeats the saved fit, which no protocol lets the test trials into."""
        model = replace(problem.model, fit_on_all=False)
        return self.cross_validate(replace(problem, model=model), n_surrogates)

    def lessons(self, problem: MovementProblem, fit: MovementFit, tested: TestedMovements) -> Lessons:
        most, least, score_trials = with_fewer_trials(problem.model, problem.folds, self.settings.seed)

        def score(share: float) -> tuple[dict[str, float], Scores]:
            r, fvaf = score_trials(round(share * most))
            return {"trials": round(share * most)}, median_scores(self.joints, [], (r, fvaf))

        return Lessons(most, least, score)

    def describe(
        self,
        problem: MovementProblem,
        fit: MovementFit,
        tested: TestedMovements,
        folds: TestedMovements | None,
    ) -> Description:
        trials, result, entries, n_chosen = problem.trials, tested.result, tested.entries, len(problem.chosen)
        weights = fit.chain.decoder.coef_
        details = MovementDetails(
            joints=self.joints,
            labels=np.array(trials.labels)[tested.trials].tolist(),
            rate=self.task.rate,
            recorded=trials.movements[tested.trials],
            reconstructed=result.reconstructed[tested.trials],
            decoded=result.decoded[tested.trials],
            synergies=fit.synergies,
            channels=[problem.extracted.front_end.feature_channels[index] for index in problem.chosen],
            correlation=fit.correlation.unflatten(1, (-1, n_chosen)).cpu().numpy(),
            weight_norms=np.linalg.norm(weights.reshape(len(weights), -1, n_chosen), axis=1),
            treatment=self.recorded[0].targets.treatment,
        )
        for protocol, (own, baseline) in _by_protocol(result).items():
            medians = zip(fold_median(own[0]), fold_median(baseline[0]), strict=True)
            for entry, (own_r, baseline_r) in zip(entries.values(), medians, strict=True):
                entry[protocol] = {"r": own_r, "baseline_r": baseline_r}
        variance = fit.synergies.variance[:20]
        metrics: dict[str, Any] = {
            "targets": entries,
            "synergies": {"count": len(weights), "count_folds": result.n_synergies, "variance": variance},
            "n_trials": problem.n_training,
            "trials_dropped": dict(trials.dropped),
        }
        named = problem.folds.splitter.holds_out is not None
        if named:
            files = {}
            for file, places in groups_of(trials.units, "file", tested.trials.tolist()).items():
                files[file] = np.concatenate(result.decoded[places]), np.concatenate(trials.movements[places])
            metrics["mix_ups"] = mix_up_metrics(files, self.joints)
        predictions = _predictions(details, tested.fold, tested.scores.folds if named else None)
        leaks = ["scaling", "synergies"] if self.settings.published and folds else []
        labels = trials.labels[: problem.n_training]
        return Description(metrics, list(entries.values()), predictions, details, labels, leaks)

    def as_control(self, job: Job) -> Self:
        control = self.on(job)
        control.decoder = WienerFilter(1)
        return control

    def _logged(self, result: MovementScores) -> list[dict[str, float]]:
        r, fvaf = result.published if self.settings.published else result.strict
        return [
            {
                f"fold/{score}/{joint}": float(values[fold, index])
                for score, values in (("r", r), ("fvaf", fvaf))
                for index, joint in enumerate(self.joints)
            }
            for fold in range(len(r))
        ]


def _by_protocol(result: MovementScores) -> dict[str, tuple[tuple[Array, Array], tuple[Array, Array]]]:
    return {
        "strict": (result.strict, result.strict_baseline),
        "published": (result.published, result.published_baseline),
    }


def _predictions(details: MovementDetails, fold_of: Indices, held_out: list[str] | None) -> dict[str, Any]:
    trial, sample = np.indices(details.recorded.shape[:2]).reshape(2, -1)
    columns = {
        "trial": trial + 1,
        "label": np.array(details.labels)[trial],
        "time": sample / details.rate,
        "fold": fold_of[trial] + 1,
    }
    if held_out:
        columns["held_out"] = np.array(held_out)[fold_of[trial]]
    for index, joint in enumerate(details.joints):
        columns[f"{joint}_measured"] = details.recorded[trial, sample, index]
        columns[f"{joint}_predicted"] = details.decoded[trial, sample, index]
    return columns
