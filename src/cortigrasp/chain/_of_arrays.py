"""Exporting a decoder that was fitted on arrays, and so has no front end."""

import copy
import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cortigrasp._version import __version__
from cortigrasp.chain._chain import Chain, ChainFacts
from cortigrasp.chain._export import export
from cortigrasp.decoders import Classifier, Regressor, RhythmClassifier
from cortigrasp.decoders._arrays import as_matrix, is_trials
from cortigrasp.errors import CortigraspError
from cortigrasp.features.front_ends._as_given import passthrough_front_end
from cortigrasp.stages import SlidingWindow, Standardise
from cortigrasp.storage._file import save

_SECONDS_BETWEEN_DECISIONS = 0.1


def export_decoder(
    decoder: Any,
    path: str | PathLike[str],
    X: Any,
    *,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    target_names: Sequence[str] | None = None,
) -> Path:
    """Write a decoder that you fitted on arrays as a streaming step, as a run writes its own.

    The step takes samples like those of `X`, with no filters before them. A `RhythmClassifier` decides ten
    times a second, on the latest window of an epoch's length. For a run's decoder, use `Result.export`.

    Parameters
    ----------
    decoder : a fitted decoder of continuous targets, or a RhythmClassifier
        Such as a `DecoderModule`'s.
    path : path
        The file: ``.ts`` for TorchScript or ``.pt2`` for ``torch.export``, which are checked against the
        decoder, or ``.safetensors`` for `load` and every later release.
    X : array, list of arrays, or mne.Epochs
        The data that it was fitted on. Their typical sizes let `predict` and `live` notice a wrong unit.
    sfreq : float, optional
        Their rate in Hz. A `RhythmClassifier` knows its own.
    ch_names, target_names : list of str, optional
        The names of the inputs and the outputs. By default the inputs have those of `X`'s columns or
        channels, or else ch1, ch2, ..., and the outputs those of the classes, or else target1, target2, ...

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import numpy as np
    >>> import torch
    >>> import cortigrasp as cg
    >>> X = np.random.default_rng(0).standard_normal((200, 3))
    >>> file = cg.export_decoder(cg.WienerFilter(2, 1.0).fit(X, X[:, 0]), "filter.ts", X, sfreq=10)
    >>> step = torch.jit.load(file)
    >>> y, state = step(torch.zeros(5, 3), step.initial_state())
    >>> y.shape
    torch.Size([5, 1])
    """
    file = Path(path).expanduser()
    chain = _chain_of(decoder, X, sfreq, ch_names, target_names).cpu()
    if file.suffix == ".safetensors":
        file.parent.mkdir(parents=True, exist_ok=True)
        save(chain, file)
    else:
        export(chain, file)
    return file


def _chain_of(
    decoder: Any, X: Any, sfreq: Any, ch_names: Sequence[str] | None, target_names: Sequence[str] | None
) -> Chain:
    if not isinstance(decoder, Regressor | Classifier | RhythmClassifier):
        raise CortigraspError(
            f"A {type(decoder).__name__} is no decoder of arrays. Give a fitted one, such as module.decoder; "
            "for a run, use result.export."
        )
    classifies = not isinstance(decoder, Regressor)
    outputs = _joined(
        decoder.predict(X) if isinstance(decoder, Regressor) else decoder.predict_proba(X)
    )  # which checks X
    decoder, known_names = copy.deepcopy(decoder), getattr(decoder, "feature_names_in_", None)
    if isinstance(decoder, RhythmClassifier):
        if sfreq not in (None, decoder.window_.sfreq):
            raise CortigraspError(f"sfreq is {sfreq}, but the fit was at {decoder.window_.sfreq:g} Hz.")
        sfreq, epochs = decoder.window_.sfreq, X
        if hasattr(X, "get_data"):
            chosen = X.copy().load_data().pick("data", exclude="bads")
            epochs, known_names = chosen.get_data(), chosen.ch_names
        samples = _joined([epoch.T for epoch in epochs])
    else:
        samples = _joined(X)
        known_names = getattr(X[0] if is_trials(X) else X, "columns", known_names)
    if not (isinstance(sfreq, int | float | np.number) and 0 < sfreq < math.inf):
        raise CortigraspError(f"sfreq must be the rate of X in Hz, such as 20, not {sfreq!r}.")

    n_channels = samples.shape[1]
    names = _names(known_names if ch_names is None else ch_names, n_channels, "ch_names", "ch")
    if classifies and target_names is None:
        target_names = [f"p({label})" for label in decoder.classes_]
    facts = ChainFacts(
        units=[""] * n_channels,
        input_scale=np.nanstd(samples, axis=0).tolist(),
        target_names=_names(target_names, outputs.shape[1], "target_names", "target"),
        target_units=[""] * outputs.shape[1],
        output_scale=np.nanpercentile(np.abs(outputs), 95, axis=0).tolist(),
        versions={"cortigrasp": __version__},
        kind="classifier" if classifies else "continuous",
    )
    front_end = passthrough_front_end(names, float(sfreq))
    if not isinstance(decoder, RhythmClassifier):
        return Chain(front_end, Standardise(n_channels), decoder, facts)
    hop = max(round(_SECONDS_BETWEEN_DECISIONS * sfreq), 1)
    window = SlidingWindow(decoder.window_.n_samples, hop, list(range(n_channels)))
    features, scaler = decoder.features_.stages
    return Chain(front_end.followed_by([window, features], 1), scaler, decoder.classifier_, facts)


def _joined(values: Any) -> np.ndarray:
    """Return (rows, columns), with any trials end to end."""
    is_list = is_trials(values) or (isinstance(values, list) and getattr(values[0], "ndim", 0) == 1)
    trials = values if is_list else [values]
    return torch.cat([as_matrix(trial, "X").detach().cpu() for trial in trials]).numpy()


def _names(given: Any, count: int, argument: str, stem: str) -> list[str]:
    names = [f"{stem}{number + 1}" for number in range(count)] if given is None else list(map(str, given))
    if isinstance(given, str) or len(names) != count or len(set(names)) != count:
        raise CortigraspError(f"{argument} must be a list of {count} different names, not {given!r:.80}.")
    return names
