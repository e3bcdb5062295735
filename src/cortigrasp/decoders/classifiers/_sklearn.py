"""Any scikit-learn classifier, for evaluation."""

from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, clone, is_classifier
from torch import Tensor, nn

from cortigrasp.decoders.classifiers._classifier import Classifier, TrainingTrials
from cortigrasp.errors import CortigraspError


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
