"""What every classifier of trials has in common."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from cortigrasp.decoders.inputs import as_features, choose_device, encode_labels
from cortigrasp.decoders.learner import Learner, Pace
from cortigrasp.decoders.memory import Learns, classifier_memory
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.features.front_end import TrialWindow, View
from cortigrasp.solvers.discriminant import indicators
from cortigrasp.stages import Parallel, Rowwise, Sequential, Stage
from cortigrasp.stages.base import differentiable_on_gpus
from cortigrasp.storage import save

_ROWS_AT_ONCE = 512


class UnfittedError(CortigraspError, NotFittedError):
    """What both our callers and scikit-learn's expect of an estimator that was not fitted."""


class TrainingTrials(NamedTuple):
    """What a classifier is fitted to."""

    x: Tensor  # (trials, features), float64
    labels: Tensor  # (trials,): indices into `classes`
    classes: np.ndarray
    groups: np.ndarray | None  # (trials,): the files or sessions to hold out whole in any inner choice


class LogOdds(Stage):
    """Give a model's probabilities as their logarithms, less the mean."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        logs = self.model(x).clamp(min=1e-300).log()
        return logs - logs.mean(1, keepdim=True), state


class Classifier(Learns, ClassifierMixin, BaseEstimator, nn.Module):
    """The base of the classifiers: a torch module and a scikit-learn estimator on (trials, features).

    A subclass gives `fit_model`. All that is fitted lies in `model`, which takes rows to one probability a
    class and has the attribute `n_features`. Callers ask for the abilities below, never for the type.

    Attributes
    ----------
    needs_validation : bool
        Whether fitting holds out some of its trials to choose a setting.
    uses_descent : bool
        Whether fitting trains a network.
    is_expensive : bool
        Whether a fit takes seconds, and so should not be repeated at every time or for every permutation.
    is_closed_form : bool
        Whether `predict_permuted` gives exactly what a fit to each labelling would.
    has_patterns : bool
        Whether it has `patterns_`, (classes, features), once it is fitted.
    uses_groups : bool
        Whether it treats the groups of a view, such as scalp regions, apart.
    batches_folds : bool
        Whether `fold_batch` solves many folds and times together.
    can_export : bool
        Whether it can be stored, exported and streamed.
    classes_ : ndarray, (classes,)
        The sorted labels. Probabilities are in this order.
    """

    needs_validation = False
    uses_descent = False
    is_expensive = False
    is_closed_form = False
    has_patterns = False
    has_weights = False  # on lags and features, as a linear regressor has
    uses_groups = False
    batches_folds = False
    can_export = True

    device: str | None = None
    model: Any
    get_params: Callable[..., dict[str, Any]]  # mypy would take it for a tensor of nn.Module

    def __init__(self) -> None:
        """Take no arguments, so that a subclass with no settings needs no constructor."""
        super().__init__()

    def fit_model(self, trials: TrainingTrials) -> nn.Module:
        """Check the settings, and return the fitted model."""
        raise NotImplementedError

    def choose_views(self, window: TrialWindow, offered: View) -> list[View]:
        """Return the views of a window whose features, side by side, this classifier is to be given."""
        return [offered]

    def for_views(self, window: TrialWindow, views: Sequence[View]) -> Self:
        """Return an unfitted copy that has been told what it must know of its columns."""
        return self.copy()

    def predict_permuted(self, train: Tensor, labellings: Tensor, n_classes: int, test: Tensor) -> Tensor:
        """Return the classes (labellings, test trials) that a fit to each labelling of `train` predicts."""
        raise NotImplementedError

    def fold_batch(
        self,
        features: Tensor,
        classes: np.ndarray,
        training: np.ndarray,
        testing: np.ndarray,
        scale_on_all: bool,
        advance: Callable[[float], None],
    ) -> Any:
        """Return what fits (times, trials, features) in every fold, as `MklFolds` does."""
        raise NotImplementedError

    def fit_details(self) -> dict[str, Tensor]:
        """Return what a report may show of this fit."""
        return {}

    def copy(self, **settings: Any) -> Self:
        """Return an unfitted copy, with some settings changed."""
        return clone(self).set_params(**settings)

    def fit(self, X: Any, y: Any, *, groups: Any = None) -> Self:
        """Fit the classifier.

        Parameters
        ----------
        X : array of shape (trials, features)
            NumPy or torch.
        y : array of shape (trials,)
            Each trial's class.
        groups : array of shape (trials,), optional
            Each trial's file, session or subject, for a classifier that holds groups out while it tunes.

        Returns
        -------
        self
        """
        features = as_features(X, ("trials", "features"), choose_device(self.device))
        self.fit_once(features, y, groups).remember(features)
        return self

    def fit_once(self, features: Tensor, y: Any, groups: Any = None) -> Self:
        """Fit, and keep nothing to learn more with, as suits a fold."""
        self._modules.pop("memory", None)
        classes, codes = encode_labels(y, len(features))
        labels = torch.as_tensor(codes, device=features.device)
        groups = None if groups is None else np.asarray(groups)
        self.model = self.fit_model(TrainingTrials(features, labels, classes, groups)).eval()
        self.classes_ = classes
        return self

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Learn from more trials, without those of the fit. A classifier that is not fitted yet is fitted.

        A network is fine-tuned, given a few trials of every class. Otherwise a linear correction is learnt.

        Parameters
        ----------
        X : array of shape (trials, features)
            With the columns of the fit.
        y : array of shape (trials,)
            Each trial's class, which must be one of the fit's. One trial is enough.
        classes : array, optional
            All classes, as scikit-learn passes them. The first trials must hold each.

        Returns
        -------
        self

        Examples
        --------
        >>> from cortigrasp.decoders import ShrinkageLDA
        >>> lda = ShrinkageLDA().fit([[0.0], [1], [4], [5]], ["a", "a", "b", "b"])
        >>> lda.partial_fit([[3.0]] * 20, ["a"] * 20).predict([[3.0]]).tolist()
        ['a']
        """
        if not hasattr(self, "model"):
            self.fit(X, y)
        else:
            features = torch.cat(self._rows(X))
            self.go_on(features, self.codes_of(y, len(features)))
        if classes is not None:
            self.codes_of(classes, len(classes))
        return self

    def codes_of(self, y: Any, n_trials: int) -> np.ndarray:
        """Return each label's place in `classes_`."""
        labels = np.ravel(y.cpu() if isinstance(y, Tensor) else y).tolist()
        if len(labels) != n_trials:
            raise CortigraspError(f"There are {n_trials} trials and {len(labels)} labels. Give one a trial.")
        place = {name: code for code, name in enumerate(self.classes_.tolist())}
        if unknown := [label for label in dict.fromkeys(labels) if label not in place]:
            raise CortigraspError(
                f"The classifier knows {listing(place)}, and cannot learn {listing(unknown)} as a new class. "
                "Fit it on trials of all classes."
            )
        return np.array([place[label] for label in labels], np.int64)

    def remember(self, x: Tensor) -> None:
        """Keep the moments of the trials that it was fitted on, so that it can learn more."""
        sources, n_classes = self._sources(x.device), len(self.classes_)
        with torch.device(x.device):
            self.memory = classifier_memory(sources, x, n_classes, n_classes * (len(sources.stages) - 1))

    def go_on(self, x: Tensor, codes: np.ndarray, pace: Pace | None = None) -> None:
        """Learn from more trials, one after another."""
        learner = Learner(self, pace)
        targets = indicators(torch.as_tensor(codes, device=x.device), len(self.classes_), x.dtype)
        for row, target in zip(self.source_rows(x), targets, strict=True):
            learner.learn(row[None], target[None, None])
        learner.commit()

    def design_stages(self) -> list[Stage]:
        """Return what a correction may read: any members' log odds, and last some linear features."""
        return [Sequential([])]

    def sources(self) -> Stage:
        return self._sources(self.remembered().count.device)

    @torch.no_grad()
    def source_rows(self, x: Tensor) -> Tensor:
        """Return what a `Learner` takes for these trials."""
        sources = self.sources()
        return torch.cat([sources(rows, sources.initial_state, 0)[0] for rows in x.split(_ROWS_AT_ONCE)])

    def _sources(self, device: torch.device) -> Parallel:
        with torch.device(device):
            return Parallel([LogOdds(self.model), *self.design_stages()])

    @property
    def _scoring_model(self) -> Stage:
        return Rowwise(self.model)

    def forward(self, x: Tensor) -> Tensor:
        """Return the class probabilities (trials, classes)."""
        self._fitted()
        step = self.step().to(x.device) if self.has_learnt else None
        with differentiable_on_gpus():
            return step(x, step.initial_state, 0)[0] if step else self.model(x)

    def predict(self, X: Any) -> Any:
        """Return the most probable class of each trial.

        Parameters
        ----------
        X : array of shape (trials, features)
            With the columns of the fit.

        Returns
        -------
        array of shape (trials,)
        """
        winners = self._probabilities(X).argmax(-1).cpu().numpy()
        labels = self.classes_[winners]
        numeric = labels.dtype.kind in "biuf"
        return torch.as_tensor(labels, device=X.device) if isinstance(X, Tensor) and numeric else labels

    def predict_proba(self, X: Any) -> Any:
        """Return each class's probability.

        Parameters
        ----------
        X : array of shape (trials, features)
            With the columns of the fit.

        Returns
        -------
        array of shape (trials, classes)
            In the order of `classes_`.
        """
        return like_input(self._probabilities(X), X)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted classifier, without pickling.

        Parameters
        ----------
        path : str or path
            A `.safetensors` file, which `cortigrasp.load` reads.
        """
        save(self, path)

    @property
    def n_features_in_(self) -> int:
        return self.model.n_features

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model")

    def _fitted(self) -> Any:
        if not hasattr(self, "model"):
            raise UnfittedError(f"This {type(self).__name__} is not fitted. Call fit(X, y) first.")
        return self.model

    def _rows(self, X: Any) -> tuple[Tensor, ...]:
        """Return X on the model's device, in pieces that take little memory."""
        tensors = list(self._fitted().state_dict().values())
        features = as_features(X, ("trials", "features"), tensors[0].device if tensors else None)
        if features.shape[1] != self.n_features_in_:
            raise CortigraspError(
                f"X has {features.shape[1]} features, but the fit had {self.n_features_in_}. "
                "Give the same columns in the same order."
            )
        return features.split(_ROWS_AT_ONCE)

    @torch.no_grad()
    def _probabilities(self, X: Any) -> Tensor:
        return torch.cat([self(rows) for rows in self._rows(X)])


def like_input(result: Tensor, X: Any) -> Tensor | np.ndarray:
    """Return a tensor for a tensor X, and else an array."""
    return result.to(X.device) if isinstance(X, Tensor) else result.detach().cpu().numpy()
