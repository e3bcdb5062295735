"""A saved classifier's chain, taken apart again into a front end and a pipeline for trials."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from cortigrasp.decoders.classifiers.base import Classifier
from cortigrasp.decoders.classifiers.pipeline import FittedPipeline, FittedView, TrialPipeline
from cortigrasp.decoders.learner import Pace
from cortigrasp.errors import CortigraspError
from cortigrasp.features.front_end import FrontEnd, TrialWindow, View
from cortigrasp.stages import BandCovariances, RecentredLogarithm, RunningCovariance, Stage, Standardise
from cortigrasp.stages.base import run_stages

_NEVER = 10**9  # windows


class SavedFrontEnd(FrontEnd):
    """The stages before a saved classifier's window. `views` are those after it, with nothing left to fit."""

    views: list[View]
    window: dict[str, Any]  # the settings of its `SlidingWindow`

    @classmethod
    def of(cls, chain: Any) -> Self:
        *stages, window, branches = chain.front_end.stages
        front_end = cls(stages, **chain.front_end.settings()).to(chain.front_end.anchor.device)
        front_end.window, front_end.window_hop = window.settings(), window.hop
        front_end.adapts_windows = any(isinstance(part, BandCovariances) for part in branches.modules())
        row = window.initial_state.flatten()[None]
        front_end.views = [_view(number, list(own.stages), row) for number, own in enumerate(branches.stages)]
        return front_end

    def view(self, window: TrialWindow, regions: Mapping[str, Sequence[int]] | None, adapt: bool) -> View:
        return self.views[0]

    def frozen(self) -> Self | None:
        """Return it with running means that never move, or None if it has none or cannot do without."""
        stages = [stage for view in self.views for stage in view.recentred]
        if not stages or any(isinstance(stage, RecentredLogarithm) for stage in stages):
            return None
        frozen = copy.copy(self)
        frozen.views = [
            replace(
                view,
                running=view.running and RunningCovariance(**view.running.settings() | {"least": _NEVER}),
            )
            for view in self.views
        ]
        return frozen


@torch.no_grad()
def _view(number: int, stages: list[Stage], row: Tensor) -> View:
    width = run_stages(stages, [row]).shape[1]
    view = View(f"saved {number}", width, {"all": range(width)}, fixed=stages, scaling="none")
    for place, stage in enumerate(stages):
        if isinstance(stage, RunningCovariance):
            return replace(view, fixed=stages[:place], running=stage, recentred=stages[place + 1 :])
    return view


class SavedPipeline(TrialPipeline):
    """A fit is a copy of the saved classifier that has gone on learning, from any number of trials."""

    def __init__(
        self, front_end: SavedFrontEnd, scaler: Standardise, classifier: Classifier, n_samples: int
    ) -> None:
        if n_samples != front_end.window["n_samples"]:
            raise CortigraspError(
                f"start decides on {front_end.window['n_samples'] / front_end.output_sfreq:.3g} s, which "
                "these "
                "trials are too short for. Give longer ones, or say where their onset is with trials.onset."
            )
        self._saved = front_end.views, scaler, classifier
        super().__init__(front_end, classifier, n_samples, chosen=front_end.window["columns"])

    @property
    def permutes_exactly(self) -> bool:
        return False

    @property
    def knows_classes(self) -> bool:
        return True

    def fit(self, rows: Tensor, labels: Any, groups: Any = None) -> FittedPipeline:
        views, scaler, classifier = self._saved
        widths = [view.n_features for view in views]
        scalings = zip(views, scaler.centre.split(widths), scaler.gain.split(widths), strict=True)
        fitted = FittedPipeline(self, [FittedView(view, [], *own) for view, *own in scalings], classifier)
        if len(rows):
            fitted = replace(fitted, classifier=copy.deepcopy(classifier))
            fitted.classifier.go_on(
                fitted.features(rows), classifier.codes_of(labels, len(rows)), Pace.at(None)
            )
        return fitted

    def _views_for(self, classifier: Classifier) -> list[View]:
        return self._saved[0]
