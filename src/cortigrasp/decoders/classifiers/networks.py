"""The classifiers that are trained by gradient descent: ours, and a user's own module."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp.decoders.classifiers.base import Classifier, TrainingTrials
from cortigrasp.decoders.classifiers.convnet import ReadOutInputs, WindowNetworks
from cortigrasp.decoders.inputs import (
    as_features,
    augmentation_of,
    check_amount,
    check_count,
    encode_labels,
    trial_parts,
)
from cortigrasp.decoders.learner import Pace
from cortigrasp.decoders.neural.cores import WithOwnModule
from cortigrasp.errors import CortigraspError
from cortigrasp.features.front_end import TrialWindow, View
from cortigrasp.solvers.discriminant import indicators
from cortigrasp.stages import Rowwise, Stage, Standardise
from cortigrasp.training.batches import TrialBatches, whole_trials
from cortigrasp.training.plan import (
    TUNING_RATE,
    ArrayFold,
    LogLoss,
    Schedule,
    TrainedNetwork,
    TrainingPlan,
    current_training,
    private_randomness,
)

_SHORT_SECONDS, _SHORT_MEANS = 1.0, 8  # a window this short holds a potential's course, and little rhythm
_LEAST_TO_TUNE = 5  # trials of each class; with fewer, only the read-out learns
_VALIDATES_ONE_IN = 5  # trials, where something waits for a validation


@dataclass(eq=False, repr=False, kw_only=True)
class NetworkClassifier(Classifier):
    """Trains in float32, for a fixed number of epochs, on windows. The fitted model is float64.

    X is (trials, samples * channels), oldest sample first. `window` is (samples, channels, sfreq); a study
    and `RhythmClassifier` set it.
    """

    uses_descent = True
    is_expensive = True

    max_epochs: int = 15
    learning_rate: float = 0.02
    weight_decay: float = 2.0
    batch_size: int = 32
    n_pieces: int = 4
    noise: float = 0.0
    shift: int = 0
    drop_channels: float = 0.0
    mixup: float = 0.0
    window: Sequence[float] | None = None
    seed: int = 0
    device: str | None = None
    model: WindowNetworks = field(init=False)

    def __post_init__(self) -> None:
        super().__init__()

    def options(self) -> dict[str, Any]:
        """Return what `WindowNetworks` is to build."""
        raise NotImplementedError

    def choose_views(self, window: TrialWindow, offered: View) -> list[View]:
        view = offered.waveform or offered
        if view.n_features != window.n_samples * window.n_channels:
            raise CortigraspError(
                "A network needs the waveform, which the fitted stages have changed. Leave them out, or use "
                "decoder=lda."
            )
        return [view]

    def for_views(self, window: TrialWindow, views: Sequence[View]) -> Self:
        return self.copy(window=list(window))

    def fit_model(self, trials: TrainingTrials) -> WindowNetworks:
        held_out = torch.zeros_like(trials.labels, dtype=torch.bool)
        if current_training().wants_validation:
            held_out = _turns(trials) % _VALIDATES_ONE_IN == _VALIDATES_ONE_IN - 1
        return self._train(trials, [held_out])

    def go_on(self, x: Tensor, codes: np.ndarray, pace: Pace | None = None) -> None:
        """Fine-tune the network."""
        # A read-out that has been learnt holds for the network as it is.
        if np.bincount(codes, minlength=len(self.classes_)).min() < _LEAST_TO_TUNE or self.has_learnt:
            return super().go_on(x, codes, pace)
        model, labels = self.model, torch.as_tensor(codes, device=x.device)
        plan = self._plan(model, model.networks[0], model.windows(x.float()), labels)
        schedule = replace(plan.schedule, learning_rate=plan.schedule.learning_rate * TUNING_RATE)
        model.adopt(0, current_training().train(replace(plan, schedule=schedule)).network)
        model.eval()
        self.remember(x)

    def design_stages(self) -> list[Stage]:
        return [Standardise(0)]  # no linear map can read a waveform

    def fit_in_folds(self, trials: TrainingTrials, n_folds: int) -> tuple[WindowNetworks, Tensor]:
        """Train one network without each fold. Return them, and each trial's held-out logits."""
        folds = (_turns(trials) + trials.labels) % n_folds
        model = self._train(trials, [folds == fold for fold in range(n_folds)])
        held_out = trials.x.new_zeros(len(folds), len(trials.classes))
        with torch.no_grad():
            for fold, network in enumerate(model.networks):
                for some in (folds == fold).nonzero()[:, 0].split(256):
                    held_out[some] = network(model.windows(trials.x[some]))
        return model, held_out

    def plan_training(self, fold: ArrayFold, device: torch.device) -> TrainingPlan:
        """Return what a `DecoderModule` is to train on a user's arrays. Its `finish` fits this classifier."""
        x = as_features(fold.X, ("trials", "features"), device)
        classes, codes = encode_labels(fold.y, len(x))
        labels = torch.as_tensor(codes, device=device)
        model, (network,) = self._untrained(TrainingTrials(x, labels, classes, None), 1)
        windows = model.windows(x.float())
        train, validation, test = ((windows[own], labels[own]) for own in trial_parts(codes, fold))

        def finish(trained: TrainedNetwork) -> Classifier:
            model.adopt(0, trained.network)
            self.model, self.classes_ = model.eval(), classes
            self.remember(x[trial_parts(codes, fold)[0]])
            return self

        plan = self._plan(model, network, *train)
        validating, testing = (whole_trials(*part, len(classes)) for part in (validation, test))
        return replace(plan, validation=validating, test=testing, finish=finish)

    def _train(self, trials: TrainingTrials, left_out: list[Tensor]) -> WindowNetworks:
        """Train one network without each set of trials. Those validate it, if anything waits for that."""
        trainer, labels = current_training(), trials.labels
        model, networks = self._untrained(trials, len(left_out))
        windows = model.windows(trials.x.float())
        for index, (network, unseen) in enumerate(zip(networks, left_out, strict=True)):
            plan = self._plan(model, network, windows[~unseen], labels[~unseen])
            if trainer.wants_validation:
                plan = replace(
                    plan, validation=whole_trials(windows[unseen], labels[unseen], len(trials.classes))
                )
            if len(networks) > 1:
                schedule = replace(plan.schedule, seed=plan.schedule.seed * len(networks) + index)
                plan = replace(plan, schedule=schedule, name=f"convnet_{index + 1}")
            model.adopt(index, trainer.train(plan).network)
        if not torch.stack([weight.isfinite().all() for weight in model.parameters()]).all():
            raise CortigraspError("Training diverged. Lower learning_rate.")
        return model.eval()

    def _untrained(self, trials: TrainingTrials, n_networks: int) -> tuple[WindowNetworks, list[nn.Module]]:
        """Return the model, and the networks that are to be trained for it."""
        n_samples, n_channels, sfreq = self.window or (trials.x.shape[1], 1, 100.0)
        if n_samples * n_channels != trials.x.shape[1]:
            raise CortigraspError(
                f"window is {self.window}, but X has {trials.x.shape[1]} columns. Give (samples, channels, "
                "sfreq), with one column for each sample of each channel."
            )
        sizes = int(n_samples), int(n_channels), sfreq, len(trials.classes), n_networks
        with private_randomness(check_count("seed", self.seed, 0), trials.x.device), torch.device("cpu"):
            model = WindowNetworks(*sizes, self.options())
            networks = [model.untrained() for _ in range(n_networks)]
        return model.to(trials.x.device), networks

    def _plan(
        self, model: WindowNetworks, network: nn.Module, windows: Tensor, labels: Tensor
    ) -> TrainingPlan:
        schedule = Schedule(
            max_epochs=check_count("max_epochs", self.max_epochs, 1),
            learning_rate=check_amount("learning_rate", self.learning_rate),
            weight_decay=check_amount("weight_decay", self.weight_decay),
            seed=int(self.seed),
            shape="cosine",
            decays_layers_only=True,
        )
        change, n_classes = augmentation_of(self), model.settings()["n_classes"]
        # The setting counts the samples of X, which the network may get at a lower rate.
        change = replace(change, shift=math.ceil(change.shift * windows.shape[2] / model.shape[0]))
        sizes = check_count("batch_size", self.batch_size, 2), check_count("n_pieces", self.n_pieces, 1)
        batches = TrialBatches(windows, labels, n_classes, *sizes, change)
        return TrainingPlan(network, LogLoss(n_classes), schedule, batches)


def _turns(trials: TrainingTrials) -> Tensor:
    """Return how many earlier trials have each trial's class."""
    members = indicators(trials.labels, len(trials.classes), torch.long)
    return ((members.cumsum(0) - 1) * members).sum(1)


@dataclass(eq=False, repr=False)
class ConvNetClassifier(NetworkClassifier):
    """A compact network that learns spatial filters and a wavelet for each, and reads their power and mean.

    Parameters
    ----------
    n_filters : int
        The pairs of a spatial filter and a wavelet.
    max_epochs : int
        It trains this long, unless a callback stops it. An epoch is one pass over the trials, or up to four
        where they are few.
    learning_rate, weight_decay, batch_size
        AdamW's. The learning rate falls to zero along a cosine.
    n_pieces : int
        Each training window is pieced together from so many trials of one class. 1 turns that off.
    noise : float
        White noise on a training window, in standard deviations of the windows.
    shift : int
        The most samples by which a training window is moved in time, either way. Its ends are mirrored.
    drop_channels : float
        The chance that a channel is silent in a training window.
    mixup : float
        The largest share of another window that is mixed into one, class and all.
    window : (samples, channels, sfreq) or None
        How X's columns are laid out, oldest sample first. A study sets it. None is one channel at 100 Hz.
    seed : int
    device : str or None
        Where to fit. None is where X is.

    References
    ----------
    Schirrmeister et al. (2017), Human Brain Mapping 38:5391, for the shallow layout; Lotte (2015),
    Proceedings of the IEEE 103:871, for piecing trials together.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((40, 100)) * np.repeat([[1], [3]], 20, 0)
    >>> y = np.repeat(["faint", "loud"], 20)
    >>> ConvNetClassifier(n_filters=4, max_epochs=2).fit(X, y).predict(X[[0, -1]]).tolist()
    ['faint', 'loud']
    """

    n_filters: int = 24

    def design_stages(self) -> list[Stage]:
        return [Rowwise(ReadOutInputs(self.model))]

    def options(self) -> dict[str, Any]:
        options = {"n_filters": check_count("n_filters", self.n_filters, 1)}
        is_short = self.window is not None and self.window[0] <= _SHORT_SECONDS * self.window[2]
        return options | {"n_means": _SHORT_MEANS} if is_short else options


@dataclass(eq=False, repr=False)
class CustomClassifier(WithOwnModule, NetworkClassifier):
    """Train your own torch module, or one of braindecode's, as a classifier.

    Parameters
    ----------
    network : type or functools.partial
        An `nn.Module` class. It is built with `n_chans`, `n_times` and `n_outputs`, and with `sfreq` if it
        takes that. It maps (batch, n_chans, n_times) to logits (batch, n_outputs).
    max_epochs, learning_rate, weight_decay, batch_size, n_pieces, window, seed, device
        As in `ConvNetClassifier`.
    noise, shift, drop_channels, mixup
        As in `ConvNetClassifier`.

    Examples
    --------
    >>> class Linear(nn.Sequential):
    ...     def __init__(self, n_chans, n_times, n_outputs):
    ...         super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))
    >>> X, y = [[-1.0], [-2.0], [1.0], [2.0]], ["a", "a", "b", "b"]
    >>> CustomClassifier(Linear, max_epochs=5, learning_rate=0.1).fit(X, y).predict([[3.0]]).tolist()
    ['b']
    """

    network: Any
    _: KW_ONLY
    max_epochs: int = 40
    learning_rate: float = 0.003
    weight_decay: float = 0.1

    def options(self) -> dict[str, Any]:
        return {"blueprint": self.blueprint()}
