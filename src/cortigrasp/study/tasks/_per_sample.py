"""What the tasks that fit a regressor to every sample have in common."""

from dataclasses import replace

import torch

from cortigrasp.decoders import Regressor
from cortigrasp.decoders._arrays import Series
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation._folds import FoldedData, Recipe
from cortigrasp.evaluation.splitters._blocks import BlockPlan
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.io._limits import check_fits
from cortigrasp.solvers.moments._split import Split
from cortigrasp.stages import Standardise
from cortigrasp.study._job import Job
from cortigrasp.study.inputs._channels import features_of
from cortigrasp.study.tasks.continuous._groups import feature_groups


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
    recipe = Recipe(
        standardise=bool(settings.selection.standardise),
        keep=settings.selection.keep,
        n_best=_best_count(settings.channels, len(channels)),
        channel_of=tuple(channels.index(name) for name in front_end.feature_channels),
        # A whole session or subject is too much to spend on choosing a penalty alone.
        refit=bool(settings.cv.refit or plan.splitter.holds_out),
        published=settings.published,
    )
    if recipe.n_best is None and settings.channels != "all":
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
