"""The task of decoding each trial's whole movement from windows of EEG power."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import clone
from torch import Tensor

from cortigrasp.chain import Chain
from cortigrasp.decoders import Regressor
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation import (
    MovementScores,
    cross_validate_movements,
    deal_folds,
    fit_weights,
    fold_median,
    inner_blocks,
    scores,
)
from cortigrasp.solvers import Split
from cortigrasp.stages import Lags, MeanPower
from cortigrasp.study._job import Job
from cortigrasp.study._result import Outcome
from cortigrasp.study.inputs._front_end import Extracted
from cortigrasp.study.inputs._targets import TargetTreatment, prepare_targets
from cortigrasp.study.inputs._trials import find_trials, onsets
from cortigrasp.study.settings._tasks import MovementSettings
from cortigrasp.study.tasks._per_trial import chosen_features, lagged_scaler, windows
from cortigrasp.study.tasks._scoring import target_scores
from cortigrasp.study.tasks._task import Task
from cortigrasp.targets import Synergies, fit_synergies, tell_dropped
from cortigrasp.training import SimpleJob

Array = NDArray[np.float64]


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
class _UsableTrials:
    """`power` is (trials, windows, channels), from `stage`, and `movements` is (trials, time, joints)."""

    stage: MeanPower
    power: Tensor
    movements: Array
    labels: list[str]
    dropped: Counter[str]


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
        self.model: dict[str, Any] = {"n_synergies": synergies, "centre": self.task.centre}
        self.decoder = clone(job.decoder).set_params(n_lags=1)  # the windows are the lags
        self.decoder.check_settings()
        self.targets = prepare_targets(job.dataset, self.settings.targets)
        self.trials = find_trials(job.dataset, self.settings, required=True) or []

    def evaluate(self, extracted: Extracted) -> Outcome:
        job, settings, front_end = self.job, self.settings, extracted.front_end
        chosen = chosen_features(job, front_end)
        trials = self._usable_trials(extracted)
        _, n_windows, n_channels = trials.power.shape
        x = trials.power[:, :, chosen].flatten(1)

        job.progress("Fitting the folds", None)
        fold_of = deal_folds(trials.labels, settings.cv.folds, settings.seed)
        result = self._cross_validate(x, trials.movements, fold_of)

        synergies = fit_synergies(trials.movements, **self.model)
        weights = torch.as_tensor(synergies.transform(trials.movements), device=job.device)
        scaler = lagged_scaler(x, chosen, n_channels)
        scaled = (x - scaler.centre) * scaler.gain
        final = fit_weights(self.decoder, Split.of(scaled, weights, inner_blocks(np.arange(len(x))), 1))
        names = [f"synergy_{number + 1}" for number in range(weights.shape[1])]
        extended = front_end.followed_by([trials.stage, Lags(n_windows, n_channels)], n_windows)
        chain = Chain(extended, scaler, final, self.facts(extracted, names, [""] * len(names), weights))

        correlation = (scaled.T @ (weights - weights.mean(0)) / (len(x) * weights.std(0, correction=0))).T
        details = MovementDetails(
            joints=self.targets.names,
            labels=trials.labels,
            rate=self.task.rate,
            recorded=trials.movements,
            reconstructed=result.reconstructed,
            decoded=result.decoded,
            synergies=synergies,
            channels=[front_end.feature_channels[index] for index in chosen],
            correlation=correlation.unflatten(1, (-1, len(chosen))).cpu().numpy(),
            weight_norms=np.linalg.norm(final.coef_.reshape(len(names), -1, len(chosen)), axis=1),
            treatment=self.targets.treatment,
        )
        metrics = {
            "targets": self._entries(result, trials.movements),
            "synergies": {
                "count": len(names),
                "count_folds": result.n_synergies,
                "variance": synergies.variance[:20],
            },
            "n_trials": len(trials.labels),
            "trials_dropped": dict(trials.dropped),
        }
        leaks = ["scaling", "synergies"] if settings.published else []
        return Outcome(chain, metrics, _predictions(details, fold_of), details, trials.labels, leaks)

    def _cross_validate(self, x: Tensor, movements: Array, fold_of: NDArray[np.int64]) -> MovementScores:
        """Solve all folds in one batch, as one job of the trainer."""
        settings = self.settings

        def fit(_: object) -> MovementScores:
            return cross_validate_movements(
                self.decoder,
                x,
                movements,
                fold_of,
                **self.model,
                published=settings.published,
                n_surrogates=settings.chance.surrogates,
                seed=settings.seed,
            )

        (result,) = self.job.training.run([SimpleJob(fit, numbers=self._logged)], self.job.log)
        return result

    def _logged(self, result: MovementScores) -> list[dict[str, float]]:
        r, fvaf = result.published if self.settings.published else result.strict
        return [
            {
                f"fold/{score}/{joint}": float(values[fold, index])
                for score, values in (("r", r), ("fvaf", fvaf))
                for index, joint in enumerate(self.targets.names)
            }
            for fold in range(len(r))
        ]

    def _usable_trials(self, extracted: Extracted) -> _UsableTrials:
        job, task, front_end = self.job, self.task, extracted.front_end
        sfreq = job.dataset.sfreq
        if any(stage.clock() for stage in front_end.stages):
            raise CortigraspError(
                "Power windows are taken at the recording's own rate. Use features=broadband with "
                "features.rate=null."
            )
        window, step, length = (round(seconds * sfreq) for seconds in (task.window, task.step, task.duration))
        if not (window <= length and window and step):
            raise CortigraspError(
                "task.window must fit in task.duration, and it and task.step must be a sample or longer."
            )
        length = window + round((length - window) / step - 0.4) * step
        segments, starts = onsets(job.dataset, self.settings, self.trials)
        ends = extracted.features.unbroken(segments, np.round(starts * sfreq) + length - 1, length)
        grid = np.arange(round(task.duration * task.rate)) / task.rate
        movements = np.array(
            [
                _read_at(self.targets.values[segment], (start + grid) * sfreq)
                for segment, start in zip(segments, starts, strict=True)
            ]
        )
        usable = (ends >= 0) & np.isfinite(movements).all(axis=(1, 2))
        dropped = +Counter(
            {f"lacking {task.duration:g} s of clean data from the onset": int((~usable).sum())}
        )
        tell_dropped(dropped, int(usable.sum()), "Shorten task.duration, or check the events' times.")

        stage = MeanPower(window, step, len(front_end.feature_channels)).to(job.device)
        cuts = windows(extracted.features.x, torch.as_tensor(ends[usable], device=job.device), length)
        power = torch.stack([stage(cut, stage.initial_state, 0)[0] for cut in cuts])
        labels = [self.trials[index].label for index in np.flatnonzero(usable)]
        return _UsableTrials(stage, power, movements[usable], labels, dropped)

    def _entries(self, result: MovementScores, movements: Array) -> dict[str, dict[str, Any]]:
        by_protocol = {
            "strict": (result.strict, result.strict_baseline),
            "published": (result.published, result.published_baseline),
        }
        truth = result.reconstructed if self.settings.published else movements
        r, fvaf = scores(
            torch.from_numpy(result.decoded).flatten(0, 1), torch.from_numpy(truth).flatten(0, 1)
        )
        chances = [result.chance] if result.chance else []
        own, baseline = by_protocol[self.settings.protocol]
        entries = target_scores(self.targets.names, own, baseline, (r.numpy(), fvaf.numpy()), chances)
        for protocol, (own, baseline) in by_protocol.items():
            medians = zip(fold_median(own[0]), fold_median(baseline[0]), strict=True)
            for entry, (own_r, baseline_r) in zip(entries.values(), medians, strict=True):
                entry[protocol] = {"r": own_r, "baseline_r": baseline_r}
        return entries


def _read_at(values: Array, places: Array) -> Array:
    """Interpolate (samples, joints) at fractional samples; all is NaN if any lies outside."""
    near = slice(max(int(places[0]), 0), int(places[-1]) + 2)
    known = np.arange(len(values))[near]
    if not len(known) or places[0] < -1 or places[-1] > len(values):
        return np.full((len(places), values.shape[1]), np.nan)
    return np.array([np.interp(places, known, joint) for joint in values[near].T]).T


def _predictions(details: MovementDetails, fold_of: NDArray[np.int64]) -> dict[str, Any]:
    trial, sample = np.indices(details.recorded.shape[:2]).reshape(2, -1)
    columns = {
        "trial": trial + 1,
        "label": np.array(details.labels)[trial],
        "time": sample / details.rate,
        "fold": fold_of[trial] + 1,
    }
    for index, joint in enumerate(details.joints):
        columns[f"{joint}_measured"] = details.recorded[trial, sample, index]
        columns[f"{joint}_predicted"] = details.decoded[trial, sample, index]
    return columns
