"""The task of decoding each trial's whole movement from windows of EEG power."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.chain.chain import Chain
from cortigrasp.data.dataset import Dataset
from cortigrasp.decoders import Regressor
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.movements import (
    MovementFolds,
    MovementModel,
    MovementScores,
    cross_validate_movements,
    fit_weights,
    movement_learning_curve,
)
from cortigrasp.evaluation.splitters import FixedTestSet, Unit, fold_numbers, groups_of, make_splitter
from cortigrasp.features.extract import Features
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.targets import Synergies, fit_synergies
from cortigrasp.features.trials import Trial, tell_dropped
from cortigrasp.settings.kinds import MovementSettings
from cortigrasp.settings.run import Settings
from cortigrasp.solvers.devices import skipped_if_out_of_memory
from cortigrasp.solvers.scores import fold_median, scores
from cortigrasp.solvers.split import Split
from cortigrasp.stages import Lags, MeanPower
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.result import Outcome
from cortigrasp.tasks.targets import (
    Targets,
    TargetTreatment,
    add_other_scores,
    held_out_metrics,
    learning_metrics,
    mix_up_metrics,
    prepare_targets,
    target_scores,
)
from cortigrasp.tasks.task import Task
from cortigrasp.tasks.trials import chosen_features, find_trials, lagged_scaler, onsets, windows
from cortigrasp.training.lightning import FoldJob


@dataclass(frozen=True)
class RecordedMovements:
    """The training or the test recordings, with their targets and trials."""

    dataset: Dataset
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

    def with_test(self, test: "UsableMovements") -> "UsableMovements":
        """Return these trials, and after them the others, marked as the test set."""
        return replace(
            self,
            power=torch.cat([self.power, test.power]),
            movements=np.concatenate([self.movements, test.movements]),
            units=self.units + [replace(unit, is_test=True) for unit in test.units],
        )


def power_stage(task: MovementSettings, front_end: FrontEnd) -> MeanPower:
    """Return the stage that takes the front end's output to windows of power."""
    if any(stage.clock() for stage in front_end.stages):
        raise CortigraspError(
            "Power windows are taken at the recording's own rate. Use features=broadband with "
            "features.rate=null."
        )
    window, step, _ = _in_samples(task, front_end.sfreq)
    return MeanPower(window, step, len(front_end.feature_channels)).to(front_end.anchor.device)


def usable_movements(
    settings: Settings, stage: MeanPower, recorded: RecordedMovements, features: Features
) -> UsableMovements:
    """Return the trials that have clean features and known targets from their onset on."""
    task, dataset = cast(MovementSettings, settings.task), recorded.dataset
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
    units = [Unit(dataset.segments[trial.segment].origin, trial.label) for trial in kept]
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


class MovementTask(Task):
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
        cv = self.settings.cv
        self.splitter = make_splitter(cv.by, cv.folds, self.settings.seed, pooled="dealt")
        self.training = self._find(job.dataset)
        self.test = None if job.test is None else self._find(job.test)

    def evaluate(self, extracted: Extracted) -> Outcome:
        job, settings, front_end = self.job, self.settings, extracted.front_end
        chosen = chosen_features(job, front_end)
        trials = self._usable_trials(extracted)
        _, n_windows, n_channels = trials.power.shape
        folds = MovementFolds(trials.units, self.splitter if self.test is None else FixedTestSet())
        model = self._model(trials, chosen)
        job.progress("Fitting the folds", None)
        result = self._cross_validate(model, folds)

        training = [index for index, unit in enumerate(trials.units) if not unit.is_test]
        x, movements = model.x[: len(training)], trials.movements[: len(training)]
        synergies = fit_synergies(movements, self.n_synergies, centre=self.task.centre)
        weights = torch.as_tensor(synergies.transform(movements), device=job.device)
        scaler = lagged_scaler(x, chosen, n_channels)
        scaled = (x - scaler.centre) * scaler.gain
        blocks = folds.inner_blocks(training, model.validate_by)
        final = fit_weights(self.decoder, Split.of(scaled, weights, blocks, 1))
        names = [f"synergy_{number + 1}" for number in range(weights.shape[1])]
        extended = front_end.followed_by([trials.stage, Lags(n_windows, n_channels)], n_windows)
        chain = Chain(extended, scaler, final, self.facts(extracted, names, [""] * len(names), weights))

        fold_of = fold_numbers(folds.partitions, len(trials.units))
        tested = np.flatnonzero(fold_of >= 0)
        correlation = (scaled.T @ (weights - weights.mean(0)) / (len(x) * weights.std(0, correction=0))).T
        details = MovementDetails(
            joints=self.training.targets.names,
            labels=[trials.labels[index] for index in tested],
            rate=self.task.rate,
            recorded=trials.movements[tested],
            reconstructed=result.reconstructed[tested],
            decoded=result.decoded[tested],
            synergies=synergies,
            channels=[front_end.feature_channels[index] for index in chosen],
            correlation=correlation.unflatten(1, (-1, len(chosen))).cpu().numpy(),
            weight_norms=np.linalg.norm(final.coef_.reshape(len(names), -1, len(chosen)), axis=1),
            treatment=self.training.targets.treatment,
        )
        entries = self._entries(result, details)
        if extracted.frozen:
            frozen = cross_validate_movements(
                self._model(self._usable_trials(extracted.frozen), chosen), folds
            )
            add_other_scores(entries, "frozen", frozen.published if settings.published else frozen.strict)
        metrics = {
            "targets": entries,
            "synergies": {
                "count": len(names),
                "count_folds": result.n_synergies,
                "variance": synergies.variance[:20],
            },
            "n_trials": len(training),
            "trials_dropped": dict(trials.dropped),
            **self._across_recordings(model, folds, result, tested),
        }
        held_out = [partition.name for partition in folds.partitions] if folds.splitter.holds_out else None
        predictions = _predictions(details, fold_of[tested], held_out)
        leaks = ["scaling", "synergies"] if model.fit_on_all else []
        return Outcome(chain, metrics, predictions, details, trials.labels[: len(training)], leaks)

    def _find(self, dataset: Dataset) -> RecordedMovements:
        targets = prepare_targets(dataset, self.settings.targets)
        return RecordedMovements(dataset, targets, find_trials(dataset, self.settings, required=True) or [])

    def _model(self, trials: UsableMovements, chosen: list[int]) -> MovementModel:
        """A test set is scored by the decoder that is saved, so no protocol lets it into the fit."""
        return MovementModel(
            self.decoder,
            trials.power[:, :, chosen].flatten(1),
            trials.movements,
            self.n_synergies,
            self.task.centre,
            fit_on_all=self.settings.published and self.test is None,
            validate_by=self.splitter.holds_out,
        )

    def _cross_validate(self, model: MovementModel, folds: MovementFolds) -> MovementScores:
        """Solve all folds in one batch, as one job of the trainer."""
        settings = self.settings

        def fit() -> MovementScores:
            return cross_validate_movements(
                model,
                folds,
                published=settings.published,
                n_surrogates=settings.chance.surrogates,
                seed=settings.seed,
            )

        (result,) = self.job.training.run_folds([FoldJob("folds", fit, self._logged)])
        return result

    def _across_recordings(
        self, model: MovementModel, folds: MovementFolds, result: MovementScores, tested: Indices
    ) -> dict[str, Any]:
        metrics: dict[str, Any] = {}
        held_out = self.splitter.holds_out if self.test is None else "test file"
        if held_out:
            names = [partition.name for partition in folds.partitions]
            metrics["held_out"] = held_out_metrics(
                held_out, names, *_by_protocol(result)[self.settings.protocol]
            )
            joints = self.training.targets.names
            files = {}
            for file, trials in groups_of(folds.units, "file", tested.tolist()).items():
                files[file] = np.concatenate(result.decoded[trials]), np.concatenate(model.movements[trials])
            metrics["mix_ups"] = mix_up_metrics(files, joints)
        if self.settings.analyses.learning_curve:
            self.job.progress("Learning curve", None)
            with skipped_if_out_of_memory("The learning curve"):
                curve = movement_learning_curve(model, folds, self.settings.seed)
                metrics["learning_curve"] = learning_metrics(curve, {"trials": curve.sizes})
        return metrics

    def _logged(self, result: MovementScores) -> list[dict[str, float]]:
        r, fvaf = result.published if self.settings.published else result.strict
        return [
            {
                f"fold/{score}/{joint}": float(values[fold, index])
                for score, values in (("r", r), ("fvaf", fvaf))
                for index, joint in enumerate(self.training.targets.names)
            }
            for fold in range(len(r))
        ]

    def _usable_trials(self, extracted: Extracted) -> UsableMovements:
        """Return the training trials, and after them any test trials."""
        stage = power_stage(self.task, extracted.front_end)
        trials = usable_movements(self.settings, stage, self.training, extracted.features)
        if self.test is None or extracted.test_features is None:
            return trials
        return trials.with_test(usable_movements(self.settings, stage, self.test, extracted.test_features))

    def _entries(self, result: MovementScores, details: MovementDetails) -> dict[str, dict[str, Any]]:
        truth = details.reconstructed if self.settings.published else details.recorded
        r, fvaf = scores(
            torch.from_numpy(details.decoded).flatten(0, 1), torch.from_numpy(truth).flatten(0, 1)
        )
        chances = [result.chance] if result.chance else []
        own, baseline = _by_protocol(result)[self.settings.protocol]
        entries = target_scores(details.joints, own, baseline, (r.numpy(), fvaf.numpy()), chances)
        for protocol, (own, baseline) in _by_protocol(result).items():
            medians = zip(fold_median(own[0]), fold_median(baseline[0]), strict=True)
            for entry, (own_r, baseline_r) in zip(entries.values(), medians, strict=True):
                entry[protocol] = {"r": own_r, "baseline_r": baseline_r}
        return entries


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
