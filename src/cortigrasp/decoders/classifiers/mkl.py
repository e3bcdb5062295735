"""The multiple-kernel classifier of single trials."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp.decoders.classifiers.base import Classifier, TrainingTrials, like_input
from cortigrasp.decoders.classifiers.mkl_fits import MklFolds, check_settings, fit_batch, report_convergence
from cortigrasp.features.front_end import TrialWindow, View
from cortigrasp.solvers.kernels import (
    class_probabilities,
    count_votes,
    group_columns,
    pair_signs,
    rbf_kernels,
    squared_distances,
)


class KernelClassifier(nn.Module):
    """Trials (n, features) to calibrated class probabilities (n, classes).

    The constructor takes sizes alone. Every number is in the state dict.
    """

    columns: Tensor
    widths: Tensor
    support_vectors: Tensor
    coefficients: Tensor
    intercepts: Tensor
    signs: Tensor
    slope: Tensor
    penalty: Tensor
    objective: Tensor
    gap: Tensor

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        n_support: int,
        n_groups: int,
        largest_group: int,
        n_widths: int,
    ) -> None:
        super().__init__()
        self.n_features = n_features
        n_pairs = n_classes * (n_classes - 1) // 2
        weights = torch.full((n_groups, n_widths), 1 / (n_groups * n_widths), dtype=torch.float64)
        # The solver sets the weights. A gradient step would take them off the simplex.
        self.kernel_weights = nn.Parameter(weights, requires_grad=False)
        self.register_buffer("columns", weights.new_zeros(n_groups, largest_group, dtype=torch.long))
        self.register_buffer("widths", weights.new_ones(n_widths))
        self.register_buffer("support_vectors", weights.new_zeros(n_support, n_features))
        self.register_buffer("coefficients", weights.new_zeros(n_support, n_pairs))
        self.register_buffer("intercepts", weights.new_zeros(n_pairs))
        self.register_buffer("signs", pair_signs(n_classes, weights))
        for name in ("slope", "penalty", "objective", "gap"):
            self.register_buffer(name, weights.new_zeros(()))

    def settings(self) -> dict[str, int]:
        """The constructor's arguments."""
        return {
            "n_features": self.n_features,
            "n_classes": self.signs.shape[1],
            "n_support": len(self.support_vectors),
            "n_groups": len(self.columns),
            "largest_group": self.columns.shape[1],
            "n_widths": len(self.widths),
        }

    def margins(self, x: Tensor) -> Tensor:
        """(n, pairs): positive where a pair's first class wins."""
        distances = squared_distances(x.to(self.widths.dtype), self.support_vectors, self.columns)
        kernel = (rbf_kernels(distances, self.widths) * self.kernel_weights.view(-1, 1, 1)).sum(0)
        return kernel @ self.coefficients + self.intercepts

    def forward(self, x: Tensor) -> Tensor:
        return class_probabilities(self.margins(x), self.signs, self.slope)


class SimpleMKL(Classifier):
    """A support vector classifier that learns the weights of RBF kernels on groups of features.

    The kernel is the sum of weight[g, w] * exp(-|x_g - x'_g|^2 / 2 widths[w]^2), with weights on the
    simplex that all pairs of classes share. X is (trials, features) and is not rescaled.

    Parameters
    ----------
    groups : list of lists of int, or None
        The columns of each group, such as a scalp region or a band. None is one group of all columns.
    widths : float or list of float
        The kernel widths, used on every group, in the features' units.
    C : float or list of float
        The penalty on errors, as in scikit-learn's SVC. A list is chosen from on three inner folds.
    n_widths : int or None
        Keep only this many widths a group, chosen by kernel alignment.
    class_weight : None, 'balanced' or dict
        As in SVC.
    solver : {'svm', 'ridge'}
        'ridge' is kernel ridge with weights from alignment, in closed form.
    tol : float
        The relative duality gap to reach.
    max_iter : int
        The most Newton steps to take.
    device : str or None
        Where to fit. None is where X is.

    Attributes
    ----------
    classes_ : ndarray, (classes,)
    kernel_weights : Tensor, (groups, widths)
    C_ : float
        The penalty that was used.
    objective_, duality_gap_ : float
    converged_ : bool

    References
    ----------
    Rakotomamonjy et al. (2008), SimpleMKL, Journal of Machine Learning Research 9:2491.

    Examples
    --------
    Only the first of two groups tells the classes apart, and it gets most of the weight.

    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((60, 4))
    >>> y = np.where(X[:, 0] > 0, "pinch", "power")
    >>> mkl = cg.SimpleMKL(groups=[[0, 1], [2, 3]], widths=2).fit(X, y)
    >>> int(mkl.kernel_weights.argmax()), mkl.predict([[2, 0, 0, 0]]).tolist()
    (0, ['pinch'])
    """

    uses_groups = True
    batches_folds = True
    model: KernelClassifier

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

    def for_views(self, window: TrialWindow, views: Sequence[View]) -> Self:
        return self.copy(groups=[list(columns) for columns in views[0].groups.values()])

    def fit_model(self, trials: TrainingTrials) -> KernelClassifier:
        features, classes = trials.x, trials.classes
        settings = check_settings(self.get_params(), features.shape[1], classes)
        groups = None
        if trials.groups is not None:
            numbers = np.unique(trials.groups, return_inverse=True)[1]
            groups = torch.as_tensor(numbers[None], device=features.device)
        fit = fit_batch(features[None], trials.labels[None], settings, groups=groups)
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
        return model

    def fold_batch(
        self,
        features: Tensor,
        classes: np.ndarray,
        training: np.ndarray,
        testing: np.ndarray,
        scale_on_all: bool,
        advance: Callable[[float], None],
    ) -> MklFolds:
        settings = check_settings(self.get_params(), features.shape[2], classes)
        train, test = torch.as_tensor(np.stack([training, testing]), device=features.device)
        return MklFolds(features, train, test, settings, scale_on_all, advance)

    def fit_details(self) -> dict[str, Tensor]:
        model = self.model
        converged = model.gap <= self.tol
        return {
            "kernel_weights": model.kernel_weights,
            "C": model.penalty,
            "gap": model.gap,
            "converged": converged,
        }

    def decision_function(self, X: Any) -> Any:
        """Return the scores that scikit-learn's SVC would give.

        Parameters
        ----------
        X : array of shape (trials, features)
            With the columns of the fit.

        Returns
        -------
        array of shape (trials,) or (trials, classes)
            For two classes the margin of `classes_[1]`, else each class's votes plus a small confidence.
        """
        margins = torch.cat([self.model.margins(rows) for rows in self._rows(X)])
        if len(self.classes_) == 2:
            return like_input(-margins[:, 0], X)
        confidence = margins @ self.model.signs
        return like_input(
            count_votes(margins, self.model.signs) + confidence / (3 * (confidence.abs() + 1)), X
        )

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
