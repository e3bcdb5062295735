"""A trial's way from the front end to a classifier, offline and as a stream."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.decoders.classifiers.base import Classifier
from cortigrasp.decoders.inputs import as_features, check_count, encode_labels
from cortigrasp.errors import CortigraspError
from cortigrasp.features.extract import Features
from cortigrasp.features.front_end import FrontEnd, TrialWindow, View
from cortigrasp.solvers.devices import side_by_side
from cortigrasp.solvers.discriminant import Components, fit_discriminants
from cortigrasp.stages import FittedStage, Parallel, Sequential, SlidingWindow, Stage, Standardise

# A group's summed variance: that of 50 standardised features, for which MKL's default widths are made.
_GROUP_VARIANCE = 50.0
_VALUES_AT_ONCE = 2**20
_WINDOWS_AT_ONCE = 64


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
        return [*self.view.fixed, *running, *self.view.recentred, *self.stages]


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


class TrialPipeline:
    """Takes windows of a front end's output to a classifier, in the same way for every pair of the two.

    The front end offers a view of the window: its filter bank, or the samples themselves. The classifier
    takes that view, or asks for others. `describe` does all that needs no training, once for all folds, and
    `fit` does the rest on a fold's training trials.

    Parameters
    ----------
    front_end : FrontEnd
    classifier : Classifier
        It is copied for each fit.
    n_samples : int
        The window's length, in rows of the front end's output.
    chosen : list of int or None
        The front end's features to use. None is all.
    groups : dict or None
        Places in `chosen`, by scalp region. Rhythms are grouped by band instead.
    adapt : {'none', 'running'}
        Whether covariances are recentred on their running mean.
    fitted_stages : list of callables
        Each takes a number of inputs and gives a `FittedStage`, to follow the front end's own.

    Attributes
    ----------
    hop : int
        The front end's rows from one streamed decision to the next.
    views : list of View
        What the classifier sees.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        classifier: Classifier,
        n_samples: int,
        *,
        chosen: Sequence[int] | None = None,
        groups: Mapping[str, Sequence[int]] | None = None,
        adapt: str = "none",
        fitted_stages: Sequence[Callable[[int], FittedStage]] = (),
    ) -> None:
        if adapt not in ("none", "running"):
            raise CortigraspError(f"adapt must be none or running, not {adapt!r}.")
        self.front_end = front_end
        self.chosen = list(range(len(front_end.feature_channels)) if chosen is None else chosen)
        self.hop = front_end.window_hop
        n_samples = check_count("The number of samples in a window", n_samples, 1)
        self.window = TrialWindow(n_samples, len(self.chosen), front_end.output_sfreq)
        self.offered = _followed_by(front_end.view(self.window, groups, adapt == "running"), fitted_stages)
        self.views = self._views_for(classifier)
        self.classifier = classifier.for_views(self.window, self.views)

        self._linear_views = [view for view in self.views if view.is_linear]
        if not self._linear_views:
            # A network may find either.
            self._linear_views = [view for view in (self.offered, self.offered.companion) if view]
        self._linear_views = [view.stand_in or view for view in self._linear_views]
        needed = [*self.views, *self._linear_views, self.offered]
        self._described = list({view.name: view for view in needed}.values())
        self._widths = [self._width(view) for view in self._described]

    @property
    def steps(self) -> list[str]:
        """What is done to a window, in words."""
        return [view.description for view in self.views if view.description]

    @property
    def permutes_exactly(self) -> bool:
        """Whether `predict_permuted` uses the classifier itself, and not a linear stand-in."""
        return self.classifier.is_closed_form and not any(view.stand_in for view in self.views)

    @property
    def knows_classes(self) -> bool:
        """Whether a fit can name classes that its trials lack."""
        return False

    @property
    def n_columns(self) -> int:
        """The width of a row of `describe`."""
        return sum(self._widths)

    @property
    def bands(self) -> list[str]:
        """The names of the offered view's groups."""
        return list(self.offered.groups)

    def window_ends(self, features: Features, rows: Indices) -> Indices:
        """Move rows back to the last at which the stream decides, or to -1 where no whole window ends."""
        stops = np.cumsum(features.lengths)
        stretch = np.searchsorted(stops, rows, side="right")
        spare = rows - (stops - features.lengths)[stretch] - (self.window.n_samples - 1)
        ends = rows - (spare + self.front_end.history) % self.hop
        return np.where((rows >= 0) & (spare >= rows - ends), ends, -1)

    def describe(self, features: Features, ends: Indices, files: Sequence[int] | None = None) -> Tensor:
        """Return one row for the window that ends at each of `ends`. No label enters it.

        `files` numbers the file of each segment. A running mean starts anew with each file, and runs through
        the file's stretches or cut trials in order. None is one file.
        """
        ends = np.asarray(ends)
        parts = []
        for view in self._described:
            rows = self._fixed_rows(view, features.x, ends)
            if view.running:
                rows = torch.cat([rows, self._running_sums(view, features, ends, files)], 1)
            for stage in view.recentred:
                rows = in_pieces(stage.to(rows.device), rows)
            parts.append(rows)
        return torch.cat(parts, 1)

    def fit(self, rows: Tensor, labels: Any, groups: Any = None) -> "FittedPipeline":
        """Fit the views and a copy of the classifier to some rows of `describe`, with one label each."""
        rows = as_features(rows, ("trials", "features"), None)
        _, codes = encode_labels(labels, len(rows))
        views, x = self._fit_views(self.views, rows, torch.as_tensor(codes, device=rows.device))
        classifier = self.classifier.copy().fit_once(torch.cat(x, 1), labels, groups)
        return FittedPipeline(self, views, classifier)

    def predict_permuted(self, train: Tensor, labellings: Any, test: Tensor) -> Indices:
        """Return the test trials' classes (labellings, trials), for each labelling of the training trials.

        Classes are counted from 0. Stages that use no labels are fitted once. Unless `permutes_exactly`, the
        summed ridge regressions on the linear views stand in for the classifier.
        """
        labellings = torch.as_tensor(labellings, device=train.device)
        n_classes = int(labellings.max()) + 1
        views = self.views if self.permutes_exactly else self._linear_views
        shared = [
            SharedStages.of(view, self._columns_of(view, train), self._columns_of(view, test), labellings[0])
            for view in views
        ]
        uses_labels = any(own.rest.fitted for own in shared)
        predictions = []
        for batch in labellings.split(1 if uses_labels else len(labellings)):
            seen, unseen = zip(*(own.features(batch[0]) for own in shared), strict=True)
            if self.permutes_exactly:
                predict = self.classifier.predict_permuted
                predictions.append(predict(torch.cat(seen, 1), batch, n_classes, torch.cat(unseen, 1)))
            else:
                predictions.append(_ridge_winners(seen, batch, n_classes, unseen))
        return torch.cat(predictions).cpu().numpy()

    def predict_by_band(self, train: Tensor, codes: Any, test: Tensor) -> dict[str, Indices]:
        """Return the test trials' classes by a linear classifier on each group of the offered view alone."""
        labels = torch.as_tensor(codes, device=train.device)
        fitted, (seen,) = self._fit_views([self.offered], train, labels)
        (unseen,) = self.transform(fitted, test)
        predictions = {}
        for name, group in self.offered.groups.items():
            columns = list(group)
            winners = _ridge_winners(
                [seen[:, columns]], labels.unsqueeze(0), int(labels.max()) + 1, [unseen[:, columns]]
            )
            predictions[name] = winners[0].cpu().numpy()
        return predictions

    def patterns(self, features: Features, ends: Indices, probabilities: Any) -> dict[str, Array]:
        """Return (classes, channels) by band: how each channel goes with each class's probability.

        Each is the covariance of the channel's log power, or of its mean, with the standardised probability
        (Haufe et al. 2014). Unlike weights it can be read as a map of sources, and any classifier has one.
        """
        assert self.offered.channel_values is not None
        rows = self._fixed_rows(self.offered, features.x, np.asarray(ends))
        outputs = torch.as_tensor(probabilities).to(rows)
        outputs = (outputs - outputs.mean(0)) / outputs.std(0, correction=0).clamp(min=1e-12)
        maps = {}
        for name, values in self.offered.channel_values(rows).items():
            maps[name] = (outputs.T @ (values - values.mean(0)) / len(rows)).cpu().numpy()
        return maps

    def transform(self, views: Sequence[FittedView], rows: Tensor) -> list[Tensor]:
        """Return each fitted view's features for some rows of `describe`."""
        return [fitted.transform(self._columns_of(fitted.view, rows)) for fitted in views]

    def _views_for(self, classifier: Classifier) -> list[View]:
        return classifier.choose_views(self.window, self.offered)

    def _fit_views(
        self, views: Sequence[View], rows: Tensor, labels: Tensor
    ) -> tuple[list[FittedView], list[Tensor]]:
        fits = [fit_view(view, self._columns_of(view, rows), labels) for view in views]
        return [fitted for fitted, _ in fits], [features for _, features in fits]

    def _columns_of(self, view: View, rows: Tensor) -> Tensor:
        names = [described.name for described in self._described]
        return rows.split(self._widths, 1)[names.index(view.name)]

    def _width(self, view: View) -> int:
        row = self.front_end.anchor.new_zeros(1, self.window.n_samples * self.window.n_channels)
        for stage in view.fixed:
            row = in_pieces(stage.to(row.device), row)
        row = torch.nn.functional.pad(row, (0, view.running.n_sums if view.running else 0))
        for stage in view.recentred:
            row = in_pieces(stage.to(row.device), row)
        return row.shape[1]

    def _fixed_rows(self, view: View, x: Tensor, ends: Indices) -> Tensor:
        offsets = torch.arange(1 - self.window.n_samples, 1, device=x.device)
        takes_all = self.chosen == list(range(x.shape[1]))
        columns = slice(None) if takes_all else torch.tensor(self.chosen, device=x.device)
        parts = []
        for some in torch.as_tensor(ends, device=x.device).split(_WINDOWS_AT_ONCE):
            rows = x.index_select(0, (some.unsqueeze(1) + offsets).flatten())[:, columns].reshape(
                len(some), -1
            )
            for stage in view.fixed:
                rows = in_pieces(stage.to(x.device), rows)
            parts.append(rows)
        return torch.cat(parts)

    def _running_sums(
        self, view: View, features: Features, ends: Indices, files: Sequence[int] | None
    ) -> Tensor:
        """Return what the running stage has summed at each of `ends`, from the windows that update it."""
        assert view.running is not None
        running = view.running.to(features.x.device)
        stops = np.cumsum(features.lengths)
        firsts = stops - features.lengths + self.window.n_samples - 1 + -self.front_end.history % self.hop
        stride = running.every * self.hop
        updates = np.concatenate([np.arange(*span, stride) for span in zip(firsts, stops, strict=True)])
        file = np.zeros_like(updates) if files is None else np.asarray(files)[features.segment[updates]]
        latest = np.searchsorted(updates, ends, side="right") - 1
        sums = features.x.new_zeros(len(ends), running.n_sums)
        for number in np.unique(file[latest]):
            own, state = np.flatnonzero(file == number), running.initial_state
            for some in np.split(own, range(_WINDOWS_AT_ONCE, len(own), _WINDOWS_AT_ONCE)):
                after, state = running.accumulate(self._fixed_rows(view, features.x, updates[some]), state)
                trials = np.flatnonzero(np.isin(latest, some))
                sums[trials] = after[np.searchsorted(some, latest[trials]) + 1]
        return sums


@dataclass(frozen=True)
class FittedPipeline:
    """A `TrialPipeline` that has been fitted to the training trials of one fold, or to all trials."""

    pipeline: TrialPipeline
    views: list[FittedView]
    classifier: Classifier

    @property
    def classes(self) -> np.ndarray:
        return self.classifier.classes_

    def probabilities(self, rows: Tensor) -> Tensor:
        """Return (trials, classes) for some rows of `describe`."""
        return self.classifier.predict_proba(self.features(rows))

    def features(self, rows: Tensor) -> Tensor:
        """Return what the classifier is given for some rows of `describe`."""
        return torch.cat(self.pipeline.transform(self.views, rows), 1)

    def remember(self, rows: Tensor) -> None:
        """Let a fresh classifier keep the moments of its training rows, so that it can learn more."""
        if not (self.pipeline.knows_classes or hasattr(self.classifier, "memory")):
            self.classifier.remember(self.features(rows))

    def chain_parts(self) -> tuple[FrontEnd, Standardise, Classifier]:
        """Return the first three arguments of the `Chain` that streams these probabilities."""
        pipeline = self.pipeline
        window = SlidingWindow(pipeline.window.n_samples, pipeline.hop, pipeline.chosen)
        features, scaler = joined_views(self.views)
        return pipeline.front_end.followed_by([window, features], 1), scaler, self.classifier


def _followed_by(view: View, makers: Sequence[Callable[[int], FittedStage]]) -> View:
    for make in makers:
        stage = make(view.n_features)
        same_columns = stage.n_outputs == view.n_features
        groups = view.groups if same_columns else {"all": range(stage.n_outputs)}
        view = replace(view, fitted=[*view.fitted, stage], groups=groups, n_features=stage.n_outputs)
    return view


def _ridge_winners(
    train: Sequence[Tensor], labellings: Tensor, n_classes: int, test: Sequence[Tensor]
) -> Tensor:
    """Return (labellings, test trials): the class with the largest output, summed over the views."""
    outputs = train[0].new_zeros(())
    for seen, unseen in zip(train, test, strict=True):
        components = Components.of(seen)
        fits = fit_discriminants(components, labellings, n_classes, None)
        outputs = outputs + fits.ridge_outputs(components.project(unseen))
    return outputs.argmax(2)
