"""The Wiener cascade, with its filter and polynomial refined together."""

import torch
from torch import Tensor, nn

from cortigrasp.decoders._checks import check_count
from cortigrasp.decoders.linear._wiener import WienerCascade
from cortigrasp.decoders.linear._wiener_stages import PolynomialFilter
from cortigrasp.decoders.neural._gradient import GradientDecoder, Scaling
from cortigrasp.decoders.neural._network_stage import per
from cortigrasp.solvers import apply_polynomials


class _UnitCascade(nn.Module):
    """A cascade from standardised features to standardised targets, so that one step size suits any data."""

    def __init__(self, model: PolynomialFilter, scaling: Scaling) -> None:
        super().__init__()
        self.spread = model.weight[0].numel() ** 0.5
        weight = per(model.weight.detach(), scaling.gain[:, None]) / model.reach[:, None, None]
        self.weight = nn.Parameter(weight * self.spread)
        self.bias = nn.Parameter((model.bias.detach() - model.middle) / model.reach)
        coefficients = model.coefficients.detach().clone()
        coefficients[0] -= scaling.mean
        self.coefficients = nn.Parameter(per(coefficients, scaling.scale))

    def batch(self, x: Tensor) -> Tensor:
        padded = nn.functional.pad(x.mT, (self.weight.shape[2] - 1, 0))
        z = torch.conv1d(padded, self.weight / self.spread, self.bias).mT
        return apply_polynomials(z, self.coefficients, z.new_zeros(()), z.new_ones(()))


class RefinedCascade(GradientDecoder):
    """A Wiener cascade, then gradient descent on all of it. The other settings are `GRUDecoder`'s.

    The closed form fits the filter as if no polynomial followed. The result is as small and fast as that one.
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
        self.batch_size = batch_size
        self.seed = seed
        self.device = device

    def check_settings(self) -> None:
        super().check_settings()
        check_count("degree", self.degree, 1)

    def first_fit(self) -> WienerCascade:
        return WienerCascade(self.n_lags, degree=self.degree)

    def begin(self, scaling: Scaling, cascade: WienerCascade | None) -> tuple[PolynomialFilter, nn.Module]:
        assert cascade is not None
        return cascade.model, _UnitCascade(cascade.model, scaling)

    def lesson(
        self, model: PolynomialFilter, scaling: Scaling, x: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        return (x - scaling.centre) * scaling.gain, per(y - scaling.mean, scaling.scale)

    def adopt(self, model: PolynomialFilter, scaling: Scaling, network: _UnitCascade) -> None:
        model.weight.copy_(
            network.weight / network.spread * scaling.gain[:, None] * model.reach[:, None, None]
        )
        model.bias.copy_(network.bias * model.reach + model.middle)
        model.coefficients.copy_(network.coefficients * scaling.scale)
        model.coefficients[0] += scaling.mean
