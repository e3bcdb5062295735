"""Write a decoder as TorchScript or a torch.export program, and check it against the offline one."""

import copy
import io
import json
import math
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import redirect_stderr
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cortigrasp._version import __version__
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.streaming import (
    EXPORT_FORMAT,
    METADATA,
    StreamingChain,
    describe,
    open_decoder,
    quiet_torch,
    require_causal,
)
from cortigrasp.decoders import Classifier, Regressor, RhythmClassifier
from cortigrasp.decoders.classifiers.epochs import GivenEpochs
from cortigrasp.decoders.inputs import as_matrix, is_trials
from cortigrasp.errors import CortigraspError, refuse_foreign
from cortigrasp.features.calibration import calibrate
from cortigrasp.features.front_ends import passthrough_front_end
from cortigrasp.stages import SlidingWindow, Standardise
from cortigrasp.storage import save

_TOLERANCE = 1e-6  # of each output's spread
_NO_SCRIPT = "TorchScript cannot take this decoder ({}). Change your module's forward, or export it as .pt2."
_SECONDS_BETWEEN_DECISIONS = 0.1


def export(chain: Chain, path: Path) -> float:
    """Write a causal chain as a file that needs only torch, and check it against the offline output.

    Parameters
    ----------
    chain : Chain
        A run's decoder, with its front end.
    path : Path
        Ends in `.ts` for TorchScript, or in `.pt2` for torch.export. Nothing is written if the check fails.

    Returns
    -------
    error : float
        The largest difference on reading the file back and streaming noise through it, in SDs of an output.
    """
    if path.suffix not in (".ts", ".pt2"):
        raise CortigraspError(f"{path.name} must end in .ts (TorchScript) or .pt2 (torch.export).")
    require_causal(chain)
    refuse_foreign(path, METADATA)
    extra = {METADATA: json.dumps({"format": EXPORT_FORMAT, **describe(chain)})}
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".export-", dir=path.parent) as folder, quiet_torch():
        draft = Path(folder) / f"decoder{path.suffix}"
        if path.suffix == ".ts":
            _save_script(_script(StreamingChain(chain)), draft, extra)
        else:
            whole = io.BytesIO()  # torch's own writer aborts the process when a disk is full
            torch.export.save(_program(StreamingChain(chain)), whole, extra_files=extra)
            draft.write_bytes(whole.getvalue())
        try:
            error = _largest_error(chain, draft)
        except torch.jit.Error as fault:  # a user's module can compile, and yet refuse to run
            raise CortigraspError(_NO_SCRIPT.format(str(fault).strip().rpartition("\n")[2])) from fault
        if not error <= _TOLERANCE:
            raise CortigraspError(
                f"The exported decoder differs from the offline one by {error:.2g} of its output's spread, "
                f"so {path} was not written. Try the other format, and report this."
            )
        draft.replace(path)
    return error


def _script(stream: StreamingChain) -> torch.jit.ScriptModule:
    try:
        return torch.jit.script(stream)
    except Exception as error:  # the compiler raises many kinds
        raise CortigraspError(_NO_SCRIPT.format(str(error).strip().partition("\n")[0])) from error


def _save_script(script: torch.jit.ScriptModule, path: Path, extra: dict[str, str]) -> None:
    """Leave out the records for debugging, which hold the paths of the source files on this machine."""
    whole = io.BytesIO()
    torch.jit.save(script, whole, extra)
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(path, "w") as kept:
        for record in source.infolist():
            if not record.filename.endswith(".debug_pkl"):
                kept.writestr(record.filename, source.read(record), record.compress_type)


def _program(stream: StreamingChain) -> torch.export.ExportedProgram:
    state = stream.initial_state()
    chunk = torch.zeros(100, stream.n_channels, dtype=torch.float64)
    shapes = ({0: torch.export.Dim.DYNAMIC}, [None] * len(state))
    try:
        with redirect_stderr(io.StringIO()):  # on a failure, torch prints the whole graph
            program = torch.export.export(stream, (chunk, state), dynamic_shapes=shapes)
    except Exception as error:  # the tracer raises many kinds
        reason = str(error).strip().partition("\n")[0]
        raise CortigraspError(
            f"torch.export cannot trace this decoder ({reason}). Give a name that ends in .ts, for "
            "TorchScript."
        ) from error
    # Tracing pins the example's dtype with an assertion; without it the cast takes float32 too.
    for node in program.graph.find_nodes(
        op="call_function", target=torch.ops.aten._assert_tensor_metadata.default
    ):
        program.graph.erase_node(node)
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            node.meta.pop("stack_trace", None)  # holds local paths
    program.graph_module.recompile()
    return program


def _largest_error(chain: Chain, path: Path) -> float:
    """Stream noise of the training data's size through the file, in uneven chunks."""
    rng = np.random.default_rng(0)
    n_samples = chain.clock.first + round(60 * chain.clock.step) + 200
    raw = rng.standard_normal((n_samples, len(chain.channel_names))) * chain.facts.input_scale
    if not len(chain.front_end.stages):
        raw[:, chain.scaler.columns.numpy()] += chain.scaler.centre.numpy()
    offline = chain.predict(raw)
    decoder = open_decoder(path)
    state, outputs = decoder.initial_state(), []
    for chunk in np.split(raw, [0, 1, 1, 3, *np.sort(rng.integers(3, n_samples, 12))]):
        output, state = decoder(torch.from_numpy(chunk), state)
        outputs.append(output.numpy())
    spread = np.maximum(offline.std(axis=0), 1e-3 * np.abs(offline).max(axis=0) + 1e-300)
    return float((np.abs(np.concatenate(outputs) - offline) / spread).max())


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
        sfreq = decoder.window_.sfreq
        known_names = decoder.cleaning_.inputs if decoder.cleaning_ else decoder.ch_names_
        epochs = decoder._inputs(GivenEpochs.of(X, decoder.ch_names, None))
        pieces = [_joined(epoch.T) for epoch in epochs]
    else:
        pieces = [_joined(trial) for trial in X] if is_trials(X) else [_joined(X)]
        known_names = getattr(X[0] if is_trials(X) else X, "columns", known_names)
    if not (isinstance(sfreq, int | float | np.number) and 0 < sfreq < math.inf):
        raise CortigraspError(f"sfreq must be the rate of X in Hz, such as 20, not {sfreq!r}.")

    samples = np.concatenate(pieces)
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
    pieces = [piece[np.isfinite(piece).all(axis=1)] for piece in pieces]
    levels = None if isinstance(decoder, RhythmClassifier) else torch.from_numpy(np.nanmean(samples, axis=0))
    spread = np.array(facts.input_scale)
    facts = replace(
        facts,
        calibration=calibrate([own for own in pieces if len(own)], float(sfreq), spread, front_end, levels),
    )
    if not isinstance(decoder, RhythmClassifier):
        return Chain(front_end, Standardise(n_channels), decoder, facts)
    hop = max(round(_SECONDS_BETWEEN_DECISIONS * sfreq), 1)
    window = SlidingWindow(decoder.window_.n_samples, hop, list(range(decoder.window_.n_channels)))
    features, scaler = decoder.features_.stages
    cleaning = [decoder.cleaning_.stage()] if decoder.cleaning_ else []
    return Chain(front_end.followed_by([*cleaning, window, features], 1), scaler, decoder.classifier_, facts)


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
