"""The rhythm decoder as a scikit-learn classifier of epochs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders.classifiers.base import Classifier, UnfittedError, like_input
from cortigrasp.decoders.classifiers.blend import AutoClassifier
from cortigrasp.decoders.classifiers.epochs import GivenEpochs
from cortigrasp.decoders.classifiers.linear import LogisticClassifier, ShrinkageLDA, SklearnClassifier
from cortigrasp.decoders.classifiers.mkl import SimpleMKL
from cortigrasp.decoders.classifiers.networks import ConvNetClassifier
from cortigrasp.decoders.classifiers.pipeline import fit_view, in_pieces, joined_views
from cortigrasp.decoders.inputs import choose_device, encode_labels, trial_parts
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.features.front_end import TrialWindow
from cortigrasp.features.rhythms import FilterBank
from cortigrasp.io.matching import check_unit
from cortigrasp.stages import Sequential
from cortigrasp.training.plan import ArrayFold, TrainedNetwork, TrainingPlan

_DECODERS: dict[str, type[Classifier]] = {
    "lda": ShrinkageLDA,
    "logistic": LogisticClassifier,
    "mkl": SimpleMKL,
    "convnet": ConvNetClassifier,
    "auto": AutoClassifier,
}


class RhythmClassifier(ClassifierMixin, BaseEstimator):
    """Classify epochs by their mu and beta rhythms: a filter bank, covariances, and a classifier.

    X is (trials, channels, samples) in any unit, or `mne.Epochs`. It needs no filtering beforehand. The
    default spans suit epochs that start at the cue. Each epoch is classified by itself. Where the channels'
    names or positions are known, only the motor cortex is read, cleaned of eyes, muscles and the cue.

    Parameters
    ----------
    sfreq : float or None
        The sampling rate in Hz. None takes that of the `mne.Epochs`.
    decoder : {'lda', 'logistic', 'mkl', 'convnet', 'auto'} or a classifier
        'auto' blends LDA on the rhythms, LDA on slow potentials and the network. A classifier is one of
        cortigrasp's or any of scikit-learn's.
    bands : list of (low, high), or 'auto'
        In Hz. 'auto' takes overlapping bands from 7 to 34 Hz, the wider the more channels there are.
    spans : list of (start, stop), or 'auto'
        The parts of an epoch that each give a covariance, in seconds from its first sample.
    shrinkage : float or 'auto'
        Of each covariance, from 0 to 1.
    spatial : {'tangent', 'csp'}
        The tangent space, or common spatial patterns.
    mean : {'euclid', 'logeuclid', 'riemann'}
        Where the tangent space touches.
    n_filters : int
        CSP's filters for each band and span.
    ch_names : list of str, or None
        The channels' names, for an array. Without them it cannot be cleaned.
    artefacts : {'remove', 'keep'}
        'keep' reads all channels as they are, eyes and all.
    random_state : int
        The network's seed.
    device : str or None
        Where to fit. None is where X is.

    Attributes
    ----------
    classes_ : ndarray, (classes,)
    n_features_in_ : int
        The number of channels.
    cleaning_ : Removal or None
        The matrix from the channels to the cleaned ones, with their names.
    features_ : torch.nn.Module
        The fitted stages from a cleaned epoch to its features.
    classifier_ : torch.nn.Module
        The fitted classifier of those features.

    References
    ----------
    Barachant et al. (2012), IEEE Transactions on Biomedical Engineering 59:920.

    Examples
    --------
    The right hand halves the rhythms of the first channel.

    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> epochs = np.random.default_rng(0).standard_normal((60, 3, 500))
    >>> hands = np.tile(["left", "right"], 30)
    >>> epochs[hands == "right", 0] /= 2
    >>> cg.RhythmClassifier(sfreq=250).fit(epochs[:40], hands[:40]).score(epochs[40:], hands[40:])
    1.0
    """

    def __init__(
        self,
        sfreq: float | None = None,
        *,
        decoder: Any = "lda",
        bands: Sequence[Sequence[float]] | str = "auto",
        spans: Sequence[Sequence[float]] | str = "auto",
        shrinkage: float | str = "auto",
        spatial: str = "tangent",
        mean: str = "euclid",
        n_filters: int = 4,
        ch_names: Sequence[str] | None = None,
        artefacts: str = "remove",
        random_state: int | None = 0,
        device: str | None = None,
    ) -> None:
        self.sfreq = sfreq
        self.decoder = decoder
        self.bands = bands
        self.spans = spans
        self.shrinkage = shrinkage
        self.spatial = spatial
        self.mean = mean
        self.n_filters = n_filters
        self.ch_names = ch_names
        self.artefacts = artefacts
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the features and the classifier.

        Parameters
        ----------
        X : array of shape (trials, channels, samples), or mne.Epochs
            Unfiltered epochs, in any unit.
        y : array of shape (trials,)
            Each epoch's class.

        Returns
        -------
        self
        """
        epochs, codes = self._labelled(X, y, choose_device(self.device))
        classifier, features = self._fit_features(epochs, codes, np.arange(len(codes)))
        self.classifier_ = classifier.fit(features, y)
        self.classes_ = self.classifier_.classes_
        return self

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Let the classifier learn from more epochs, without those of the fit. The features stay as they are.

        Parameters
        ----------
        X : array of shape (trials, channels, samples), or mne.Epochs
            With the channels and the length of the fit. The first call is a `fit`.
        y : array of shape (trials,)
            Each epoch's class, which must be one of the fit's.
        classes : array, optional
            All classes, as scikit-learn passes them. The first epochs must hold each.

        Returns
        -------
        self
        """
        if hasattr(self, "classifier_"):
            self.classifier_.partial_fit(self._features(X), y, classes)
            return self
        self.fit(X, y)
        if classes is not None:
            self.classifier_.codes_of(classes, len(classes))
        return self

    def plan_training(self, fold: ArrayFold, device: torch.device) -> TrainingPlan:
        """Return what a `DecoderModule` is to train on a user's epochs. Its `finish` fits this classifier."""
        if not hasattr(self._classifier(), "plan_training"):
            raise CortigraspError(
                f"A DecoderModule trains one network, and decoder={self.decoder!r} is not one. Give "
                "decoder='convnet', or a ConvNetClassifier or CustomClassifier of cortigrasp.decoders."
            )
        epochs, codes = self._labelled(fold.X, fold.y, device)
        train = trial_parts(codes, fold)[0]
        network: Any = self._fit_features(epochs, codes, train)[0]
        features = in_pieces(self.features_, self._rows(self._inputs(epochs)))
        plan = network.plan_training(fold._replace(X=features), device)

        def finish(trained: TrainedNetwork) -> RhythmClassifier:
            self.classifier_ = plan.finish(trained)
            self.classes_ = self.classifier_.classes_
            return self

        return replace(plan, finish=finish)

    def _fit_features(
        self, epochs: GivenEpochs, codes: np.ndarray, train: np.ndarray
    ) -> tuple[Classifier, Tensor]:
        """Fit the stages to the `train` epochs. Return the unfitted classifier, and their features."""
        if self.artefacts not in ("remove", "keep"):
            raise CortigraspError(f"artefacts must be remove or keep, not {self.artefacts!r}.")
        sfreq = self._rate(epochs.sfreq)
        self.n_features_in_, self.ch_names_ = epochs.data.shape[1], epochs.names or None
        self.cleaning_ = epochs.fit_mixing(train, sfreq, self.artefacts == "remove")
        inputs = self._inputs(epochs)[train]
        self.scale_ = _scale(inputs)
        rows = self._rows(inputs)
        window = TrialWindow(inputs.shape[2], rows.shape[1] // inputs.shape[2], sfreq)
        bank = FilterBank(self.bands, self.spans, self.shrinkage, self.spatial, self.mean, self.n_filters)
        classifier = self._classifier()
        views = classifier.choose_views(window, bank.view(window))
        labels = torch.as_tensor(codes[train], device=rows.device)
        fits = []
        for view in views:
            fixed = Sequential(view.fixed).to(rows.device)
            fits.append(fit_view(view, in_pieces(fixed, rows), labels))
        self.features_ = Sequential(joined_views([fitted for fitted, _ in fits]))
        self.window_ = window
        return classifier.for_views(window, views), torch.cat([x for _, x in fits], 1)

    def _inputs(self, epochs: GivenEpochs) -> Tensor:
        """Return the channels that the fit reads, in its order."""
        names = self.cleaning_.inputs if self.cleaning_ else self.ch_names_
        if not (names and epochs.types) and epochs.data.shape[1] != self.n_features_in_:
            raise CortigraspError(
                f"X has {epochs.data.shape[1]} channels, but the fit had {self.n_features_in_}. Give the "
                "same channels."
            )
        return epochs.channels(names, self.ch_names_ or []) if names else epochs.data

    def _rows(self, inputs: Tensor) -> Tensor:
        """Return (trials, samples * channels), cleaned."""
        return (
            inputs.mT @ inputs.new_tensor(self.cleaning_.matrix) if self.cleaning_ else inputs.mT
        ).flatten(1)

    def predict(self, X: Any) -> Any:
        """Return each epoch's most probable class.

        Parameters
        ----------
        X : array of shape (trials, channels, samples), or mne.Epochs
            With the channels and the length of the fit.

        Returns
        -------
        ndarray of shape (trials,)
        """
        winners = self._probabilities(X).argmax(1).cpu().numpy()
        return self.classes_[winners]

    def predict_proba(self, X: Any) -> Any:
        """Return each class's probability.

        Parameters
        ----------
        X : array of shape (trials, channels, samples), or mne.Epochs
            With the channels and the length of the fit.

        Returns
        -------
        array of shape (trials, classes)
            In the order of `classes_`.
        """
        return like_input(self._probabilities(X), X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags

    def _probabilities(self, X: Any) -> Tensor:
        features = self._features(X)
        return self.classifier_.predict_proba(features)

    def _features(self, X: Any) -> Tensor:
        if not hasattr(self, "classifier_"):
            raise UnfittedError("This RhythmClassifier is not fitted. Call fit(X, y) first.")
        epochs = GivenEpochs.of(X, self.ch_names, self.features_.initial_state.device)
        inputs, window = self._inputs(epochs), self.window_
        if inputs.shape[2] != window.n_samples:
            raise CortigraspError(
                f"X has {inputs.shape[2]} samples an epoch, but the fit had {window.n_samples}. Give the "
                "same length."
            )
        if epochs.sfreq and not np.isclose(epochs.sfreq, window.sfreq):
            raise CortigraspError(
                f"The epochs are at {epochs.sfreq:g} Hz, but the fit was at {window.sfreq:g} Hz. Resample "
                "them."
            )
        if len(inputs):
            check_unit(_scale(inputs), self.scale_, "X", "the fit", lambda _: "Convert it.")
        return in_pieces(self.features_, self._rows(inputs))

    def _labelled(self, X: Any, y: Any, device: torch.device | None) -> tuple[GivenEpochs, np.ndarray]:
        """Return the checked epochs, and the number of each one's class."""
        if y is None:
            raise CortigraspError("RhythmClassifier requires y to be passed, but the target y is None.")
        epochs = GivenEpochs.of(X, self.ch_names, device)
        _, codes = encode_labels(y, len(epochs.values))
        if not isinstance(y, Tensor):
            check_classification_targets(column_or_1d(y, warn=True))
        return epochs, codes

    def _rate(self, own: float | None) -> float:
        sfreq = own if self.sfreq is None else self.sfreq
        if not isinstance(sfreq, int | float | np.number) or not 0 < sfreq < np.inf:
            raise CortigraspError(f"sfreq must be the sampling rate in Hz, such as 250, not {sfreq!r}.")
        if own and not np.isclose(own, sfreq):
            raise CortigraspError(f"sfreq is {sfreq:g}, but the epochs are at {own:g} Hz. Leave sfreq out.")
        return float(sfreq)

    def _classifier(self) -> Classifier:
        seed = self.random_state or 0
        if isinstance(self.decoder, Classifier):
            return self.decoder
        if not isinstance(self.decoder, str):
            return SklearnClassifier(self.decoder, seed=seed)
        if self.decoder not in _DECODERS:
            raise CortigraspError(
                f"decoder must be a classifier or one of {listing(_DECODERS)}, not {self.decoder!r}."
            )
        classifier = _DECODERS[self.decoder]()
        return classifier.copy(seed=seed) if classifier.uses_descent else classifier


def _scale(epochs: Tensor) -> Array:
    return np.median(epochs.std(2).cpu().numpy(), axis=0)
