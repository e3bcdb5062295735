"""The multiple-kernel classifier of single trials."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from cortigrasp.decoders._checks import choose_device
from cortigrasp.decoders.classifiers._mkl_fit import fit_batch, report_convergence
from cortigrasp.decoders.classifiers._mkl_model import KernelClassifier
from cortigrasp.decoders.classifiers._mkl_settings import as_features, check_settings, encode_labels
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers import count_votes, group_columns
from cortigrasp.storage import save

_ROWS_AT_ONCE = 512


class _UnfittedError(CortigraspError, NotFittedError):
    """What both our callers and scikit-learn's expect of an estimator that was not fitted."""


class SimpleMKL(ClassifierMixin, BaseEstimator, nn.Module):
    """A support vector classifier that learns the weights of RBF kernels on groups of features.

    The kernel is the sum of weight[g, w] * exp(-|x_g - x'_g|^2 / 2 widths[w]^2), with weights on the
    simplex that all pairs of classes share. X is (trials, features) and is not rescaled.

    groups: the columns of each group, such as a scalp region. None is one group of all columns.
    widths: the kernel widths, used on every group.
    C: the penalty on errors, as in scikit-learn's SVC. A list is chosen from on three inner folds.
    n_widths: keep only this many widths a group, chosen by kernel alignment.
    class_weight: None, 'balanced' or {class: weight}, as in SVC.
    solver: 'svm', or 'ridge' for kernel ridge with weights from alignment, in closed form.
    tol, max_iter: the relative duality gap to reach, and the most Newton steps to take.
    device: where to fit. None is where X is.
    """

    model: KernelClassifier
    get_params: Callable[..., dict[str, Any]]  # mypy would take it for a tensor of nn.Module

    def __init__(
        self,
        groups: Sequence[Sequence[int]] | None = None,
        widths: float | Sequence[float] = (5, 10, 15),
        *,
        C: float | Sequence[float] = 1.0,
        n_widths: int | None = None,
        class_weight: str | Mapping[Any, float] | None = None,
        solver: str = "svm",
        tol: float = 1e-6,
        max_iter: int = 100,
        device: str | None = None,
    ) -> None:
        super().__init__()
        self.groups = groups
        self.widths = widths
        self.C = C
        self.n_widths = n_widths
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.device = device

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to X (trials, features) and one label a trial."""
        features = as_features(X, ("trials", "features"), choose_device(self.device))
        classes, codes = encode_labels(y, len(features))
        settings = check_settings(self.get_params(), features.shape[1], classes)
        fit = fit_batch(features[None], torch.as_tensor(codes, device=features.device)[None], settings)
        report_convergence(fit.gap, settings)
        columns = group_columns(settings.groups)
        with torch.device("cpu"):
            model = KernelClassifier(
                features.shape[1],
                len(classes),
                len(features),
                len(columns),
                columns.shape[1],
                len(settings.widths),
            ).to(features.device, features.dtype)
        state = {name: value[0] for name, value in fit._asdict().items() if name != "margins"}
        state.update(columns=columns, widths=features.new_tensor(settings.widths), support_vectors=features)
        model.load_state_dict(model.state_dict() | state)
        self.model, self.classes_ = model, classes
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Class probabilities (trials, classes)."""
        return self._fitted()(x)

    def predict(self, X: Any) -> Any:
        """The class that wins most pairs, which is also the most probable one."""
        winners = self._probabilities(X).argmax(-1).cpu().numpy()
        labels = self.classes_[winners]
        numeric = labels.dtype.kind in "biuf"
        return torch.as_tensor(labels, device=X.device) if isinstance(X, Tensor) and numeric else labels

    def predict_proba(self, X: Any) -> Any:
        """Calibrated probabilities (trials, classes), in the order of `classes_`."""
        return _like(self._probabilities(X), X)

    def decision_function(self, X: Any) -> Any:
        """As in SVC: for two classes the margin of `classes_[1]`, else votes plus a small confidence."""
        margins = torch.cat([self.model.margins(rows) for rows in self._rows(X)])
        if len(self.classes_) == 2:
            return _like(-margins[:, 0], X)
        confidence = margins @ self.model.signs
        return _like(count_votes(margins, self.model.signs) + confidence / (3 * (confidence.abs() + 1)), X)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a `.safetensors` file that `cortigrasp.load` reads."""
        save(self, path)

    @property
    def kernel_weights(self) -> nn.Parameter:
        """(groups, widths): not negative, and with a sum of one."""
        return self.model.kernel_weights

    @property
    def C_(self) -> float:
        """The penalty that was used."""
        return float(self.model.penalty)

    @property
    def objective_(self) -> float:
        """The primal objective, summed over the pairs of classes."""
        return float(self.model.objective)

    @property
    def duality_gap_(self) -> float:
        """The most by which `objective_` can exceed the optimum, as a share of it."""
        return float(self.model.gap)

    @property
    def converged_(self) -> bool:
        return self.duality_gap_ <= self.tol

    @property
    def n_features_in_(self) -> int:
        return self.model.n_features

    def _fitted(self) -> KernelClassifier:
        if not hasattr(self, "model"):
            raise _UnfittedError("This SimpleMKL is not fitted. Call fit(X, y) first.")
        return self.model

    def _rows(self, X: Any) -> tuple[Tensor, ...]:
        """X on the model's device, in pieces whose kernels are small."""
        features = as_features(X, ("trials", "features"), self._fitted().widths.device)
        if features.shape[1] != self.n_features_in_:
            raise CortigraspError(
                f"X has {features.shape[1]} features, but the fit had {self.n_features_in_}. "
                "Give the same columns in the same order."
            )
        return features.split(_ROWS_AT_ONCE)

    def _probabilities(self, X: Any) -> Tensor:
        return torch.cat([self.model(rows) for rows in self._rows(X)])


def _like(result: Tensor, X: Any) -> Tensor | np.ndarray:
    return result.to(X.device) if isinstance(X, Tensor) else result.detach().cpu().numpy()
