"""What a fitted network computes."""

from typing import Any

import torch
from torch import Tensor

from cortigrasp.decoders.linear._wiener_stages import PolynomialFilter
from cortigrasp.decoders.neural._cores import GRUCore, TCNCore
from cortigrasp.decoders.neural._own_module import OwnCore
from cortigrasp.stages import Stage


def divide_or_zero(values: Tensor, scale: Tensor) -> Tensor:
    """Divide, with 0 for a column whose scale is 0."""
    return values * torch.where(scale > 0, 1 / scale, 0.0)


class NetworkStage(Stage):
    """A network on standardised features, added to the targets' mean or, given a `degree`, to a cascade.

    The cascade's output is then an input too. The state is the network's, then the cascade's.
    """

    centre: Tensor
    gain: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        n_features: int,
        n_targets: int,
        n_lags: int,
        degree: int | None,
        kind: str,
        options: dict[str, Any],
    ) -> None:
        cascade = PolynomialFilter(n_features, n_targets, n_lags, degree) if degree else None
        n_inputs = n_features + n_targets if cascade else n_features
        core: Stage
        if kind == "gru":
            core = GRUCore(n_inputs, n_targets, **options)
        else:
            core = {"tcn": TCNCore, "own": OwnCore}[kind](n_inputs, n_targets, n_lags=n_lags, **options)
        super().__init__(
            (len(core.initial_state) + (cascade.initial_state.numel() if cascade else 0),),
            n_lags - 1 + (core.history if cascade else 0),
            n_features=n_features,
            n_targets=n_targets,
            n_lags=n_lags,
            degree=degree,
            kind=kind,
            options=options,
        )
        self.core, self.cascade = core.double(), cascade
        # In standard deviations: an artefact cannot drive the network far from what it has seen.
        self.limit = 6.0
        for name, size in {
            "centre": n_features,
            "gain": n_features,
            "mean": n_targets,
            "scale": n_targets,
        }.items():
            self.keep(name, torch.ones(size), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        size = self.core.initial_state.shape[0]
        inputs, base, window = self.prepare(x, state[size:])
        y, memory = self.core(inputs, state[:size], seen)
        return torch.addcmul(base, y, self.scale), torch.cat([memory, window])

    def prepare(self, x: Tensor, window: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the network's inputs, what its output is added to, and the cascade's next state."""
        inputs = ((x - self.centre) * self.gain).clamp(-self.limit, self.limit)
        if self.cascade is None:
            return inputs, self.mean.expand(x.shape[0], -1), window
        else:
            base, window = self.cascade(x, window.view_as(self.cascade.initial_state), 0)
            return (
                torch.cat([inputs, divide_or_zero(base - self.mean, self.scale)], dim=1),
                base,
                window.flatten(),
            )
