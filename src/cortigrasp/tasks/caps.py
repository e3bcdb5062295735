"""The smallest cap for classes and onsets: electrodes are ranked on training data, and each cap is then worn.

A cap's score is that of a recording with its electrodes alone, so each has a front end of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders.classifiers.pipeline import fit_view
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation.classification.design import Codes
from cortigrasp.evaluation.classification.fits import Fitted, FoldFits, TrialWindows, predict_held_out
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.folds import FoldedData
from cortigrasp.evaluation.splitters import Partition
from cortigrasp.solvers.discriminant import indicators
from cortigrasp.tasks.features import Extracted

USUAL_CAP = 8  # electrodes, where a curve is asked for and no number
_RIDGE = 0.1  # of a feature's variance


@dataclass(frozen=True)
class Electrodes:
    """The candidates, as a linear classifier sees them in `windows`, and how to `wear` some of them."""

    windows: TrialWindows
    folds: TrialFolds
    wear: Callable[[list[str]], Extracted]
    _ranked: dict[tuple[int, ...], list[str]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def names(self) -> list[str]:
        pipeline = self.windows.pipeline
        return list(dict.fromkeys(pipeline.front_end.feature_channels[index] for index in pipeline.chosen))

    @property
    def training_trials(self) -> list[int]:
        return [trial for trial, unit in enumerate(self.folds.units) if not unit.is_test]

    def ranked(self, train: Sequence[int]) -> list[str]:
        """Return the electrodes, the best first, by these trials alone."""
        if tuple(train) not in self._ranked:
            order = eliminate_backwards(self._separation(train))
            self._ranked[tuple(train)] = [self.names[place] for place in order]
        return self._ranked[tuple(train)]

    def _separation(self, train: Sequence[int]) -> Array:
        """Return how far apart the classes' means lie in the features of each pair of electrodes.

        In the tangent space, the sum over a cap is near the squared Riemannian distance of those means.
        """
        pipeline, rows = self.windows.pipeline, self.windows.rows_of(train)
        codes = torch.as_tensor(self.folds.codes[train], device=rows.device)
        x = fit_view(pipeline.offered, rows, codes)[1]
        members = indicators(codes, len(self.folds.classes), x.dtype)
        between = ((members.T @ x).square() / members.sum(0).clamp(min=1).unsqueeze(1)).sum(0)
        # A feature that is only noise has this much, and must not count for being large.
        gains = (between - (members.any(0).sum() - 1) * x.var(0)).cpu().numpy()
        owners = np.array([self.names.index(pipeline.front_end.feature_channels[k]) for k in pipeline.chosen])
        pairs = (
            np.triu_indices(len(owners))
            if pipeline.front_end.adapts_windows
            else [np.arange(len(owners))] * 2
        )
        separation = np.zeros((len(self.names), len(self.names)))
        np.add.at(separation, (owners[pairs[0]], owners[pairs[1]]), gains.reshape(-1, len(pairs[0])).sum(0))
        return separation + separation.T - np.diag(np.diag(separation))


def eliminate_backwards(separation: Array) -> Indices:
    """Drop the electrode that adds least to those that are left, until none is. Return the last first."""
    left, dropped = list(range(len(separation))), []
    while left:
        dropped.append(left.pop(int(separation[np.ix_(left, left)].sum(axis=1).argmin())))
    return np.array(dropped[::-1])


@dataclass(frozen=True)
class CapFits:
    """Fits each partition on the best `size` electrodes of its own training trials.

    `fits_on` takes a cap's features and the partition's place to the fits on them.
    """

    electrodes: Electrodes
    size: int
    fits_on: Callable[[Extracted, int], FoldFits]
    permutes_exactly: bool
    learns: bool = False
    scale_on_all = False

    def fit(self, partitions: Sequence[Partition], codes: Codes | None, labellings: Codes) -> Fitted:
        caps = [frozenset(self.electrodes.ranked(each.train)[: self.size]) for each in partitions]
        found = []
        for cap in dict.fromkeys(caps):
            extracted = self.electrodes.wear(sorted(cap))
            for number in (number for number, own in enumerate(caps) if own == cap):
                found.append(self.fits_on(extracted, number).fit([partitions[number]], codes, labellings))
        # Each has zeros for the trials that it does not test.
        probabilities = (
            None if codes is None else np.sum([np.asarray(each.probabilities) for each in found], 0)
        )
        return Fitted(probabilities, np.sum([each.permuted for each in found], 0, dtype=np.int16), {})


@dataclass(frozen=True)
class CapFindings:
    """`best` ranks the electrodes on all training trials. `chosen` is the share of folds that kept each."""

    best: list[str]
    size: int
    chosen: dict[str, float]
    sizes: list[int]
    scores: list[float]


def cap_findings(
    names: list[str],
    best: list[str],
    of_folds: list[list[str]],
    size: int,
    score: Callable[[int], float] | None,
) -> CapFindings:
    """`of_folds` has each fold's ranking. With a `score` of each size, the curve doubles that from two."""
    chosen = {name: float(np.mean([name in ranked[:size] for ranked in of_folds])) for name in names}
    doubled = (2**power for power in range(1, len(names).bit_length()))
    curve = {own: score(own) for own in sorted({*doubled, size, len(names)})} if score else {}
    return CapFindings(best, size, chosen, list(curve), list(curve.values()))


def describe_caps(electrodes: Electrodes, fits: CapFits, with_curve: bool) -> CapFindings:
    """The curve has the closed form in place of the classifier."""
    folds = electrodes.folds

    def score(size: int) -> float:
        options = {"closed_form_only": True, "illustrates": True}
        named = predict_held_out(
            replace(fits, size=size), folds, folds.codes[None][:0], **options
        ).predictions
        return float(folds.score(folds.codes[folds.tested], named[0]))

    best, of_folds = (
        electrodes.ranked(electrodes.training_trials),
        [electrodes.ranked(own.train) for own in folds.fits],
    )
    return cap_findings(electrodes.names, best, of_folds, fits.size, score if with_curve else None)


def best_of(ranked: list[str], size: int | None) -> list[str] | None:
    """Return the cap that `channels=size` asks for, if it asks for one."""
    if size is not None and not 0 < size <= len(ranked):
        raise CortigraspError(
            f"channels={size} asks for the best of {len(ranked)} electrodes ({listing(ranked)}). Give a "
            "number from 1 to that."
        )
    return None if size is None else ranked[:size]


@dataclass(frozen=True)
class OnsetElectrodes:
    """The candidates of a detector: `owners` has the electrode of each feature of the `folds`."""

    folds: FoldedData
    owners: list[str]
    wear: Callable[[list[str]], Extracted]
    _ranked: dict[tuple[int, ...], list[str]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.owners))

    def ranked(self, blocks: Sequence[int]) -> list[str]:
        """Drop the electrode that a ridge regression on these blocks misses least, until none is left."""
        if tuple(blocks) not in self._ranked:
            train = self.folds.whole.take(blocks)
            gram, cross = train.gram()[0].cpu().numpy(), train.cross().cpu().numpy()[:, 0]
            spread = np.sqrt(gram.diagonal().clip(1e-200))
            inverse = np.linalg.inv(gram / spread / spread[:, None] + _RIDGE * np.eye(len(gram)))
            owners, weights, dropped = np.tile(self.owners, train.n_lags), inverse @ (cross / spread), []
            while len(owners):
                places = {name: owners == name for name in dict.fromkeys(owners.tolist())}
                solved = {name: np.linalg.inv(inverse[np.ix_(own, own)]) for name, own in places.items()}
                dropped.append(
                    min(places, key=lambda name: weights[places[name]] @ solved[name] @ weights[places[name]])
                )
                own = places[dropped[-1]]
                shares = inverse[np.ix_(~own, own)] @ solved[dropped[-1]]
                inverse = inverse[np.ix_(~own, ~own)] - shares @ inverse[np.ix_(own, ~own)]
                owners, weights = owners[~own], weights[~own] - shares @ weights[own]
            self._ranked[tuple(blocks)] = dropped[::-1]
        return self._ranked[tuple(blocks)]


def cap_metrics(caps: CapFindings, measure: str) -> dict[str, Any]:
    metrics: dict[str, Any] = {"electrodes": {"ranking": caps.best, "n": caps.size, "chosen": caps.chosen}}
    return metrics | (
        {"channel_curve": {"n_channels": caps.sizes, measure: caps.scores}} if caps.sizes else {}
    )
