"""Samples as a regressor meets them: in folds, in test recordings, and as held-out predictions."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices, Mask, ScorePair
from cortigrasp.data.dataset import Dataset, Origin
from cortigrasp.decoders import Regressor
from cortigrasp.decoders.feature_runs import FeatureRuns
from cortigrasp.decoders.inputs import Series
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation.baselines import DecodedFile, fixed_scores
from cortigrasp.evaluation.cross_validation import FoldResult, fold_scores
from cortigrasp.evaluation.folds import BlockPlan, FoldedData, Recipe, plan_blocks, run_lengths
from cortigrasp.evaluation.learning import Use, decode_in_use, in_batches, rolled
from cortigrasp.evaluation.significance import Chance, widened
from cortigrasp.evaluation.splitters import Splitter
from cortigrasp.evaluation.surrogates import TrialRows
from cortigrasp.features.extract import Features
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.later import rows_by_recording, stretch_origins
from cortigrasp.features.targets import at_features, count_synergies, principal_axes
from cortigrasp.features.trials import Trial, tell_dropped
from cortigrasp.io.limits import check_fits
from cortigrasp.settings.run import Settings
from cortigrasp.solvers.moments import Stretches
from cortigrasp.solvers.scores import fold_median, reference_scores, scores
from cortigrasp.solvers.split import Split
from cortigrasp.stages import Standardise
from cortigrasp.tasks.channels import feature_groups, features_of
from cortigrasp.tasks.features import Extracted
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.targets import Targets, target_entries
from cortigrasp.tasks.trials import mark_trials

_LEAST_JOINTS = 4
# Adaptation restores each channel's level and gain, but not its tuning. Against changes of that, a stronger
# penalty is worth this much FVAF on the training days.
_DRIFT_ALLOWANCE = 0.015
_LEAST_ROWS = 5


def fold_gap(job: Job, front_end: FrontEnd) -> int:
    """Return how many rows apart two blocks must be, to share no sample."""
    if job.settings.published:
        return 0
    extra = round(job.settings.cv.gap * front_end.output_sfreq)
    return job.decoder.n_lags - 1 + front_end.overlap + extra


def folds_of(job: Job, front_end: FrontEnd, series: Series, plan: BlockPlan) -> FoldedData:
    """Return the plan's folds, with the channels, scaling and selection that the settings ask for."""
    settings, channels = job.settings, front_end.used_channels
    _check_memory(series, plan, job.decoder.n_lags)
    whole = series.split(plan.times, job.decoder.n_lags)
    if job.start and not job.is_fresh:
        scaler = job.start.scaler
        whole = replace(whole, columns=scaler.columns, centre=scaler.centre, gain=scaler.gain)
        return FoldedData(whole, Recipe(), plan)
    recipe = Recipe(
        standardise=bool(settings.selection.standardise),
        keep=settings.selection.keep,
        n_best=_best_count(settings.channels, len(channels)),
        channel_of=tuple(channels.index(name) for name in front_end.feature_channels),
        # A whole session or subject is too much to spend on choosing a penalty alone.
        refit=bool(settings.cv.refit or plan.splitter.holds_out),
        published=settings.published,
    )
    if recipe.n_best is None and settings.channels not in ("auto", "all"):
        chosen = features_of(front_end, settings.channels, "channels")
        whole = replace(whole, columns=torch.tensor(chosen, device=job.device))
    return FoldedData(whole, recipe, plan)


def describe_features_to(decoder: Regressor, front_end: FrontEnd, n_features: int, n_targets: int) -> None:
    decoder.set_feature_rate(front_end.output_sfreq)
    decoder.set_feature_channels(front_end.feature_channels)
    if decoder.feature_grouping:
        decoder.set_feature_groups(feature_groups(front_end, decoder.feature_grouping))
    if front_end.causal:
        # Before the training, not after it.
        decoder.check_exportable(n_features, n_targets)


def feature_scaler(train: Split) -> Standardise:
    """Return the stage that selects and scales features as they were for a fit to `train`."""
    ones = train.offset.new_ones(train.n_features)
    columns = torch.arange(train.n_features, device=ones.device) if train.columns is None else train.columns
    centre = torch.zeros_like(ones) if train.centre is None else train.centre
    gain = ones if train.gain is None else train.gain
    return Standardise.of(columns, centre, gain)


def use_of(
    decoder: Regressor,
    train: Split,
    features: Features,
    rows: Indices,
    places: Indices,
    sizes: list[int],
    sfreq: float,
) -> Use:
    """Return one learner's part: the `rows` of the features, for a decoder that was fitted to `train`."""
    if not hasattr(decoder, "memory"):
        decoder.remember(train, sfreq)
    scaler = feature_scaler(train)
    runs = FeatureRuns(scaler(features.x, scaler.initial_state, 0)[0], np.array(features.lengths), rows)
    return Use(decoder, runs, places, sizes, sfreq)


def origins_at(dataset: Dataset, features: Features, rows: Indices) -> list[Origin]:
    return [dataset.segments[segment].origin for segment in features.segment[rows]]


def _best_count(channels: object, available: int) -> int | None:
    if not isinstance(channels, int):
        return None
    if not 1 <= channels <= available:
        raise CortigraspError(
            f"channels={channels} asks for the best N, and N must be from 1 to {available}."
        )
    return channels


def _check_memory(series: Series, plan: BlockPlan, n_lags: int) -> None:
    n_features = series.x.n_columns
    unknowns = min(n_features * n_lags, sum(map(len, plan.times)))
    if series.x.device.type == "cpu":
        # A few sums of the blocks' moments, and the triangular factors of two penalties.
        check_fits(
            8 * (4 * n_lags * n_features**2 + unknowns**2),
            f"Fitting {n_features} features at {n_lags} lags",
            "Use fewer channels, bands or lags (decoder.n_lags).",
        )


@dataclass(frozen=True)
class SampleProblem:
    """`names` and `units` are the decoder's outputs, synergies first."""

    extracted: Extracted
    targets: Targets
    folds: FoldedData
    gap: int
    names: list[str]
    units: list[str]
    trials: TrialRows | None
    labels: list[str]
    dropped: Counter[str]


def pose_problem(
    job: Job, extracted: Extracted, splitter: Splitter, targets: Targets, found: list[Trial] | None
) -> SampleProblem:
    """`found` is None where the data are to be cut into contiguous blocks."""
    settings, n_lags = job.settings, job.decoder.n_lags
    front_end, features = extracted.front_end, extracted.features
    series = series_of(features, targets)
    usable = series.usable(n_lags)
    gap = fold_gap(job, front_end)

    trial, trials, labels, dropped = None, None, [], Counter[str]()
    if found is not None:
        trial, found, dropped = mark_trials(job.dataset, settings, features, found)
    plan = plan_blocks(splitter, usable, series.stretch, trial, gap, stretch_origins(job.dataset, features))
    folds = folds_of(job, front_end, series, plan)
    whole = folds.whole
    if trial is not None and found is not None:
        used = trial[whole.times]
        trials = TrialRows(run_lengths(used), job.device)
        labels = [found[index].label for index in np.unique(used)]
        dropped += Counter({"having no usable sample": len(found) - len(labels)})
        tell_dropped(dropped, len(labels))
    squares = whole.y_squares().tolist()
    constant = [name for name, total in zip(targets.names, squares, strict=True) if not total]
    if constant:
        raise CortigraspError(
            f"The target {listing(constant)} is constant in all the samples used. Choose others with "
            "data.targets."
        )

    n_synergies = 0 if job.start else _synergy_count(job, whole)
    names = [f"synergy_{number + 1}" for number in range(n_synergies)]
    taken = set(names) & set(targets.names)
    if taken:
        raise CortigraspError(f"A target is called {listing(taken)} already. Set targets.synergies=null.")
    names, units = names + targets.names, [""] * len(names) + targets.units
    allowance = _DRIFT_ALLOWANCE if extracted.frozen else 0.0
    folds = folds.with_recipe(synergies=n_synergies, drift_allowance=allowance)
    return SampleProblem(extracted, targets, folds, gap, names, units, trials, labels, dropped)


def series_of(features: Features, targets: Targets) -> Series:
    """Return the features with the targets at their times."""
    y = torch.as_tensor(at_features(targets.values, features), device=features.x.device)
    return Series(Stretches(features.x), Stretches(y), features.lengths)


def _synergy_count(job: Job, whole: Split) -> int:
    wanted = job.settings.targets.synergies
    if not wanted or wanted == "hand" or whole.n_targets < _LEAST_JOINTS:
        return 0
    return count_synergies(principal_axes(whole.y_scatter()[0])[1], wanted, "targets.synergies")


@dataclass(frozen=True)
class HeldOutSamples:
    """`predicted` and `measured` are (rows, outputs), fold after fold, and `scores` are r and FVAF by fold.

    `rows` has each row's place among the `features` of the `dataset`. `fold` and `trial` count from 0.
    """

    dataset: Dataset
    features: Features
    names: list[str]
    rows: Indices
    fold: Indices
    trial: Indices | None
    predicted: Tensor
    measured: Tensor
    scores: tuple[Array, Array]

    def entries(self, names: list[str], baseline: ScorePair, chances: list[Chance]) -> dict[str, Any]:
        """Return each output's entry of the metrics."""
        pooled_r, pooled_fvaf = torch.stack(scores(self.predicted, self.measured)).cpu().numpy()
        # Predictions that are constant in every fold still differ from fold to fold.
        pooled_r[np.isnan(self.scores[0]).all(axis=0)] = np.nan
        return target_entries(names, self.scores, baseline, (pooled_r, pooled_fvaf), chances)

    def with_predictions(self, predicted: Tensor) -> "HeldOutSamples":
        r, fvaf = self._by_fold(scores, predicted, self.measured).cpu().numpy()
        return replace(self, predicted=predicted, scores=(r, fvaf))

    def chance_in_use(
        self,
        uses: Sequence[Use],
        n_surrogates: int,
        seed: int,
        widen: bool,
        progress: Callable[[float], None],
    ) -> Chance:
        """Let the same learners learn targets that are rolled within each fold. `widen` is for folds."""
        rng, sizes, null = np.random.default_rng(seed), np.bincount(self.fold).tolist(), []
        trials = [
            None
            if self.trial is None
            else TrialRows(run_lengths(self.trial[self.fold == fold]), self.measured.device)
            for fold in range(len(sizes))
        ]
        for count in in_batches(n_surrogates, self.measured, progress):
            folds = zip(self.measured.split(sizes), trials, strict=True)
            targets = torch.cat([rolled(y, own, count, rng) for y, own in folds])
            found = self._by_fold(
                reference_scores, decode_in_use(uses, targets).flatten(1), targets.flatten(1)
            )
            null.append(found.unflatten(2, (count, -1)))
        real = self.scores[0]
        by_fold = np.where(np.isnan(real[:, None]), np.nan, torch.cat(null, 2).cpu().numpy())
        r, fvaf = (widened(fold_median(own)) if widen else fold_median(own) for own in by_fold)
        return Chance("learnt_shift", fold_median(real), r, fvaf)

    def _by_fold(self, score: Callable[[Tensor, Tensor], Any], predicted: Tensor, measured: Tensor) -> Tensor:
        """Return r and FVAF, as (2, folds, columns)."""
        sizes = np.bincount(self.fold).tolist()
        pairs = zip(predicted.split(sizes), measured.split(sizes), strict=True)
        return torch.stack([torch.stack(score(*pair)) for pair in pairs], 1)

    def by_fold(self, series: Series, n_lags: int) -> list[Split]:
        """Return each fold's rows of a series that is laid out as the features are."""
        rows = series.split([self.rows[self.fold == number] for number in range(len(self.names))], n_lags)
        return [rows.take([number]) for number in range(len(self.names))]

    def by_file(self, columns: slice) -> dict[str, tuple[Array, Array]]:
        """Return each file's predicted and measured values."""
        predicted, measured = (values[:, columns].cpu().numpy() for values in (self.predicted, self.measured))
        files = {}
        for origin, span in rows_by_recording(self.dataset, self.features).items():
            own = (span.start <= self.rows) & (self.rows < span.stop)
            if own.any():
                files[origin.file] = predicted[own], measured[own]
        return files


def tested_in_folds(
    dataset: Dataset, problem: SampleProblem, results: Sequence[FoldResult]
) -> HeldOutSamples:
    places = problem.folds.rows([block for result in results for block in result.fold.test_blocks])
    return HeldOutSamples(
        dataset,
        problem.extracted.features,
        names=[result.fold.name for result in results],
        rows=problem.folds.whole.times[places],
        fold=np.repeat(np.arange(len(results)), [len(result.measured) for result in results]),
        trial=problem.trials.of_row[places] if problem.trials else None,
        predicted=torch.cat([result.predicted for result in results]),
        measured=torch.cat([result.measured for result in results]),
        scores=fold_scores(results),
    )


def tested_in_files(dataset: Dataset, features: Features, files: Sequence[DecodedFile]) -> HeldOutSamples:
    starts = {origin.file: span.start for origin, span in rows_by_recording(dataset, features).items()}
    lengths = [file.trials.lengths for file in files if file.trials]
    trial = None
    if lengths:
        trial = np.repeat(np.arange(sum(map(len, lengths))), np.concatenate(lengths))
    return HeldOutSamples(
        dataset,
        features,
        names=[file.name for file in files],
        rows=np.concatenate([starts[file.name] + file.scored for file in files]),
        fold=np.repeat(np.arange(len(files)), [len(file.scored) for file in files]),
        trial=trial,
        predicted=torch.cat([file.predicted for file in files]),
        measured=torch.cat([file.measured for file in files]),
        scores=fixed_scores(files),
    )


def decoded_files(
    dataset: Dataset,
    settings: Settings,
    outputs: Features,
    measured: Tensor,
    usable: Mask,
    trials: list[Trial] | None,
) -> list[DecodedFile]:
    """Pair a decoder's outputs with what was measured, file by file, in the `usable` rows of any trials."""
    trial = None
    if trials is not None:
        trial, kept, dropped = mark_trials(dataset, settings, outputs, trials)
        tell_dropped(dropped, len(kept))
        usable = usable & (trial >= 0)
    spans = {origin.file: span for origin, span in rows_by_recording(dataset, outputs).items()}
    files = []
    for name in dict.fromkeys(segment.origin.file for segment in dataset.segments):
        span = spans.get(name, slice(0))
        scored = np.flatnonzero(usable[span])
        if len(scored) < _LEAST_ROWS:
            notice(f"{name} was not scored: it has almost no sample with clean inputs and known targets.")
            continue
        own = None if trial is None else TrialRows(run_lengths(trial[span][scored]), measured.device)
        files.append(DecodedFile(name, outputs.x[span], scored, measured[span][scored], own))
    if not files:
        raise CortigraspError(
            "No test recording has samples to score. Check that they hold the targets, and any trials."
        )
    return files
