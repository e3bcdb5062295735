"""Fit the stages and the scaling of a view to training trials."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from cortigrasp.features._views import View
from cortigrasp.solvers._threads import side_by_side
from cortigrasp.stages import FittedStage, Parallel, Sequential, Stage, Standardise

# A group's summed variance: that of 50 standardised features, for which MKL's default widths are made.
_GROUP_VARIANCE = 50.0
_VALUES_AT_ONCE = 2**20


class FittedView(NamedTuple):
    """A view's fitted stages. Its features are `(their output - centre) * gain`."""

    view: View
    stages: list[FittedStage]
    centre: Tensor
    gain: Tensor

    def transform(self, rows: Tensor) -> Tensor:
        for stage in self.stages:
            rows = in_pieces(stage, rows)
        return (rows - self.centre) * self.gain

    def all_stages(self) -> list[Stage]:
        """Return the stages from a window to the features before their scaling."""
        running = [self.view.running] if self.view.running else []
        return [*self.view.fixed, *running, *self.stages]


class SharedStages(NamedTuple):
    """Trials that have passed a view's first stages, which use no labels, and the `rest` of that view."""

    rest: View
    train: Tensor
    test: Tensor

    @classmethod
    def of(cls, view: View, train: Tensor, test: Tensor, labels: Tensor) -> "SharedStages":
        shared = list(takewhile(lambda stage: not stage.uses_labels, view.fitted))
        fitted, train = fit_view(replace(view, fitted=shared, scaling="none"), train, labels)
        return cls(replace(view, fitted=view.fitted[len(shared) :]), train, fitted.transform(test))

    def features(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the training and the test trials' features, for one labelling of the first."""
        fitted, seen = fit_view(self.rest, self.train, labels)
        return seen, fitted.transform(self.test)


@torch.no_grad()
def fit_view(view: View, rows: Tensor, labels: Tensor) -> tuple[FittedView, Tensor]:
    """Return the fitted view, and the training trials' features."""
    stages = []
    for unfitted in view.fitted:
        stage = copy.deepcopy(unfitted).to(rows.device)
        stage.fit(rows, labels)
        rows = in_pieces(stage, rows)
        stages.append(stage)
    centre, gain = _scaling(view, rows)
    return FittedView(view, stages, centre, gain), (rows - centre) * gain


def joined_views(views: Sequence[FittedView]) -> tuple[Stage, Standardise]:
    """Return the stage from a window to the views' features side by side, and what then scales them."""
    branches = [Sequential(copy.deepcopy(fitted.all_stages())) for fitted in views]
    centre = torch.cat([fitted.centre for fitted in views])
    gain = torch.cat([fitted.gain for fitted in views])
    scaler = Standardise.of(torch.arange(len(centre), device=centre.device), centre, gain)
    return Parallel(branches).to(centre.device), scaler


def in_pieces(stage: Stage, rows: Tensor) -> Tensor:
    """Run a stage that has no memory over rows, so many at a time as take little memory."""
    pieces = rows.split(max(_VALUES_AT_ONCE // rows.shape[1], 1))

    @torch.no_grad()
    def run(piece: Tensor) -> Tensor:
        return stage(piece, stage.initial_state, 0)[0]

    # torch decomposes a batch of matrices on one thread.
    return torch.cat(list(side_by_side(run, pieces, rows.device)))


def _scaling(view: View, x: Tensor) -> tuple[Tensor, Tensor]:
    if view.scaling == "none":
        return torch.zeros_like(x[0]), torch.ones_like(x[0])
    centre = x.mean(0)
    variance = (x - centre).square().mean(0)
    # What a constant feature leaves after centring is rounding error.
    varies = variance.sqrt() > len(x) * torch.finfo(x.dtype).eps * centre.abs()
    if view.scaling == "group":
        for group in view.groups.values():
            columns = torch.tensor(list(group), device=x.device)
            variance[columns] = variance[columns].sum() / _GROUP_VARIANCE
    return centre, torch.where(varies & (variance > 0), variance.rsqrt(), 0.0)
