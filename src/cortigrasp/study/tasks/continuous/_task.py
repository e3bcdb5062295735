"""The task of decoding targets sample by sample."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cortigrasp.chain import Chain
from cortigrasp.decoders import Regressor
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.evaluation import (
    Chance,
    FoldResult,
    Recipe,
    baseline_scores,
    check_method,
    fold_scores,
    peak_error,
    score_surrogates,
    scores,
)
from cortigrasp.solvers import Split
from cortigrasp.stages import Standardise
from cortigrasp.study._job import Job
from cortigrasp.study._result import Outcome
from cortigrasp.study.inputs._front_end import Extracted
from cortigrasp.study.inputs._targets import TargetTreatment, prepare_targets
from cortigrasp.study.inputs._trials import find_trials
from cortigrasp.study.settings._rules import as_names
from cortigrasp.study.tasks._scoring import target_scores
from cortigrasp.study.tasks._task import Task
from cortigrasp.study.tasks.continuous._analyses import Analyses, Findings
from cortigrasp.study.tasks.continuous._groups import feature_groups
from cortigrasp.study.tasks.continuous._problem import Problem, pose_problem

Array = NDArray[np.float64]


@dataclass(frozen=True)
class ContinuousDetails:
    """`measured` and `predicted` are (rows, outputs), held out; `rows` has their places among the features.

    `gap` counts the samples between folds. `validates` says that a block of each fold tuned the decoder, and
    `stand_in` that the surrogates were fitted by least squares in its place.
    """

    measured: Array
    predicted: Array
    rows: NDArray[np.int64]
    treatment: TargetTreatment
    recipe: Recipe
    gap: int
    validates: bool
    chances: list[Chance]
    stand_in: bool
    findings: Findings


class ContinuousTask(Task):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if not isinstance(job.decoder, Regressor):
            raise CortigraspError(
                f"{type(job.decoder).__name__} cannot decode a continuous target. Use decoder=wiener or "
                "cascade."
            )
        self.decoder = job.decoder
        self.decoder.check_settings()
        for method in as_names(self.settings.chance.methods):
            check_method(method)
        self.targets = prepare_targets(job.dataset, self.settings.targets)
        self.trials = find_trials(job.dataset, self.settings)

    def evaluate(self, extracted: Extracted) -> Outcome:
        job, decoder = self.job, self.decoder
        problem = pose_problem(job, extracted, self.targets, self.trials)
        self._tell_decoder_of_features(problem)
        analyses = Analyses(job, problem)
        folds, names = problem.folds, problem.names

        progress = partial(job.progress, "Fitting the folds")
        results = job.training.fit_folds(decoder, folds, names, job.log, progress)
        tuned = [result.decoder for result in results]
        decoder.review(tuned)
        job.progress("Fitting on all data", None)
        whole = folds.prepare(folds.whole)
        final = job.training.fit_whole(decoder, whole, tuned)
        facts = self.facts(extracted, names, problem.units, final.predict_split(whole))
        chain = Chain(extracted.front_end, _scaler(whole), final, facts)

        chances = self._chances(problem, results)
        predicted = torch.cat([result.predicted for result in results])
        measured = torch.cat([result.measured for result in results])
        pooled_r, pooled_fvaf = (score.cpu().numpy() for score in scores(predicted, measured))
        baseline = baseline_scores(folds, results, problem.trials)
        entries = target_scores(names, fold_scores(results), baseline, (pooled_r, pooled_fvaf), chances)
        for name, ratio in self.targets.treatment.signal_to_error.items():
            entries.get(name, {})["signal_to_error_db"] = ratio
        if self.settings.analyses.peak_error:
            for name, error in zip(names, peak_error(predicted, measured).tolist(), strict=True):
                entries[name]["peak_error_percent"] = error
        for key, values in final.target_details(tuned).items():
            for entry, value in zip(entries.values(), values, strict=True):
                entry[key] = value
        findings = analyses.run(entries, results, final, whole)

        metrics = {
            "targets": entries,
            "n_samples": whole.n_rows,
            "n_features": whole.n_features,
            "n_trials": len(problem.labels) or None,
            "trials_dropped": dict(problem.dropped),
            **analyses.metrics,
        }
        training = final.training_details(tuned)
        if training:
            metrics["training"] = training
        details = ContinuousDetails(
            measured=measured.cpu().numpy(),
            predicted=predicted.cpu().numpy(),
            rows=whole.times,
            treatment=self.targets.treatment,
            recipe=folds.recipe,
            gap=problem.gap,
            validates=decoder.needs_validation,
            chances=chances,
            stand_in=bool(chances) and final.for_surrogates() not in (None, final),
            findings=findings,
        )
        predictions = self._predictions(problem, details)
        return Outcome(chain, metrics, predictions, details, problem.labels, self._leaks(folds.recipe))

    def _tell_decoder_of_features(self, problem: Problem) -> None:
        decoder, front_end = self.decoder, problem.extracted.front_end
        decoder.set_feature_rate(front_end.output_sfreq)
        if decoder.feature_grouping:
            decoder.set_feature_groups(feature_groups(front_end, decoder.feature_grouping))
        if front_end.causal:
            # Before the training, not after it.
            decoder.check_exportable(problem.folds.whole.n_features, len(problem.names))

    def _chances(self, problem: Problem, results: list[FoldResult]) -> list[Chance]:
        job, settings = self.job, self.settings.chance
        if not settings.surrogates:
            return []
        found: dict[str, Chance] = {}
        for method in as_names(settings.methods):
            if method == "trial_shuffle" and not problem.trials and found:
                notice("Chance by trial shuffling was skipped: there are no trials.")
                continue
            chance = score_surrogates(
                problem.folds,
                results,
                method,
                settings.surrogates,
                progress=partial(job.progress, f"Chance: {method.replace('_', ' ')}"),
                trials=problem.trials,
                seed=self.settings.seed,
                store=job.store,
            )
            found[chance.method] = chance
        return list(found.values())

    def _predictions(self, problem: Problem, details: ContinuousDetails) -> dict[str, Any]:
        whole, features = problem.folds.whole, problem.extracted.features
        columns = {
            "segment": features.segment[details.rows] + 1,
            "time": features.position[details.rows] / self.job.dataset.sfreq,
            "fold": np.repeat(np.arange(1, len(whole.parts) + 1), [block.n_rows for block in whole.blocks]),
        }
        if problem.trials:
            columns["trial"] = problem.trials.of_row + 1
        for index, name in enumerate(problem.names):
            columns[f"{name}_measured"] = details.measured[:, index]
            columns[f"{name}_predicted"] = details.predicted[:, index]
        return columns

    def _leaks(self, recipe: Recipe) -> list[str]:
        if not self.settings.published:
            return []
        curve = self.settings.analyses.channel_curve
        steps = {
            "scaling": recipe.standardise,
            "synergies": recipe.synergies,
            "ranking": recipe.n_best or curve,
            "curve_peak": curve,
            "fold_edges": True,
        }
        return [step for step, done in steps.items() if done]


def _scaler(whole: Split) -> Standardise:
    ones = whole.offset.new_ones(whole.n_features)
    columns = torch.arange(whole.n_features, device=ones.device) if whole.columns is None else whole.columns
    centre = torch.zeros_like(ones) if whole.centre is None else whole.centre
    gain = ones if whole.gain is None else whole.gain
    return Standardise.of(columns, centre, gain)
