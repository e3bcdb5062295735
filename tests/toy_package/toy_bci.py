"""A whole package that adds a reader, stages, decoders and a splitter. Its pyproject.toml names them."""

import numpy as np
import torch
from torch import Tensor, nn

import cortigrasp as cg
from cortigrasp.decoders import Classifier, Regressor
from cortigrasp.evaluation import Partition, Splitter
from cortigrasp.io import Reader
from cortigrasp.stages import FittedStage, Stage


class ToyReader(Reader):
    """A line with the rate and the names, then rows of float64: the channels, and a cue's code or 0."""

    name, signature = "Toy", b"TOY "

    def read(self, path, hints):
        header, _, body = path.read_bytes().partition(b"\n")
        _, rate, *names = header.decode().split()
        rows = np.frombuffer(body).reshape(-1, len(names) + 1)
        types = ["misc" if name == "force" else "eeg" for name in names]
        raw = cg.Recording.from_arrays(rows[:, :-1], float(rate), names, types=types).raw
        cues = np.flatnonzero(rows[:, -1])
        raw.annotations.append(cues / float(rate), 0.0, [f"cue {code:g}" for code in rows[cues, -1]])
        return raw


class StepSize(Stage):
    """A fixed stage: how far each feature has moved since the last sample, which is its state."""

    def __init__(self, n_channels, power=1.0):
        super().__init__(state_shape=(1, n_channels), history=1, n_channels=n_channels, power=power)
        self.power = float(power)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined = torch.cat([state, x])
        return joined.diff(dim=0).abs() ** self.power, joined[-1:]


class BestColumns(FittedStage):
    """A fitted stage: it keeps the columns that go best with the second class."""

    def __init__(self, n_inputs, count=3):
        super().__init__(count, n_inputs=n_inputs, count=count)
        self.keep("picks", torch.zeros(n_inputs, count), stored=True)

    def fit(self, x, labels):
        contrast = (x[labels == 1].mean(0) - x[labels != 1].mean(0)).abs() / x.std(0)
        best = contrast.topk(self.n_outputs).indices
        self.picks = nn.functional.one_hot(best, x.shape[1]).T.to(x.dtype)
        return self

    def transform(self, x: Tensor) -> Tensor:
        return x @ self.picks


class MyWiener(cg.WienerFilter):
    """A subclass of a built-in decoder needs nothing but its entry point."""


class Readout(Stage):
    """The model of `LeastSquares`."""

    def __init__(self, n_features, n_targets):
        super().__init__(n_features=n_features, n_targets=n_targets)
        self.keep("weights", torch.zeros(n_features, n_targets), stored=True)
        self.keep("bias", torch.zeros(n_targets), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return x @ self.weights + self.bias, state


class LeastSquares(Regressor):
    """Ridge regression on the current sample."""

    n_lags = 1

    def __init__(self, ridge=1.0, *, device=None):
        super().__init__()
        self.ridge = ridge
        self.device = device

    def fit_split(self, train, validation, refit=False):
        x, y = (torch.cat(parts) for parts in zip(*train.sequences(), strict=True))
        centred = x - x.mean(0)
        penalty = self.ridge * torch.eye(x.shape[1]).to(x)
        self.model = Readout(x.shape[1], y.shape[1]).to(x.device)
        self.model.weights = torch.linalg.solve(centred.T @ centred + penalty, centred.T @ y).contiguous()
        self.model.bias = y.mean(0) - x.mean(0) @ self.model.weights
        self._record_fit(train)


class Centroids(nn.Module):
    """The model of `NearestMean`."""

    def __init__(self, n_classes, n_features):
        super().__init__()
        self.n_features = n_features
        self.register_buffer("means", torch.zeros(n_classes, n_features, dtype=torch.float64))

    def settings(self):
        return {"n_classes": len(self.means), "n_features": self.n_features}

    def forward(self, x: Tensor) -> Tensor:
        return (-(x[:, None] - self.means).square().sum(2)).softmax(1)


class NearestMean(Classifier):
    """It names the class whose mean is nearest."""

    def fit_model(self, trials):
        model = Centroids(len(trials.classes), trials.x.shape[1])
        model.means = torch.stack(
            [trials.x[trials.labels == code].mean(0) for code in range(len(model.means))]
        )
        return model


class ForwardInTime(Splitter):
    """Each unit from the fourth on is tested by a fit on those before it."""

    def split(self, units, validate):
        partitions = []
        for test in range(3, len(units)):
            earlier = list(range(test))
            validation = [earlier.pop()] if validate else []
            partitions.append(Partition(str(test + 1), earlier, validation, [test]))
        return partitions
