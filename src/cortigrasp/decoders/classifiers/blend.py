"""A blend of rhythms, slow potentials and a network, weighted on the training trials."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from cortigrasp.decoders.classifiers.base import Classifier, LogOdds, TrainingTrials
from cortigrasp.decoders.classifiers.linear import fit_lda
from cortigrasp.decoders.classifiers.networks import ConvNetClassifier
from cortigrasp.decoders.inputs import check_count
from cortigrasp.features.front_end import TrialWindow, View
from cortigrasp.solvers.discriminant import balancing_weights, fit_blend_weights, fit_temperature
from cortigrasp.stages import Sequential, Stage, Standardise

_OF_THE_NETWORK = ("max_epochs", "noise", "shift", "drop_channels", "mixup", "window", "seed")


class BlendModel(nn.Module):
    """Rows to probabilities, by a weighted sum of the members' log odds. Each reads a range of columns."""

    weights: Tensor
    gains: Tensor
    columns: list[tuple[int, int]]

    def __init__(self, members: Sequence[nn.Module], columns: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)
        self.columns = [(start, stop) for start, stop in columns]
        self.n_features = max(stop for _, stop in self.columns)
        self.register_buffer("weights", torch.ones(len(members), dtype=torch.float64))
        self.register_buffer("gains", torch.ones(len(members), dtype=torch.float64))  # calibrate the members

    def settings(self) -> dict[str, Any]:
        return {"members": list(self.members), "columns": self.columns}

    def forward(self, x: Tensor) -> Tensor:
        scores: list[Tensor] = []
        for index, member in enumerate(self.members):
            start, stop = self.columns[index]
            scores.append(member.scores(x[:, start:stop]))
        return (torch.stack(scores, 2) * (self.weights * self.gains)).sum(2).softmax(1)


class AutoClassifier(Classifier):
    """Blend shrinkage LDA on rhythms, the same on slow potentials, and a convolutional network.

    No one of them is best for everybody. Each is scored on training trials that it did not learn from: the
    LDAs by leaving one out, and the network as several copies that each leave a fold out. Those scores set
    the weights. With a front end that has no filter bank, one LDA and the network read its samples.

    Parameters
    ----------
    n_networks : int
        The copies of the network. 0 leaves it out, which is much faster.
    max_epochs : int
        How long each is trained.
    layout : list of int, or None
        The number of columns of each view, the network's last. A study sets it. None gives all to each.
    noise, shift, drop_channels, mixup, window, seed, device
        As in `ConvNetClassifier`.

    Attributes
    ----------
    weights_ : Tensor, (members,)
        The weights on the members' calibrated log odds, in the order above.

    Examples
    --------
    >>> X, y = [[0.0], [1], [2], [6], [7], [8]], ["a", "a", "a", "b", "b", "b"]
    >>> AutoClassifier(n_networks=0).fit(X, y).predict([[1], [7]]).tolist()
    ['a', 'b']
    """

    needs_validation = True
    uses_descent = True
    is_expensive = True
    model: BlendModel

    def __init__(
        self,
        n_networks: int = 3,
        *,
        max_epochs: int = 15,
        layout: Sequence[int] | None = None,
        noise: float = 0.0,
        shift: int = 0,
        drop_channels: float = 0.0,
        mixup: float = 0.0,
        window: Sequence[float] | None = None,
        seed: int = 0,
        device: str | None = None,
    ) -> None:
        super().__init__()
        self.n_networks = n_networks
        self.max_epochs = max_epochs
        self.layout = layout
        self.noise = noise
        self.shift = shift
        self.drop_channels = drop_channels
        self.mixup = mixup
        self.window = window
        self.seed = seed
        self.device = device

    @property
    def weights_(self) -> Tensor:
        return self.model.weights

    def choose_views(self, window: TrialWindow, offered: View) -> list[View]:
        views = [offered, offered.companion] if offered.companion else [offered]
        if self._n_networks():
            views += ConvNetClassifier().choose_views(window, offered)
        return views

    def for_views(self, window: TrialWindow, views: Sequence[View]) -> Self:
        return self.copy(window=list(window), layout=[view.n_features for view in views])

    def fit_model(self, trials: TrainingTrials) -> BlendModel:
        n_classes, n_networks = len(trials.classes), self._n_networks()
        columns = self._columns(trials.x.shape[1])
        importance = balancing_weights(trials.labels, n_classes, trials.x.dtype)
        members: list[nn.Module] = []
        held_out = []
        gains = trials.x.new_ones(len(columns))
        for start, stop in columns[:-1] if n_networks else columns:
            lda, scores = fit_lda(trials.x[:, start:stop], trials.labels, n_classes)
            members.append(lda)
            held_out.append(scores)
        if n_networks:
            network = ConvNetClassifier(**{name: getattr(self, name) for name in _OF_THE_NETWORK})
            windows = trials._replace(x=trials.x[:, columns[-1][0] :])
            networks, scores = network.fit_in_folds(windows, n_networks)
            gains[-1] = fit_temperature(scores, trials.labels, importance)
            members.append(networks)
            held_out.append(gains[-1] * scores)
        model = BlendModel(members, columns)
        model.weights = fit_blend_weights(torch.stack(held_out, 2), trials.labels, importance)
        model.gains = gains
        return model

    def design_stages(self) -> list[Stage]:
        """Each member's log odds, to learn its weight, and the features that the linear members read."""
        model, device = self.model, self.model.weights.device

        def columns(start: int, stop: int) -> Stage:
            ones = model.weights.new_ones(stop - start)
            return Standardise.of(torch.arange(start, stop, device=device), 0 * ones, ones)

        pairs = zip(model.columns, model.members, strict=True)
        scores = [Sequential([columns(*own), LogOdds(member)]) for own, member in pairs]
        return [*scores, columns(0, model.columns[-2 if self.n_networks else -1][1])]

    def _n_networks(self) -> int:
        return 0 if self.n_networks == 0 else check_count("n_networks, unless it is 0,", self.n_networks, 2)

    def _columns(self, n_features: int) -> list[tuple[int, int]]:
        if self.layout is None:
            return [(0, n_features)] * (2 if self.n_networks else 1)
        stops = torch.tensor(list(self.layout), device="cpu").cumsum(0).tolist()
        return list(zip([0, *stops[:-1]], stops, strict=True))
