"""The linear classifiers, shrinkage LDA and logistic regression, and any other of scikit-learn's."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, clone, is_classifier
from torch import Tensor, nn

from cortigrasp.decoders.classifiers.base import Classifier, TrainingTrials
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.discriminant import (
    Components,
    balancing_weights,
    fit_discriminants,
    fit_logistic,
    fit_temperature,
    left_out_outputs,
)


class SoftmaxModel(nn.Module):
    """Rows (n, features) to probabilities (n, classes), through one linear map."""

    weights: Tensor
    intercepts: Tensor
    patterns: Tensor

    def __init__(self, n_features: int, n_classes: int) -> None:
        super().__init__()
        self.n_features = n_features
        self.register_buffer("weights", torch.zeros(n_features, n_classes, dtype=torch.float64))
        self.register_buffer("intercepts", torch.zeros(n_classes, dtype=torch.float64))
        self.register_buffer("patterns", torch.zeros(n_classes, n_features, dtype=torch.float64))

    @classmethod
    def of(cls, components: Components, weights: Tensor, intercepts: Tensor) -> "SoftmaxModel":
        """Make the model from weights (components, classes) on the training trials' components."""
        model = cls(len(components.axes), len(intercepts))
        weights = weights - weights.mean(1, keepdim=True)
        model.weights = components.axes @ weights
        model.intercepts = intercepts - components.centre @ model.weights
        spread = components.variances.unsqueeze(1) * weights / len(components.left)
        deviations = (spread * weights).sum(0).clamp(min=1e-200).sqrt()
        model.patterns = (components.axes @ spread / deviations).T.contiguous()
        return model

    def settings(self) -> dict[str, int]:
        return {"n_features": self.n_features, "n_classes": len(self.intercepts)}

    def scores(self, x: Tensor) -> Tensor:
        return x.to(self.weights.dtype).mm(self.weights) + self.intercepts

    def forward(self, x: Tensor) -> Tensor:
        return self.scores(x).softmax(1)


class LinearClassifier(Classifier):
    """A classifier whose log odds are linear in the features."""

    has_patterns = True
    model: SoftmaxModel
    priors: str

    @property
    def patterns_(self) -> Tensor:
        """(classes, features): each feature's covariance with a class's standardised score (Haufe 2014)."""
        return self.model.patterns

    def _equal_priors(self) -> bool:
        if self.priors not in ("equal", "training"):
            raise CortigraspError(f"priors must be equal or training, not {self.priors!r}.")
        return self.priors == "equal"


class ShrinkageLDA(LinearClassifier):
    """Linear discriminant analysis with a covariance that is shrunk towards the identity.

    The features are not rescaled. LDA is overconfident where features are many, so its scores are multiplied
    by the factor that suits the leave-one-out scores best. That changes no prediction.

    Parameters
    ----------
    shrinkage : float or 'auto'
        From 0 to 1, as in scikit-learn. 'auto' takes three times the ridge under which the
        training labels are most probable.
    priors : {'equal', 'training'}
        Whether the classes count as equally likely, or as likely as in the training trials. With 'training',
        weak evidence gives the commonest class.
    device : str or None
        Where to fit. None is where X is.

    Attributes
    ----------
    classes_ : ndarray, (classes,)
    patterns_ : Tensor, (classes, features)

    References
    ----------
    Blankertz et al. (2011), NeuroImage 56:814.

    Examples
    --------
    >>> ShrinkageLDA().fit([[0.0], [1], [4], [5]], ["a", "a", "b", "b"]).predict([[2], [3]]).tolist()
    ['a', 'b']
    """

    is_closed_form = True

    def __init__(
        self, shrinkage: float | str = "auto", *, priors: str = "equal", device: str | None = None
    ) -> None:
        super().__init__()
        self.shrinkage = shrinkage
        self.priors = priors
        self.device = device

    def fit_model(self, trials: TrainingTrials) -> SoftmaxModel:
        model, _ = fit_lda(
            trials.x, trials.labels, len(trials.classes), self._shrinkage(), self._equal_priors()
        )
        return model

    def predict_permuted(self, train: Tensor, labellings: Tensor, n_classes: int, test: Tensor) -> Tensor:
        components = Components.of(train)
        fits = fit_discriminants(components, labellings, n_classes, self._shrinkage())
        scores = fits.scores(components.project(test))
        if not self._equal_priors():
            scores = scores + fits.log_priors.unsqueeze(1)
        return scores.argmax(2)

    def _shrinkage(self) -> float | None:
        if self.shrinkage == "auto":
            return None
        if not isinstance(self.shrinkage, Real) or not 0 <= float(self.shrinkage) <= 1:
            raise CortigraspError(f"shrinkage must be auto or lie from 0 to 1, not {self.shrinkage!r}.")
        return float(self.shrinkage)


def fit_lda(
    x: Tensor, labels: Tensor, n_classes: int, shrinkage: float | None = None, equal_priors: bool = True
) -> tuple[SoftmaxModel, Tensor]:
    """Return the calibrated model, and each training trial's scores (trials, classes) when it is left out."""
    components = Components.of(x)
    fits = fit_discriminants(components, labels.unsqueeze(0), n_classes, shrinkage)
    ridge, mixing, intercepts, log_priors, penalty = (part[0] for part in fits)
    if not equal_priors:
        intercepts = intercepts + log_priors
    left_out = left_out_outputs(components, labels, n_classes, penalty) @ mixing + intercepts
    factor = fit_temperature(left_out, labels, _importance(labels, n_classes, x.dtype, equal_priors))
    return SoftmaxModel.of(components, factor * ridge @ mixing, factor * intercepts), factor * left_out


def _importance(labels: Tensor, n_classes: int, dtype: torch.dtype, equal_priors: bool) -> Tensor:
    if equal_priors:
        return balancing_weights(labels, n_classes, dtype)
    return torch.ones_like(labels, dtype=dtype)


class LogisticClassifier(LinearClassifier):
    """Multinomial logistic regression with a penalty on the squared weights.

    Parameters
    ----------
    C : float or 'auto'
        The inverse of the penalty, as in scikit-learn. 'auto' derives it from the ridge under which the
        training labels are most probable.
    priors : {'equal', 'training'}
        Whether the classes count as equally likely, or as likely as in the training trials. With 'training',
        weak evidence gives the commonest class.
    device : str or None
        Where to fit. None is where X is.

    Attributes
    ----------
    classes_ : ndarray, (classes,)
    patterns_ : Tensor, (classes, features)

    Examples
    --------
    >>> LogisticClassifier().fit([[0.0], [1], [4], [5]], ["a", "a", "b", "b"]).predict([[2], [3]]).tolist()
    ['a', 'b']
    """

    def __init__(self, C: float | str = "auto", *, priors: str = "equal", device: str | None = None) -> None:
        super().__init__()
        self.C = C
        self.priors = priors
        self.device = device

    def fit_model(self, trials: TrainingTrials) -> SoftmaxModel:
        n_classes = len(trials.classes)
        components = Components.of(trials.x)
        if self.C == "auto":
            ridge = fit_discriminants(components, trials.labels.unsqueeze(0), n_classes, None).penalty[0]
            # The log loss bends far less than squared error does, so it needs less of a penalty.
            penalty = (ridge / 12).maximum(1e-3 * components.scale)
        elif isinstance(self.C, Real) and 0 < float(self.C) < math.inf:
            # For two classes scikit-learn penalises the difference of their weights.
            penalty = trials.x.new_tensor((2 if n_classes == 2 else 1) / float(self.C))
        else:
            raise CortigraspError(f"C must be auto or a positive number, not {self.C!r}.")
        importance = _importance(trials.labels, n_classes, trials.x.dtype, self._equal_priors())
        weights, intercepts = fit_logistic(components, trials.labels, n_classes, penalty, importance)
        return SoftmaxModel.of(components, weights, intercepts)


class _EstimatorModel(nn.Module):
    def __init__(self, estimator: Any, n_features: int, n_classes: int) -> None:
        super().__init__()
        self.estimators = [estimator]  # a list, so that torch does not take it for a part
        self.n_features = n_features
        self.n_classes = n_classes

    def forward(self, x: Tensor) -> Tensor:
        (estimator,) = self.estimators
        rows = x.detach().cpu().numpy()
        if not len(rows):
            return x.new_zeros(0, self.n_classes)
        if hasattr(estimator, "predict_proba"):
            return torch.as_tensor(estimator.predict_proba(rows)).to(x)
        if hasattr(estimator, "decision_function"):
            scores = estimator.decision_function(rows)
            if scores.ndim == 1:
                scores = np.stack([np.zeros_like(scores), scores], 1)
            return torch.as_tensor(scores).to(x).softmax(1)
        return torch.as_tensor(np.eye(self.n_classes)[estimator.predict(rows)]).to(x)


class SklearnClassifier(Classifier):
    """Evaluate any scikit-learn classifier on the front end's features. It cannot be saved or exported.

    Parameters
    ----------
    estimator : scikit-learn classifier
        It is cloned for each fit, and sees the classes as 0, 1, 2 and so on. Without `predict_proba`, the
        probabilities are the softmax of its `decision_function`, and so are not calibrated.
    seed : int
        For each `random_state` in it that is None.

    Examples
    --------
    >>> from sklearn.svm import SVC
    >>> SklearnClassifier(SVC()).fit([[0.0], [1], [4], [5]], ["a", "a", "b", "b"]).predict([[4]]).tolist()
    ['b']
    """

    can_export = False

    def __init__(self, estimator: Any, *, seed: int = 0, device: str | None = None) -> None:
        super().__init__()
        self.estimator = estimator
        self.seed = seed
        self.device = device

    def fit_model(self, trials: TrainingTrials) -> nn.Module:
        if not (isinstance(self.estimator, BaseEstimator) and is_classifier(self.estimator)):
            raise CortigraspError(
                f"estimator must be a scikit-learn classifier, not {self.estimator!r}. On the command line, "
                "set decoder.estimator._target_=sklearn.svm.SVC, for example."
            )
        estimator = clone(self.estimator)
        for name, value in estimator.get_params().items():
            if name.endswith("random_state") and value is None:
                estimator.set_params(**{name: self.seed % 2**32})
        estimator.fit(trials.x.cpu().numpy(), trials.labels.cpu().numpy())
        return _EstimatorModel(estimator, trials.x.shape[1], len(trials.classes))
