"""The Wiener cascade, with its filter and polynomial refined together."""

import torch
from torch import Tensor, nn

from cortigrasp.decoders._checks import check_count
from cortigrasp.decoders.linear._wiener import WienerCascade
from cortigrasp.decoders.linear._wiener_stages import PolynomialFilter
from cortigrasp.decoders.neural._gradient import GradientDecoder, Scaling
from cortigrasp.decoders.neural._network_stage import divide_or_zero
from cortigrasp.solvers.ridge._polynomial import apply_polynomials


class _UnitCascade(nn.Module):
    """A cascade from standardised features to standardised targets, so that one step size suits any data."""

    def __init__(self, model: PolynomialFilter, scaling: Scaling) -> None:
        super().__init__()
        self.spread = model.weight[0].numel() ** 0.5
        weight = divide_or_zero(model.weight.detach(), scaling.gain[:, None]) / model.reach[:, None, None]
        self.weight = nn.Parameter(weight * self.spread)
        self.bias = nn.Parameter((model.bias.detach() - model.middle) / model.reach)
        coefficients = model.coefficients.detach().clone()
        coefficients[0] -= scaling.mean
        self.coefficients = nn.Parameter(divide_or_zero(coefficients, scaling.scale))

    def batch(self, x: Tensor) -> Tensor:
        padded = nn.functional.pad(x.mT, (self.weight.shape[2] - 1, 0))
        z = torch.conv1d(padded, self.weight / self.spread, self.bias).mT
        return apply_polynomials(z, self.coefficients, z.new_zeros(()), z.new_ones(()))


class RefinedCascade(GradientDecoder):
    """A Wiener cascade whose filter and polynomial are then refined together by gradient descent.

    The closed form fits the filter as if no polynomial followed. The result is as small and fast as that one.

    Parameters
    ----------
    n_lags : int
        How many samples an output sees, the present one included.
    degree : int
        The polynomial's degree.
    min_epochs, max_epochs : int
        The first epoch whose weights may be kept, and the last to be run.
    patience : int
        Training stops this many epochs after the least validation error.
    learning_rate, weight_decay : float
        AdamW's.
    noise : float
        White noise on the features in training, in standard deviations.
    drift : float
        A random offset on each feature for a whole crop, so that slow baselines cannot be learnt. Its unit is
        the part of the feature that the others do not explain.
    shift : int
        The most samples by which a crop's features are moved against its targets, either way.
    drop_channels : float
        The chance that a channel is silent for a whole crop. Outside a run, each feature is a channel.
    mixup : float
        The largest share of another crop that is mixed into one, targets and all.
    batch_size : int
        Crops of 24 samples a step.
    seed : int
        Torch's global generator is left as it was.
    device : str, torch.device or None
        Where to fit, such as "cpu" or "cuda". None works where X is.

    Attributes
    ----------
    n_epochs_ : int
        How many epochs the kept weights were trained for.
    validation_errors_ : list of float
        The mean squared error of the standardised targets, before the first epoch and after each.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((500, 3))
    >>> force = np.maximum(X[:, 0], 0)
    >>> cg.RefinedCascade(n_lags=2, patience=1).fit(X[:400], force[:400]).score(X[400:], force[400:]) > 0.9
    True
    """

    def __init__(
        self,
        n_lags: int = 11,
        degree: int = 3,
        *,
        min_epochs: int = 1,
        max_epochs: int = 40,
        patience: int = 5,
        learning_rate: float = 0.01,
        weight_decay: float = 0.0,
        noise: float = 0.5,
        drift: float = 1.0,
        shift: int = 0,
        drop_channels: float = 0.0,
        mixup: float = 0.0,
        batch_size: int = 32,
        seed: int = 0,
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.n_lags = n_lags
        self.degree = degree
        self.min_epochs = min_epochs
        self.max_epochs = max_epochs
        self.patience = patience
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.noise = noise
        self.drift = drift
        self.shift = shift
        self.drop_channels = drop_channels
        self.mixup = mixup
        self.batch_size = batch_size
        self.seed = seed
        self.device = device

    def check_settings(self) -> None:
        super().check_settings()
        check_count("degree", self.degree, 1)

    def starting_cascade(self) -> WienerCascade:
        return WienerCascade(self.n_lags, degree=self.degree)

    def untrained_model(
        self, scaling: Scaling, cascade: WienerCascade | None
    ) -> tuple[PolynomialFilter, nn.Module]:
        assert cascade is not None
        return cascade.model, _UnitCascade(cascade.model, scaling)

    def training_pair(
        self, model: PolynomialFilter, scaling: Scaling, x: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        return (x - scaling.centre) * scaling.gain, divide_or_zero(y - scaling.mean, scaling.scale)

    def adopt(self, model: PolynomialFilter, scaling: Scaling, network: _UnitCascade) -> None:
        model.weight.copy_(
            network.weight / network.spread * scaling.gain[:, None] * model.reach[:, None, None]
        )
        model.bias.copy_(network.bias * model.reach + model.middle)
        model.coefficients.copy_(network.coefficients * scaling.scale)
        model.coefficients[0] += scaling.mean
