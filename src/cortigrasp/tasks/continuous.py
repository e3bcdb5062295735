"""The task of decoding targets sample by sample."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp._typing import Array, Indices, ScorePair
from cortigrasp.chain.chain import Chain
from cortigrasp.decoders import Regressor, WienerFilter
from cortigrasp.decoders.inputs import Series
from cortigrasp.decoders.learner import block_sizes
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.evaluation.analyses import DecodedRows, member_details, score_first_rows, shortened_folds
from cortigrasp.evaluation.baselines import baseline_scores, fixed_baseline, fixed_chance
from cortigrasp.evaluation.chance import ShareDone, check_method, score_surrogates
from cortigrasp.evaluation.cross_validation import FoldResult, run_fold, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe, session_weights, weighted_whole
from cortigrasp.evaluation.learning import decode_in_use
from cortigrasp.evaluation.significance import Chance
from cortigrasp.features.extract import Features
from cortigrasp.settings.schema import as_names
from cortigrasp.solvers.devices import skipped_if_out_of_memory
from cortigrasp.solvers.scores import peak_error
from cortigrasp.solvers.split import Split
from cortigrasp.tasks.analyses import Analysed, Analyses, check_analyses, surrogate_store
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.findings import Scores
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.samples import (
    HeldOutSamples,
    SampleProblem,
    decoded_files,
    describe_features_to,
    feature_scaler,
    origins_at,
    pose_problem,
    series_of,
    tested_in_files,
    tested_in_folds,
    use_of,
)
from cortigrasp.tasks.targets import (
    TargetTreatment,
    judge_targets,
    like_start,
    median_scores,
    mix_up_metrics,
    prepare_targets,
    targets_of,
)
from cortigrasp.tasks.task import Course, Description, Fit, Lessons, Task, Tested
from cortigrasp.tasks.trials import find_trials, refuse_steered_targets
from cortigrasp.training.lightning import FoldJob

_MOST_LAGS_WITH_HISTORY = 3
_CONTROL_LAGS = 4
_LEAST_ROWS = 50  # to train on, in a learning curve


@dataclass(frozen=True)
class ContinuousDetails:
    """`measured` and `predicted` are (rows, outputs), held out; `rows` has their places among the features.

    `gap` counts the samples between the folds. `validates` says that part of each fold tuned the
    decoder, and `stand_in` that the surrogates were fitted by least squares in its place.
    """

    measured: Array
    predicted: Array
    rows: Indices
    treatment: TargetTreatment
    recipe: Recipe
    gap: int
    validates: bool
    chances: list[Chance]
    stand_in: bool
    findings: Analysed


@dataclass(frozen=True)
class ContinuousFit(Fit):
    whole: Split  # all the training data, as the decoder saw them


@dataclass(frozen=True)
class TestedSamples(Tested):
    """`results` are the folds' fits. Test recordings have none, and their features are in `series`."""

    samples: HeldOutSamples
    entries: dict[str, dict[str, Any]]
    chances: list[Chance]
    results: list[FoldResult] = field(default_factory=list)
    series: Series | None = None


class ContinuousTask(Task[SampleProblem, ContinuousFit, TestedSamples]):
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
        refuse_steered_targets(job.sides)
        for method in as_names(self.settings.chance.methods):
            check_method(method)
        self.targets = like_start(targets_of(job), job)
        self.trials = find_trials(job.dataset, self.settings)
        self.later = [
            (
                like_start(prepare_targets(dataset, settings.targets), job),
                self.trials and find_trials(dataset, settings),
            )
            for dataset, settings, _ in job.sides[-1:]
            if job.test
        ]
        self.tunes_on_folds = self.decoder.needs_validation
        self.surrogates = surrogate_store(job)

    def pose(self, extracted: Extracted) -> SampleProblem:
        problem = pose_problem(self.job, extracted, self.splitter, self.targets, self.trials)
        n_features, n_outputs = problem.folds.whole.n_features, len(problem.names)
        describe_features_to(self.decoder, extracted.front_end, n_features, n_outputs)
        check_analyses(self.settings, extracted.front_end)
        return problem

    def cross_validate(self, problem: SampleProblem, n_surrogates: int) -> TestedSamples:
        results = self._fit_folds(problem)

        def chance(method: str, progress: ShareDone) -> Chance:
            options: dict[str, Any] = {"seed": self.settings.seed, "store": self.surrogates}
            return score_surrogates(
                problem.folds,
                results,
                method,
                n_surrogates,
                trials=problem.trials,
                progress=progress,
                **options,
            )

        samples = tested_in_folds(self.job.dataset, problem, results)
        baseline = baseline_scores(problem.folds, results, problem.trials)
        return replace(
            self._scored(problem, samples, baseline, chance if n_surrogates else None), results=results
        )

    def fit(self, problem: SampleProblem, folds: TestedSamples | None) -> ContinuousFit:
        data, weights = problem.folds, self._session_weights(problem)
        training = weighted_whole(data, weights) if weights else data.prepare(data.whole)
        whole = data.whole.seen_as(training)
        final: Regressor = clone(self.decoder)
        final.fit_whole(training, [result.decoder for result in folds.results] if folds else [])
        facts = self.facts(problem.extracted, problem.names, problem.units, final.predict_split(whole))
        final.remember(whole, problem.extracted.front_end.output_sfreq)
        recipe: dict[str, Any] = {"targets_fitted": problem.targets.names}
        if whole.mixing is not None and whole.shift is not None:
            recipe |= {"mixing": whole.mixing.tolist(), "shift": whole.shift.tolist()}
        facts = replace(facts, recipe=recipe)
        return ContinuousFit(Chain(problem.extracted.front_end, feature_scaler(whole), final, facts), whole)

    def test(self, problem: SampleProblem, fit: ContinuousFit, n_surrogates: int) -> TestedSamples:
        (dataset, settings, _), (targets, trials) = self.job.sides[-1], self.later[0]
        outputs, features = self.decode_test_set(fit.chain, problem.extracted)
        series = series_of(cast(Features, features), targets)
        measured, usable = fit.whole.as_outputs(series.y.joined), series.usable(self.decoder.n_lags)
        files = decoded_files(dataset, settings, outputs, measured, usable, trials)

        def chance(method: str, progress: ShareDone) -> Chance:
            if trials and fit.chain.decoder.can_time_trials(fit.whole):
                method = "trial_shuffle"  # the others would take a clock for decoding
            return fixed_chance(files, method, n_surrogates, settings.seed, progress)

        samples = tested_in_files(dataset, outputs, files)
        baseline = fixed_baseline(files, fit.whole.targets(), problem.trials)
        return replace(
            self._scored(problem, samples, baseline, chance if n_surrogates else None), series=series
        )

    def learn(
        self, problem: SampleProblem, fit: ContinuousFit | None, tested: TestedSamples, n_surrogates: int
    ) -> TestedSamples:
        samples, sfreq = tested.samples, problem.extracted.front_end.output_sfreq
        features = replace(samples.features, x=tested.series.x.joined) if tested.series else samples.features
        fits = [(result.decoder, result.fold.fitted_on) for result in tested.results]
        uses = []
        for places in self.learners(origins_at(samples.dataset, features, samples.rows), samples.fold):
            places = places[np.argsort(samples.rows[places])]
            decoder, train = (fit.chain.decoder, fit.whole) if fit else fits[samples.fold[places[0]]]
            rows, trial = samples.rows[places], None if samples.trial is None else samples.trial[places]
            uses.append(
                use_of(decoder, train, features, rows, places, block_sizes(rows, sfreq, trial), sfreq)
            )
        self.job.progress("Learning in use", None)
        learnt = samples.with_predictions(decode_in_use(uses, samples.measured[:, None])[:, 0])
        progress = partial(self.job.progress, "Chance: learning shifted targets")
        chances = (
            [learnt.chance_in_use(uses, n_surrogates, self.settings.seed, not fit, progress)]
            if n_surrogates
            else []
        )
        baseline = tested.scores.beside["baseline_r"], tested.scores.beside["baseline_fvaf"]
        entries = learnt.entries(problem.names, baseline, chances)
        scores, verdict = judge_targets(entries, learnt.names, learnt.scores, baseline)
        return replace(
            tested, scores=scores, verdict=verdict, samples=learnt, entries=entries, chances=chances
        )

    def course(self, problem: SampleProblem, tested: TestedSamples) -> Course:
        samples, sfreq = tested.samples, problem.extracted.front_end.output_sfreq
        explained = 1 - (samples.predicted - samples.measured).square() / samples.measured.var(
            0, correction=0
        )
        turns = self.turns(origins_at(samples.dataset, samples.features, samples.rows), samples.fold)
        return Course("minutes", "fvaf", turns, explained.nanmean(1).cpu().numpy(), 1 / sfreq / 60)

    def lessons(self, problem: SampleProblem, fit: ContinuousFit, tested: TestedSamples) -> Lessons:
        """A closed form is fitted on the first rows, with its scaling, selection and penalty chosen anew."""
        folds, decoder = problem.folds, self.decoder.stand_in()
        if tested.series is None:
            parts = shortened_folds(folds)
        else:
            parts = [(folds.whole, tested.samples.by_fold(tested.series, decoder.n_lags))]
        most = min(training.n_rows for training, _ in parts)

        def score(share: float) -> tuple[dict[str, float], Scores]:
            size = round(share * most)
            found = [score_first_rows(decoder, folds, training, size, tests) for training, tests in parts]
            amounts = {"minutes": size / problem.extracted.front_end.output_sfreq / 60}
            if problem.trials:
                amounts["trials"] = float(round(size / problem.trials.lengths.mean()))
            r, fvaf = torch.cat(found, dim=1).cpu().numpy()
            return amounts, median_scores(problem.names, [], (r, fvaf))

        return Lessons(most, _LEAST_ROWS, score)

    def describe(
        self, problem: SampleProblem, fit: ContinuousFit, tested: TestedSamples, folds: TestedSamples | None
    ) -> Description:
        has_test_set = folds is not tested
        # The analyses are of the training data.
        folds = folds or (self.cross_validate(problem, 0) if self.job.is_fresh else None)
        results = folds.results if folds else []
        samples, entries, final = tested.samples, tested.entries, fit.chain.decoder
        tuned = [result.decoder for result in results]
        self.decoder.review(tuned)
        columns = final.target_details(tuned) | _members(fit, tested)
        if self.settings.analyses.peak_error:
            columns["peak_error_percent"] = peak_error(samples.predicted, samples.measured).tolist()
        if has_test_set and folds:
            columns["cross_validation"] = [folds.scores.of_output(index) for index in range(len(entries))]
        for key, values in columns.items():
            for entry, value in zip(entries.values(), values, strict=True):
                entry[key] = value
        for name, ratio in self.targets.treatment.signal_to_error.items():
            entries.get(name, {})["signal_to_error_db"] = ratio

        analyses = Analyses(self.job, problem, self.surrogates)
        details = ContinuousDetails(
            measured=samples.measured.cpu().numpy(),
            predicted=samples.predicted.cpu().numpy(),
            rows=samples.rows,
            treatment=self.targets.treatment,
            recipe=problem.folds.recipe,
            gap=problem.gap,
            validates=self.decoder.needs_validation,
            chances=tested.chances,
            stand_in=bool(tested.chances and tested.results and not self.job.learns)
            and final.for_surrogates() not in (None, final),
            findings=analyses.run(entries, results, final, fit.whole),
        )
        metrics = {
            "targets": entries,
            "n_samples": fit.whole.n_rows,
            "n_features": fit.whole.n_features,
            "n_trials": len(problem.labels) or None,
            "trials_dropped": dict(problem.dropped),
            **analyses.metrics,
        }
        optional = {
            "session_weights": self._session_weights(problem),
            "training": final.training_details(tuned),
        }
        metrics |= {key: value for key, value in optional.items() if value}
        if has_test_set or len(problem.folds.plan.origins) > 1:
            without_synergies = slice(problem.folds.recipe.synergies, None)
            metrics["mix_ups"] = mix_up_metrics(samples.by_file(without_synergies), self.targets.names)
        named = has_test_set or self.splitter.holds_out is not None
        predictions = _predictions(samples, problem.names, details, named)
        leaks = [] if has_test_set else self._leaks(problem.folds)
        return Description(metrics, list(entries.values()), predictions, details, problem.labels, leaks)

    def as_control(self, job: Job) -> Self:
        control = self.on(replace(job, decoder=WienerFilter(_CONTROL_LAGS)))
        control.decoder, control.tunes_on_folds, control.surrogates = control.job.decoder, True, None
        return control

    def _fit_folds(self, problem: SampleProblem) -> list[FoldResult]:
        decoder, folds = self.decoder, problem.folds

        def numbers(results: list[FoldResult]) -> list[dict[str, float | Tensor]]:
            return [_logged(result, problem.names) for result in results]

        def alone(index: int) -> list[FoldResult]:
            return [run_fold(decoder, folds, index)]

        if self.job.device.type == "cpu" and folds.go_side_by_side(decoder.is_closed_form):
            jobs = [FoldJob("folds", partial(run_folds, decoder, folds), numbers)]
        else:
            jobs = [FoldJob(f"fold_{k + 1}", partial(alone, k), numbers) for k in range(len(folds))]
        done = self.job.training.run_folds(jobs, partial(self.job.progress, "Fitting the folds"))
        return [result for results in done for result in results]

    def _scored(
        self,
        problem: SampleProblem,
        samples: HeldOutSamples,
        baseline: ScorePair,
        chance: Callable[[str, ShareDone], Chance] | None,
    ) -> TestedSamples:
        found: dict[str, Chance] = {}
        for method in as_names(self.settings.chance.methods):
            if method == "trial_shuffle" and samples.trial is None and found:
                notice("Chance by trial shuffling was skipped: there are no trials.")
            elif chance:
                with skipped_if_out_of_memory(f"Chance by {method}"):
                    level = chance(method, partial(self.job.progress, f"Chance: {method.replace('_', ' ')}"))
                    found[level.method] = level
        chances = list(found.values())
        entries = samples.entries(problem.names, baseline, chances)
        held_out, verdict = judge_targets(entries, samples.names, samples.scores, baseline)
        return TestedSamples(held_out, verdict, samples, entries, chances)

    def _session_weights(self, problem: SampleProblem) -> dict[str, int]:
        """With adaptation, a closed form's final fit weighs all sessions alike, however short. Else none."""
        if not (problem.extracted.frozen and self.decoder.is_closed_form):
            return {}
        weights = session_weights(problem.folds)
        return weights if max(weights.values()) > 1 else {}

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


def _members(fit: ContinuousFit, tested: TestedSamples) -> dict[str, list[Any]]:
    """Score a blend's members where the blend itself is tested."""
    final, samples = fit.chain.decoder, tested.samples
    if final.reference_member is None:
        return {}
    if tested.series is None:
        folds = [DecodedRows(r.decoder, r.fold.test, r.predicted, r.measured) for r in tested.results]
        return member_details(folds, test_to_train=1 / max(len(folds) - 1, 1))
    sizes, files = np.bincount(samples.fold).tolist(), samples.by_fold(tested.series, final.n_lags)
    seen = [replace(fit.whole, parts=rows.parts, offset=rows.offset, shared=None) for rows in files]
    by_file = zip(seen, samples.predicted.split(sizes), samples.measured.split(sizes), strict=True)
    return member_details([DecodedRows(final, *each) for each in by_file], 0.0)


def _logged(result: FoldResult, names: list[str]) -> dict[str, float | Tensor]:
    own = result.decoder.fold_numbers()
    numbers: dict[str, float | Tensor] = {f"fold/{name}": value for name, value in own.items()}
    for score, values in {"r": result.r, "fvaf": result.fvaf}.items():
        numbers |= {f"fold/{score}/{name}": value for name, value in zip(names, values, strict=True)}
    return numbers


def _predictions(
    tested: HeldOutSamples, names: list[str], details: ContinuousDetails, named: bool
) -> dict[str, Any]:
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
