"""Folds of continuous samples, with all that is fitted around a decoder: scaling, selection and synergies."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices, Mask, Returned
from cortigrasp.data.dataset import Origin
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation.splitters import ContiguousBlocks, Partition, Splitter, Unit, group_names
from cortigrasp.features.targets import principal_axes
from cortigrasp.solvers.devices import side_by_side, upload
from cortigrasp.solvers.moments import Stretches
from cortigrasp.solvers.ridge import Penalty, RidgeFit, fit_ridge
from cortigrasp.solvers.shared_ridge import SharedRidge, worth_sharing
from cortigrasp.solvers.split import Split, standardising_gain

_LEAST_SAMPLES = 5
_BLOCKS_IN_A_GROUP = 5  # where there are too few groups to validate and rank on whole ones
_ENOUGH_GROUPS = 4
_MANY_GROUPS = 8
_ENOUGH_ROWS = 5000
_LEAST_SIDE_BY_SIDE = 200  # design columns; a narrower fit spends its time in the interpreter
_MOST_SIDE_BY_SIDE = 1200  # a wider one shares its work with the other folds
_MOST_WEIGHT = 40


@dataclass(frozen=True)
class BlockPlan:
    """Each block's samples and its unit, with the splitter that gives them their roles.

    `origins` are the recordings', and `recording` gives the index among them of each sample in the blocks.
    """

    times: list[Indices]
    units: list[Unit]
    splitter: Splitter
    origins: list[Origin]
    recording: Indices


def plan_blocks(
    splitter: Splitter,
    usable: Mask,
    stretch: Indices,
    trial: Indices | None = None,
    gap: int = 0,
    origins: Sequence[Origin] | None = None,
) -> BlockPlan:
    """Cut the usable samples as the splitter needs them.

    `stretch` and `trial` give each sample's, with -1 for no trial, and `origins` each stretch's. For a
    splitter that holds out groups, no block reaches across two files. Otherwise there is one block a fold,
    with a `gap` between them, and a block that spans files counts to the first.
    """
    origins = list(origins or [Origin()] * (int(stretch.max(initial=0)) + 1))
    numbers = {origin: number for number, origin in enumerate(dict.fromkeys(origins))}
    recordings = list(numbers)
    recording = np.array([numbers[origin] for origin in origins])[stretch]
    if splitter.holds_out is None:
        blocks = cut_blocks(usable, stretch, trial, splitter.n_folds, gap)
    else:
        blocks = _cut_each_file(usable, recording, trial, recordings, splitter.holds_out)
    units = [Unit(recordings[recording[block[0]]]) for block in blocks]
    return BlockPlan(blocks, units, splitter, recordings, recording[np.concatenate(blocks)])


def cut_blocks(
    usable: Mask, stretch: Indices, trial: Indices | None, n_folds: int, gap: int
) -> list[Indices]:
    """Return each block's samples: whole consecutive trials, or with none, equal contiguous parts.

    A block drops the samples that lie within `gap` of the previous block in the same stretch.
    """
    times = np.flatnonzero(usable if trial is None else usable & (trial >= 0))
    n_trials = n_folds if trial is None else len(np.unique(trial[times]))
    if n_trials < n_folds:
        raise CortigraspError(
            f"There are {n_trials} usable trials for {n_folds} folds, and a fold needs a whole trial. "
            "Lower the number of folds (cv.folds, or n_folds in Python), or give more trials."
        )
    blocks = _divide(times, trial, n_folds)
    ends = [block[-1] if len(block) else -1 for block in blocks]
    blocks[1:] = [
        block[(block > end + gap) | (stretch[block] != stretch[end])]
        for block, end in zip(blocks[1:], ends[:-1], strict=True)
    ]
    if min(map(len, blocks)) < _LEAST_SAMPLES:
        raise CortigraspError(
            f"Too few samples for {n_folds} folds: {len(times)} are usable, and each fold needs "
            f"{_LEAST_SAMPLES} beyond a gap of {gap}. Lower the folds (cv.folds) or the lags "
            "(decoder.n_lags), or give longer data."
        )
    return blocks


def _cut_each_file(
    usable: Mask, recording: Indices, trial: Indices | None, origins: list[Origin], level: str
) -> list[Indices]:
    """The blocks of one file need no gap, since they are tested together or not at all."""
    times = np.flatnonzero(usable if trial is None else usable & (trial >= 0))
    files = np.split(times, np.flatnonzero(np.diff(recording[times])) + 1)
    files = [file for file in files if len(file) >= _LEAST_SAMPLES]
    if not files:
        raise CortigraspError("No file has enough usable samples. Lower decoder.n_lags, or give longer data.")
    used = [int(recording[file[0]]) for file in files]
    empty = [origin.file for number, origin in enumerate(origins) if number not in used]
    if empty:
        notice(f"Left out, for having almost no usable sample: {listing(empty)}.")
    groups = group_names([origins[number] for number in used], level)
    n_files = Counter(groups)
    blocks = []
    for file, group in zip(files, groups, strict=True):
        wanted = 1 if len(n_files) >= _ENOUGH_GROUPS else math.ceil(_BLOCKS_IN_A_GROUP / n_files[group])
        possible = len(file) // _LEAST_SAMPLES if trial is None else len(run_lengths(trial[file]))
        blocks += _divide(file, trial, min(wanted, possible))
    return blocks


def _divide(times: Indices, trial: Indices | None, n_blocks: int) -> list[Indices]:
    if trial is None:
        return np.array_split(times, n_blocks)
    starts = np.r_[0, np.flatnonzero(np.diff(trial[times])) + 1]
    return np.split(times, [group[0] for group in np.array_split(starts, n_blocks)[1:]])


def run_lengths(labels: Indices) -> Indices:
    """Return the lengths of the runs of equal labels."""
    return np.diff(np.r_[0, np.flatnonzero(np.diff(labels)) + 1, len(labels)])


def fit_one_penalty(train: Split, validation: Split | None, penalty: Penalty, n_leading: int) -> RidgeFit:
    """Fit ridge with the one penalty that suits the leading targets best, each counting alike."""

    def loss(weights: Tensor) -> Tensor:
        assert validation is not None
        leading = weights[:, :, :n_leading]
        predicted = validation.convolve(leading.flatten(1), train.x_mean).unflatten(1, leading.shape[1:])
        errors = (predicted + (train.y_mean - validation.targets())[:, None, :n_leading]).square().mean(0)
        shares = errors / train.y_squares()[:n_leading].clamp(min=1e-100)
        return shares.sum(1, keepdim=True).expand(weights.shape[1:])

    return fit_ridge(train, penalty, loss)


def weight_sizes(weights: Tensor, n_lags: int) -> Tensor:
    """Return (lags, features), oldest lag first: the norm over targets of weights of (width, targets)."""
    return weights.unflatten(0, (n_lags, -1)).norm(dim=2)


def rank_channels(weights: Tensor, n_lags: int, channel_of: Tensor, n_channels: int) -> Tensor:
    """Return the channels, best first, by their features' summed weight sizes."""
    sizes = weights.new_zeros(n_channels).index_add_(0, channel_of, weight_sizes(weights, n_lags).sum(0))
    return torch.argsort(sizes, descending=True, stable=True)


@dataclass(frozen=True)
class Recipe:
    """What each fold fits on its training blocks.

    `keep` is the share of features kept, by correlation. `synergies` are put in front of the targets.
    `channel_of` gives each feature's channel, for `n_best`. With `refit`, the validation block joins the
    training blocks once it has served. `published` takes scaling, synergies and ranking from all data.
    `drift_allowance` is the FVAF that a decoder may give up for a stronger penalty, which leans less on
    single channels.
    """

    standardise: bool = False
    keep: float = 1.0
    synergies: int = 0
    n_best: int | None = None
    channel_of: tuple[int, ...] | None = None
    refit: bool = False
    published: bool = False
    drift_allowance: float = 0.0


@dataclass(frozen=True)
class Fold:
    index: int
    train: Split
    validation: Split | None
    test: Split
    refit: bool
    training_blocks: list[int]  # what the final fit sees
    test_blocks: list[int]
    name: str  # the fold's number, or the file, session or subject that it holds out

    @property
    def fitted_on(self) -> Split:
        return self.train + self.validation if self.refit and self.validation else self.train


def features_kept(n_features: int, keep: float) -> int:
    """Round to the nearest count, halves upwards."""
    return max(int(n_features * keep + 0.5), 1)


class FoldedData:
    """The blocks of `whole` in the roles that the plan's splitter gives them, as a decoder sees them.

    With no plan, fold k tests on block k and, where a choice is needed, validates on the next.
    """

    def __init__(self, whole: Split, recipe: Recipe, plan: BlockPlan | None = None) -> None:
        self.whole = whole
        self.recipe = recipe
        self.plan = plan or _one_block_a_fold(whole)
        self._partitions: dict[bool, list[Partition]] = {}
        self._trains: dict[bool, list[Split]] = {}

    def __len__(self) -> int:
        return len(self.partitions(validate=False))

    def partitions(self, validate: bool) -> list[Partition]:
        if validate not in self._partitions:
            self._partitions[validate] = self.plan.splitter.checked_split(self.plan.units, validate)
        return self._partitions[validate]

    def rows(self, blocks: Sequence[int]) -> Indices:
        """Return where the rows of these blocks lie among all rows of `whole`."""
        ends = np.cumsum([0] + [block.n_rows for block in self.whole.blocks])
        return np.concatenate([np.arange(ends[block], ends[block + 1]) for block in blocks])

    def with_recipe(self, **changes: Any) -> "FoldedData":
        """Return the same folds of the same data, with other things fitted around the decoder."""
        return FoldedData(self.whole, replace(self.recipe, **changes), self.plan)

    def restricted(self, features: list[int]) -> "FoldedData":
        """Return the same folds with these features of the data alone, and no selection among them."""
        x = self.whole.blocks[0].x.select(upload(features, self.whole.offset.device))
        return self.with_features(x)

    def with_features(self, x: Tensor | Stretches) -> "FoldedData":
        """Return the same folds with other features, and no selection among them."""
        recipe = replace(self.recipe, keep=1.0, n_best=None, channel_of=None)
        return FoldedData(self.whole.with_features(x), recipe, self.plan)

    def with_other_values(self, x: Tensor | Stretches) -> "FoldedData":
        """Return the same folds, selection included, with other values of the same features."""
        data = self.whole.with_features(x)
        if self.whole.columns is not None:
            data = data.select(self.whole.columns)
        return FoldedData(data, self.recipe, self.plan)

    def fold(self, index: int, validate: bool) -> Fold:
        partition = self.partitions(validate)[index]
        if validate not in self._trains:
            self._trains[validate] = self._prepare_all(validate)
        train = self._trains[validate][index]
        validation = self.whole.take(partition.validation).seen_as(train) if validate else None
        test = self.whole.take(partition.test).seen_as(train)
        refit = validate and self.recipe.refit
        fitted_on = partition.train + partition.validation if refit else partition.train
        return Fold(index, train, validation, test, refit, fitted_on, partition.test, partition.name)

    def go_side_by_side(self, closed_form: bool) -> bool:
        """Say whether the folds are fitted on a thread each: closed forms that are neither tiny nor large."""
        widest = min(_MOST_SIDE_BY_SIDE, 0.75 * self.whole.n_rows)
        return closed_form and _LEAST_SIDE_BY_SIDE <= self.whole.width <= widest

    def map(self, work: Callable[[Fold], Returned], validate: bool, closed_form: bool) -> Iterator[Returned]:
        """Yield each fold's result."""
        whole = self.whole
        if not self.go_side_by_side(closed_form):
            return (work(self.fold(index, validate)) for index in range(len(self)))
        whole.gather_moments()
        return side_by_side(work, [self.fold(i, validate) for i in range(len(self))], whole.offset.device)

    def _prepare_all(self, validate: bool) -> list[Split]:
        trains = [self.whole.take(partition.train) for partition in self.partitions(validate)]
        trains = list(map(self._prepared, trains, self._loadings(trains)))
        if self.plan.splitter.holds_out and len(trains) >= _MANY_GROUPS:
            # A pass over all training rows in every fold would cost as the square of the sessions.
            trains = [replace(train, enough_rows=_ENOUGH_ROWS) for train in trains]
        # The shared solver passes over all rows for every fold, which does not pay with a fold a session.
        if self.plan.splitter.holds_out or not worth_sharing(self.whole, trains):
            return trains
        shared = SharedRidge(self.whole, trains)
        return [replace(train, shared=shared) for train in trains]

    def prepare(self, train: Split) -> Split:
        """Fit the recipe, and return the rows as the decoder is to see them."""
        return self._prepared(train, self._loadings([train])[0])

    def _loadings(self, trains: list[Split]) -> Sequence[Tensor | None]:
        if not self.recipe.synergies:
            return [None] * len(trains)
        sources = [self.whole] * len(trains) if self.recipe.published else trains
        scatters = torch.cat([source.y_scatter() for source in sources])
        return principal_axes(scatters, like=self.synergies[0])[0][:, :, : self.recipe.synergies].unbind()

    def _prepared(self, train: Split, loadings: Tensor | None) -> Split:
        recipe = self.recipe
        source = self.whole if recipe.published else train
        train = replace(train, drift_allowance=recipe.drift_allowance)
        if recipe.standardise:
            train = replace(train, centre=source.x_mean[-1], gain=standardising_gain(source))
        if loadings is not None:
            joints = torch.eye(len(loadings), dtype=loadings.dtype, device=loadings.device)
            shift = torch.cat([-source.y_mean @ loadings, torch.zeros_like(source.y_mean)])
            train = replace(train, mixing=torch.cat([loadings, joints], dim=1), shift=shift)
        if recipe.n_best:
            train = train.select(self._best_channels(source.seen_as(train), recipe.n_best))
        if recipe.keep < 1:
            train = train.select(self._most_correlated(train))
        return train

    @cached_property
    def synergies(self) -> tuple[Tensor, Tensor]:
        """All data's loadings and shares of variance. Folds take only their signs from these."""
        return principal_axes(self.whole.y_scatter()[0])

    @property
    def n_leading(self) -> int:
        """How many first targets rank channels and features: the synergies, or with none, all."""
        return self.recipe.synergies or self.whole.n_targets

    def channels(self) -> tuple[Tensor, Tensor]:
        """Return the channels in use, and each feature's index among them."""
        channels, index = (upload(values, self.whole.offset.device) for values in self._channels_on_host)
        return channels, index

    @cached_property
    def _channels_on_host(self) -> tuple[Indices, Indices]:
        channel_of = np.array(self.recipe.channel_of or range(len(self.whole.offset)))
        if self.whole.columns is not None:
            channel_of = channel_of[self.whole.columns.cpu().numpy()]
        return np.unique(channel_of, return_inverse=True)

    def _best_channels(self, source: Split, n_best: int) -> Tensor:
        last = len(source.parts) - 1
        if not last:
            raise CortigraspError("Ranking channels needs two training blocks. Set cv.folds to 4 or more.")
        fit = fit_one_penalty(source.take(range(last)), source.take([last]), "auto", self.n_leading)
        channels, channel_of = self.channels()
        order = rank_channels(fit.weights[:, : self.n_leading], source.n_lags, channel_of, len(channels))
        is_left_out = order.argsort()[channel_of] >= n_best
        sizes = np.bincount(self._channels_on_host[1])
        if np.ptp(sizes):
            return (~is_left_out).nonzero()[:, 0]
        # The number of features is known, so a GPU need not be waited for.
        return is_left_out.argsort(stable=True)[: n_best * sizes[0]]

    def _most_correlated(self, train: Split) -> Tensor:
        products = train.cross()[-train.n_features :, : self.n_leading]
        spreads = torch.outer(train.x_variance().sqrt(), train.y_squares()[: self.n_leading].sqrt())
        strength = torch.where(spreads > 0, products.abs() / spreads, 0.0).amax(1)
        order = strength.argsort(descending=True, stable=True)
        return order[: features_kept(train.n_features, self.recipe.keep)].sort().values


def _one_block_a_fold(whole: Split) -> BlockPlan:
    times = [block.times for block in whole.blocks]
    recording = np.zeros(whole.n_rows, np.int64)
    return BlockPlan(times, [Unit()] * len(times), ContiguousBlocks(len(times)), [Origin()], recording)


def session_weights(folds: FoldedData) -> dict[str, int]:
    """Return how often each session's rows must count for all to weigh about the same.

    Where sessions are not known, each file is taken for one.
    """
    names, counts = np.unique(_session_of_row(folds), return_counts=True)
    weights = (counts.max() // counts).clip(max=_MOST_WEIGHT)
    return dict(zip(names.tolist(), weights.tolist(), strict=True))


def weighted_whole(folds: FoldedData, weights: dict[str, int]) -> Split:
    """Return all the data, prepared for a fit, with each session's rows repeated by its weight.

    Repeated rows share their moments. The features are scaled down so that a penalty keeps its strength.
    """
    whole, session = folds.whole, _session_of_row(folds)
    lengths = run_lengths(np.unique(session, return_inverse=True)[1])
    repeated = whole
    for start, length in zip((np.cumsum(lengths) - lengths).tolist(), lengths.tolist(), strict=True):
        rows = whole.row_range(start, start + length)
        for _ in range(weights[session[start]] - 1):
            repeated += rows
    prepared = folds.prepare(repeated)
    gain = torch.ones_like(prepared.x_mean[-1]) if prepared.gain is None else prepared.gain
    return replace(prepared, gain=gain * (whole.n_rows / repeated.n_rows) ** 0.5)


def _session_of_row(folds: FoldedData) -> np.ndarray:
    names = group_names(folds.plan.origins, "session")
    if None in names:
        names = group_names(folds.plan.origins, "file")
    return np.array(names)[folds.plan.recording]
