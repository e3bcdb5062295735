"""Score your own torch module beside a Wiener filter, on the same folds."""

from functools import partial

import numpy as np
from torch import Tensor, nn

import cortigrasp as cg


class Perceptron(nn.Module):
    """cortigrasp gives the first three arguments, and does the standardising, training and early stopping."""

    def __init__(self, n_inputs: int, n_lags: int, n_targets: int, hidden: int = 32):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Flatten(),
            nn.Linear(n_lags * n_inputs, hidden),
            nn.GELU(),
            nn.Linear(hidden, n_targets),
        )

    def forward(self, windows: Tensor) -> Tensor:
        """Map (batch, n_lags, n_inputs), oldest first, to (batch, n_targets)."""
        return self.layers(windows)


def simulated():
    """Return 6 features, and a target that follows two of them, two samples later and not linearly."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1500, 6))
    y = np.roll(X[:, :1] + 2 * np.abs(X[:, 1:2]), 2, axis=0)
    return X, y + 0.5 * rng.standard_normal(y.shape)


def reaching():
    """Return the spike counts of 171 units and the hand's velocity, at 20 Hz."""
    from scipy.io import loadmat

    data = loadmat("m1_stevenson_2011.mat")
    return data["spikes"].T.astype(float), data["handVel"][:2].T


read = simulated
# Public recording: m1_stevenson_2011.mat, from the GitHub repository KordingLab/spykesML.
# read = reaching

X, y = read()  # (time, features) and (time, targets)
decoders = {
    "Wiener filter": cg.WienerFilter(n_lags=5),
    "Perceptron": cg.CustomDecoder(partial(Perceptron, hidden=16), n_lags=5, max_epochs=12),
}
fvaf = {}
for name, decoder in decoders.items():
    fvaf[name] = np.median(cg.cross_validate(decoder, X, y, n_folds=3).fvaf)
    print(f"{name}: held-out FVAF {fvaf[name]:.2f} on the {read.__name__} data")

# For a chance level, a report and an export, put the class in a module such as my_net.py, and give cg.run
# the settings {"decoder": "custom", "decoder.network._target_": "my_net.Perceptron"}.
