"""The task of decoding targets sample by sample."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.chain.chain import Chain
from cortigrasp.decoders import Regressor
from cortigrasp.decoders.inputs import Series
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.evaluation.analyses import DecodedRows, learning_curve, member_details
from cortigrasp.evaluation.baselines import DecodedFile, baseline_scores, fixed_baseline, fixed_chance
from cortigrasp.evaluation.chance import check_method, score_surrogates
from cortigrasp.evaluation.cross_validation import FoldResult, fold_scores, run_fold, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe, session_weights, weighted_whole
from cortigrasp.evaluation.significance import Chance
from cortigrasp.evaluation.surrogates import SurrogateStore
from cortigrasp.features.later import training_levels, without_channels
from cortigrasp.settings.schema import as_names
from cortigrasp.solvers.devices import in_less_memory_if_needed, skipped_if_out_of_memory
from cortigrasp.solvers.scores import peak_error, scores
from cortigrasp.solvers.split import Split
from cortigrasp.tasks.analyses import Analyses, Findings
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.result import Outcome
from cortigrasp.tasks.samples import (
    Problem,
    Tested,
    decode_stretches,
    decoded_files,
    describe_features_to,
    feature_scaler,
    pose_problem,
    series_of,
    tested_in_files,
    tested_in_folds,
)
from cortigrasp.tasks.targets import (
    TargetTreatment,
    add_other_scores,
    held_out_metrics,
    learning_metrics,
    mix_up_metrics,
    prepare_targets,
    target_scores,
    targets_of,
)
from cortigrasp.tasks.task import Task, describe_folds
from cortigrasp.tasks.trials import find_trials
from cortigrasp.training.lightning import FoldJob

_MOST_LAGS_WITH_HISTORY = 3


@dataclass(frozen=True)
class ContinuousDetails:
    """`measured` and `predicted` are (rows, outputs), held out; `rows` has their places among the features.

    `gap` counts the samples between the `n_folds` folds. `validates` says that part of each fold tuned the
    decoder, and `stand_in` that the surrogates were fitted by least squares in its place.
    """

    measured: Array
    predicted: Array
    rows: Indices
    treatment: TargetTreatment
    recipe: Recipe
    n_folds: int
    gap: int
    validates: bool
    chances: list[Chance]
    stand_in: bool
    findings: Findings


@dataclass(frozen=True)
class _Fitted:
    """The folds' fits, and the `chain` that is fitted on the `whole` data.

    `files` are the test recordings under that chain. What is `tested` is them, or with none, the folds.
    """

    results: list[FoldResult]
    whole: Split
    chain: Chain
    files: list[DecodedFile]
    tested: Tested
    test_series: Series | None = None

    def test_rows(self) -> list[Split]:
        """Return the scored rows of each test file, as the final decoder sees them."""
        assert self.test_series is not None
        tested = self.tested
        blocks = [tested.rows[tested.fold == number] for number in range(len(tested.names))]
        rows = self.test_series.split(blocks, self.whole.n_lags)
        view = replace(self.whole, parts=rows.parts, offset=rows.offset, shared=None)
        return [view.take([number]) for number in range(len(blocks))]

    def members(self) -> dict[str, list[Any]]:
        """Score a blend's members where the blend itself is tested."""
        final = self.chain.decoder
        if final.reference_member is None:
            return {}
        if self.files:
            pairs = zip(self.test_rows(), self.files, strict=True)
            return member_details(
                [DecodedRows(final, rows, f.predicted, f.measured) for rows, f in pairs], 0.0
            )
        folds = [DecodedRows(r.decoder, r.fold.test, r.predicted, r.measured) for r in self.results]
        return member_details(folds, test_to_train=1 / (len(folds) - 1))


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
        if self.settings.features.as_dict().get("history") and self.decoder.n_lags > _MOST_LAGS_WITH_HISTORY:
            notice(
                f"features.history already gives the past, and decoder.n_lags={self.decoder.n_lags} "
                "multiplies the weights by as much again. Set decoder.n_lags=1 for a quicker and often "
                "better fit."
            )
        for method in as_names(self.settings.chance.methods):
            check_method(method)
        self.targets = targets_of(job)
        self.trials = find_trials(job.dataset, self.settings)
        if job.test is not None:
            self.test_targets = prepare_targets(job.test, self.settings.targets)
            self.test_trials = None if self.trials is None else find_trials(job.test, self.settings)

    def evaluate(self, extracted: Extracted) -> Outcome:
        job, decoder = self.job, self.decoder
        problem = pose_problem(job, extracted, self.targets, self.trials)
        describe_features_to(decoder, extracted.front_end, problem.folds.whole.n_features, len(problem.names))
        analyses = Analyses(job, problem)
        fitted = self._fit(problem, "Fitting the folds")
        tested, final = fitted.tested, fitted.chain.decoder
        tuned = [result.decoder for result in fitted.results]
        decoder.review(tuned)

        chances = self._chances(problem, fitted, analyses.surrogate_store)
        if fitted.files:
            baseline = fixed_baseline(fitted.files, fitted.whole.targets(), problem.trials)
        else:
            baseline = baseline_scores(problem.folds, fitted.results, problem.trials)
        entries = self._entries(problem, fitted, baseline, chances)
        findings = analyses.run(entries, fitted.results, final, fitted.whole)
        metrics = {
            "targets": entries,
            "n_samples": fitted.whole.n_rows,
            "n_features": fitted.whole.n_features,
            "n_trials": len(problem.labels) or None,
            "trials_dropped": dict(problem.dropped),
            **analyses.metrics,
            **self._across_recordings(problem, fitted, baseline),
        }
        training = final.training_details(tuned)
        if training:
            metrics["training"] = training
        details = ContinuousDetails(
            measured=tested.measured.cpu().numpy(),
            predicted=tested.predicted.cpu().numpy(),
            rows=tested.rows,
            treatment=self.targets.treatment,
            recipe=problem.folds.recipe,
            n_folds=len(problem.folds),
            gap=problem.gap,
            validates=decoder.needs_validation,
            chances=chances,
            stand_in=bool(chances) and not fitted.files and final.for_surrogates() not in (None, final),
            findings=findings,
        )
        predictions = _predictions(tested, problem.names, details, named="held_out" in metrics)
        metrics["folds"] = describe_folds(predictions, tested.dataset)
        leaks = [] if fitted.files else self._leaks(problem.folds)
        return Outcome(fitted.chain, metrics, predictions, details, problem.labels, leaks)

    def _fit(self, problem: Problem, doing: str, *, with_folds: bool = True) -> _Fitted:
        job, folds, extracted = self.job, problem.folds, problem.extracted
        results = self._fit_folds(problem, doing) if with_folds else []
        job.progress("Fitting on all data", None)
        weights = self._session_weights(problem)
        training = weighted_whole(folds, weights) if weights else folds.prepare(folds.whole)
        whole = folds.whole.seen_as(training)
        tuned = [result.decoder for result in results]
        final: Regressor = clone(self.decoder)
        with job.training.named("final"):
            in_less_memory_if_needed(lambda: final.fit_whole(training, tuned))
        facts = self.facts(extracted, problem.names, problem.units, final.predict_split(whole))
        chain = Chain(extracted.front_end, feature_scaler(whole), final, facts)
        if job.test is None or extracted.test_features is None:
            return _Fitted(results, whole, chain, [], tested_in_folds(job.dataset, problem, results))

        # The means that the saved chain holds, so that `cortigrasp predict` gives these same outputs.
        levels = training_levels(chain.front_end, chain.scaler)
        features = without_channels(
            job.test, extracted.test_features, chain.front_end, extracted.absent, levels
        )
        series = series_of(features, self.test_targets)
        outputs = decode_stretches(features, chain.decode)
        measured, usable = whole.as_outputs(series.y.joined), series.usable(self.decoder.n_lags)
        files = decoded_files(job.test, self.settings, outputs, measured, usable, self.test_trials)
        return _Fitted(results, whole, chain, files, tested_in_files(job.test, outputs, files), series)

    def _fit_folds(self, problem: Problem, doing: str) -> list[FoldResult]:
        decoder, folds = self.decoder, problem.folds

        def numbers(results: list[FoldResult]) -> list[dict[str, float | Tensor]]:
            return [_logged(result, problem.names) for result in results]

        def alone(index: int) -> list[FoldResult]:
            return [run_fold(decoder, folds, index)]

        if self.job.device.type == "cpu" and folds.go_side_by_side(decoder.is_closed_form):
            jobs = [FoldJob("folds", partial(run_folds, decoder, folds), numbers)]
        else:
            jobs = [FoldJob(f"fold_{k + 1}", partial(alone, k), numbers) for k in range(len(folds))]
        done = self.job.training.run_folds(jobs, partial(self.job.progress, doing))
        return [result for results in done for result in results]

    def _session_weights(self, problem: Problem) -> dict[str, int]:
        """With adaptation, a closed form's final fit weighs all sessions alike, however short. Else none."""
        if not (problem.extracted.frozen and self.decoder.is_closed_form):
            return {}
        weights = session_weights(problem.folds)
        return weights if max(weights.values()) > 1 else {}

    def _entries(
        self, problem: Problem, fitted: _Fitted, baseline: tuple[Array, Array], chances: list[Chance]
    ) -> dict[str, dict[str, Any]]:
        tested, names = fitted.tested, problem.names
        pooled_r, pooled_fvaf = torch.stack(scores(tested.predicted, tested.measured)).cpu().numpy()
        # Predictions that are constant in every fold still differ from fold to fold.
        pooled_r[np.isnan(tested.scores[0]).all(axis=0)] = np.nan
        entries = target_scores(names, tested.scores, baseline, (pooled_r, pooled_fvaf), chances)
        for name, ratio in self.targets.treatment.signal_to_error.items():
            entries.get(name, {})["signal_to_error_db"] = ratio
        if self.settings.analyses.peak_error:
            for name, error in zip(
                names, peak_error(tested.predicted, tested.measured).tolist(), strict=True
            ):
                entries[name]["peak_error_percent"] = error
        tuned = [result.decoder for result in fitted.results]
        for key, values in (fitted.chain.decoder.target_details(tuned) | fitted.members()).items():
            for entry, value in zip(entries.values(), values, strict=True):
                entry[key] = value
        if fitted.files:
            add_other_scores(entries, "cross_validation", fold_scores(fitted.results))
        if problem.extracted.frozen:
            unadapted = pose_problem(self.job, problem.extracted.frozen, self.targets, self.trials)
            with_folds = not fitted.files or self.decoder.needs_validation
            with self.job.training.named("frozen"):
                frozen = self._fit(unadapted, "Fitting without adaptation", with_folds=with_folds)
            add_other_scores(entries, "frozen", frozen.tested.scores)
        return entries

    def _across_recordings(
        self, problem: Problem, fitted: _Fitted, baseline: tuple[Array, Array]
    ) -> dict[str, Any]:
        tested, folds = fitted.tested, problem.folds
        metrics: dict[str, Any] = {}
        held_out = "test file" if fitted.files else folds.plan.splitter.holds_out
        if held_out:
            metrics["held_out"] = held_out_metrics(held_out, tested.names, tested.scores, baseline)
        weights = self._session_weights(problem)
        if weights:
            metrics["session_weights"] = weights
        if fitted.files or len(folds.plan.origins) > 1:
            without_synergies = slice(folds.recipe.synergies, None)
            metrics["mix_ups"] = mix_up_metrics(tested.by_file(without_synergies), self.targets.names)
        if self.settings.analyses.learning_curve:
            with skipped_if_out_of_memory("The learning curve"):
                metrics["learning_curve"] = self._learning_curve(problem, fitted)
        return metrics

    def _learning_curve(self, problem: Problem, fitted: _Fitted) -> dict[str, Any]:
        extracted, tested = problem.extracted, fitted.tested
        tests = None
        if extracted.test_features is not None:
            blocks = [tested.rows[tested.fold == number] for number in range(len(tested.names))]
            test = series_of(extracted.test_features, self.test_targets).split(blocks, self.decoder.n_lags)
            tests = [test.take([number]) for number in range(len(blocks))]
        progress = partial(self.job.progress, "Learning curve")
        curve = learning_curve(self.decoder.stand_in(), problem.folds, tests, progress)
        sizes = np.array(curve.sizes)
        amounts = {"minutes": (sizes / extracted.front_end.output_sfreq / 60).tolist()}
        if problem.trials:
            amounts["trials"] = (sizes / problem.trials.lengths.mean()).round().tolist()
        return learning_metrics(curve, amounts)

    def _chances(self, problem: Problem, fitted: _Fitted, store: SurrogateStore | None) -> list[Chance]:
        job, settings = self.job, self.settings
        count = settings.chance.surrogates
        has_trials = fitted.tested.trial is not None
        found: dict[str, Chance] = {}
        for method in as_names(settings.chance.methods) if count else []:
            if method == "trial_shuffle" and not has_trials and found:
                notice("Chance by trial shuffling was skipped: there are no trials.")
                continue
            progress = partial(job.progress, f"Chance: {method.replace('_', ' ')}")
            with skipped_if_out_of_memory(f"Chance by {method}"):
                if fitted.files:
                    final = fitted.chain.decoder
                    if has_trials and final.can_time_trials(fitted.whole):
                        method = "trial_shuffle"  # the others would take a clock for decoding
                    chance = fixed_chance(fitted.files, method, count, settings.seed, progress)
                else:
                    score = partial(score_surrogates, problem.folds, fitted.results, method, count)
                    chance = score(trials=problem.trials, seed=settings.seed, store=store, progress=progress)
                found[chance.method] = chance
        return list(found.values())

    def _leaks(self, folds: FoldedData) -> list[str]:
        if not self.settings.published:
            return []
        recipe, curve = folds.recipe, self.settings.analyses.channel_curve
        steps = {
            "scaling": recipe.standardise,
            "synergies": recipe.synergies,
            "ranking": recipe.n_best or curve,
            "curve_peak": curve,
            "fold_edges": folds.plan.splitter.holds_out is None,
        }
        return [step for step, done in steps.items() if done]


def _logged(result: FoldResult, names: list[str]) -> dict[str, float | Tensor]:
    own = result.decoder.fold_numbers()
    numbers: dict[str, float | Tensor] = {f"fold/{name}": value for name, value in own.items()}
    for score, values in {"r": result.r, "fvaf": result.fvaf}.items():
        numbers |= {f"fold/{score}/{name}": value for name, value in zip(names, values, strict=True)}
    return numbers


def _predictions(tested: Tested, names: list[str], details: ContinuousDetails, named: bool) -> dict[str, Any]:
    columns: dict[str, Any] = {
        "segment": tested.features.segment[tested.rows] + 1,
        "time": tested.features.position[tested.rows] / tested.dataset.sfreq,
        "fold": tested.fold + 1,
    }
    if named:
        columns["held_out"] = np.array(tested.names)[tested.fold]
    if tested.trial is not None:
        columns["trial"] = tested.trial + 1
    for index, name in enumerate(names):
        columns[f"{name}_measured"] = details.measured[:, index]
        columns[f"{name}_predicted"] = details.predicted[:, index]
    return columns
