"""Contract checks for a reader, a stage, a decoder or a splitter of your own. Ours pass them too.

Each raises an `AssertionError` that says what is broken, so it can stand alone in a test.
"""

import json
import tempfile
import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from cortigrasp.chain.export import export_decoder
from cortigrasp.data.dataset import Origin
from cortigrasp.decoders import Classifier, Regressor
from cortigrasp.errors import CortigraspError, CortigraspWarning
from cortigrasp.evaluation.splitters import Splitter, Unit, group_names
from cortigrasp.io.contents import LoadSettings
from cortigrasp.io.readers import Reader, read_with, reader_of
from cortigrasp.stages import FittedStage, Stage
from cortigrasp.stages.base import OutputClock, run_stages
from cortigrasp.storage import build_module, describe_module, load

__all__ = ["check_decoder", "check_reader", "check_splitter", "check_stage"]

_CUTS = [0, 1, 1, 2, 9, 10, 47, 130]  # which give empty chunks and single samples too
_TOLERANCE = 1e-8


def check_reader(reader: type[Reader], path: str | PathLike[str]) -> None:
    """Check that a reader is chosen for a sample file, reads any part of it alike, and refuses a cut copy.

    Parameters
    ----------
    reader : subclass of cortigrasp.io.Reader
        Its package must be installed.
    path : path
        A sound file of its format, with a few samples or more. It is left as it is.

    Examples
    --------
    >>> check_reader(RigReader, "tests/sample.rig")  # doctest: +SKIP
    """
    file = Path(path)
    stored, chosen = file.read_bytes(), reader_of(file)
    _require(type(chosen) is reader, f"{chosen.name} is chosen for the file. Is the reader registered?")
    main = read_with(chosen, file, LoadSettings()).streams[0]
    columns, middle = list(range(len(main.channels))), main.n_samples // 2
    _require(main.n_samples > 1 and columns, "It gives no samples.")
    _require(main.sfreq or main.times is not None, "It gives neither a rate nor time stamps.")
    _require_equal(
        main.read(columns[::-1], middle), main.read(columns)[middle:, ::-1], "A part reads otherwise"
    )
    _require(file.read_bytes() == stored, "Reading changed the file.")
    with tempfile.TemporaryDirectory() as folder:
        cut = Path(folder, file.name)
        cut.write_bytes(stored[:7])
        try:
            n_samples = read_with(chosen, cut, LoadSettings()).streams[0].n_samples
        except CortigraspError:
            return
    _require(not n_samples, f"It finds {n_samples} samples in a file of 7 bytes.")


def check_stage(stage: Stage, n_inputs: int) -> None:
    """Check that a stage is causal, gives the same for any chunking, and can be stored and compiled.

    Parameters
    ----------
    stage : cortigrasp.stages.Stage
        Its class must be registered. A `FittedStage` is fitted here, on random trials of two classes.
    n_inputs : int
        The number of columns that it takes.

    Examples
    --------
    >>> from cortigrasp.stages import Difference
    >>> check_stage(Difference(sfreq=100, n_channels=3), n_inputs=3)
    """
    x = torch.from_numpy(np.random.default_rng(0).standard_normal((300, n_inputs)))
    if isinstance(stage, FittedStage):
        stage.fit(x[:40], torch.arange(40) % 2)
    whole = check_step(stage, x, _TOLERANCE)
    _require(len(whole) and whole.isfinite().all(), "It gives no outputs, or some that are not finite.")
    try:
        rebuilt = build_module(json.loads(json.dumps(describe_module(stage))))
        rebuilt.load_state_dict(stage.state_dict())
    except (CortigraspError, TypeError, RuntimeError) as error:
        raise AssertionError(f"It cannot be stored and rebuilt from its settings(): {error}") from error
    with warnings.catch_warnings(action="ignore"), torch.no_grad():  # of TorchScript's deprecation
        try:
            compiled: Any = torch.jit.script(rebuilt.eval())
        except Exception as error:  # the compiler raises many kinds
            raise AssertionError(f"TorchScript cannot compile it: {error}") from error
        _require_equal(run_stages([compiled], x.tensor_split(_CUTS)), whole, "Its compiled copy differs")


def check_decoder(decoder: Regressor | Classifier) -> None:
    """Check that a decoder learns a plain relation, repeats, is causal, and can be saved and exported.

    Parameters
    ----------
    decoder : cortigrasp.decoders.Regressor or Classifier
        An unfitted one, which is left as it is. Its class and that of its `model` must be registered.

    Examples
    --------
    >>> import cortigrasp as cg
    >>> check_decoder(cg.WienerFilter(n_lags=2, alpha=1.0))
    """
    _require(isinstance(decoder, Regressor | Classifier), "It is neither a Regressor nor a Classifier.")
    rng = np.random.default_rng(0)
    x = rng.standard_normal((500, 4))
    y = x[:, :2] + 0.1 * rng.standard_normal((500, 2))
    target = y if isinstance(decoder, Regressor) else np.where(y[:, 0] > 0, "open", "closed")

    def outputs(fitted: Any, values: np.ndarray) -> np.ndarray:
        return fitted.predict(values) if isinstance(decoder, Regressor) else fitted.predict_proba(values)

    with warnings.catch_warnings(action="ignore", category=CortigraspWarning):
        fitted, again = (clone(decoder).fit(x[:400], target[:400]) for _ in range(2))
    whole, score = outputs(fitted, x), fitted.score(x[400:], target[400:])
    _require(score > 0.7, f"It scores {score:.2f} where the target is nearly one of its features.")
    _require_equal(outputs(again, x), whole, "A second fit differs. Draw random numbers from a seed")
    _require_equal(outputs(fitted, x[:100]), whole[:100], "An output depends on later samples")
    if isinstance(decoder, Classifier):
        _require_equal(whole.sum(1), np.ones(len(x)), "Its probabilities do not sum to one")
    with tempfile.TemporaryDirectory() as folder:
        try:
            fitted.save(Path(folder, "decoder.safetensors"))
            reopened = load(Path(folder, "decoder.safetensors"))
            export_decoder(fitted, Path(folder, "decoder.ts"), x, sfreq=10)
        except CortigraspError as error:
            raise AssertionError(f"It cannot be saved, reopened and exported: {error}") from error
    _require_equal(outputs(reopened, x), whole, "Its stored copy differs")


def check_splitter(splitter: type[Splitter], seed: int = 0) -> None:
    """Check that a splitter repeats, gives no unit two roles, and keeps any groups that it holds out whole.

    Parameters
    ----------
    splitter : subclass of cortigrasp.evaluation.Splitter
        It is tried with four folds on trials of three subjects, with two sessions of two files each.
    seed : int
        Of the trials' order, and the splitter's own.

    Examples
    --------
    >>> from cortigrasp.evaluation.splitters import SPLITTERS
    >>> check_splitter(SPLITTERS["session"])
    """
    units, own = _units(seed), splitter(4, seed)
    tests = []
    for validate in (False, True):
        try:
            partitions = own.checked_split(units, validate)
        except CortigraspError as error:
            raise AssertionError(str(error)) from error
        _require(
            partitions and partitions == own.split(units, validate), "It gives no folds, or others each time."
        )
        _require(len({each.name for each in partitions}) == len(partitions), "Two folds have one name.")
        tests.append([index for each in partitions for index in each.test])
        for each in partitions:
            _require(bool(each.validation) == validate, f"Fold {each.name} does not follow `validate`.")
            if own.holds_out:
                names = group_names([unit.origin for unit in units], own.holds_out)
                groups = [
                    {names[index] for index in role} for role in (each.train, each.validation, each.test)
                ]
                is_whole = sum(map(len, groups)) == len(set.union(*groups)) and groups[2] == {each.name}
                _require(is_whole, f"Fold {each.name} does not test the {own.holds_out} of its name alone.")
    _require(tests[0] == tests[1], "What is tested depends on `validate`.")


@torch.no_grad()
def check_step(stage: Stage, x: Tensor, tolerance: float) -> Tensor:
    """Check what a run asks of every stage that it is given, and return the outputs for `x`."""
    whole = run_stages([stage], [x.clone()])
    _check_timing(stage, x, whole, tolerance)
    _check_state(stage, x)
    chunked = run_stages([stage], x.tensor_split(_CUTS))
    _require_equal(chunked, whole, "Other chunks give other outputs", tolerance)
    fault = "A copy from its settings() and stored tensors differs. Pass each argument on to Stage.__init__"
    try:
        rebuilt = type(stage)(**stage.settings()).eval()
        rebuilt.load_state_dict(stage.state_dict())
    except (TypeError, RuntimeError) as error:
        raise AssertionError(f"{fault}.") from error
    _require_equal(run_stages([rebuilt], [x.clone()]), whole, fault, tolerance)
    return whole


def _check_timing(stage: Stage, x: Tensor, whole: Tensor, tolerance: float) -> None:
    positions = (stage.clock() or OutputClock()).positions(len(x))
    for length in (0, 1, 9, 70):
        n_due = int((positions <= length - 1).sum())
        early = run_stages([stage], [x[:length].clone()])
        _require(
            len(early) == n_due, f"{length} samples give {len(early)} outputs, and its clock() says {n_due}."
        )
        _require_equal(early, whole[:n_due], "An output depends on later samples", tolerance)


def _check_state(stage: Stage, x: Tensor) -> None:
    chunk, state = x[:20].clone(), stage.initial_state.clone()
    _, after = stage(chunk, state, 0)
    is_intact = torch.equal(chunk, x[:20]) and torch.equal(state, stage.initial_state)
    _require(is_intact, "It changes the chunk or the state that it is given.")
    _require(after.shape == state.shape, "Its state changes its shape.")
    kept = after.clone()
    chunk.zero_()  # as a rig does that fills one buffer again and again
    _require(torch.equal(after, kept), "Its next state is a view of the chunk. Return a copy.")


def _units(seed: int) -> Sequence[Unit]:
    """Return files in a random order, each with 4 to 8 trials of two classes. The last two are a test set."""
    rng = np.random.default_rng(seed)
    places, units = rng.permutation(list(np.ndindex(3, 2, 2))), []
    for number, (subject, session, _) in enumerate(places):
        origin, is_test = Origin(f"file{number}", f"day{session}", f"s{subject}"), number >= len(places) - 2
        units += [Unit(origin, "ab"[trial % 2], is_test) for trial in range(rng.integers(4, 9))]
    return units


def _require(holds: object, fault: str) -> None:
    """As `assert`, which `python -O` would skip."""
    if not holds:
        raise AssertionError(fault)


def _require_equal(found: Any, expected: Any, fault: str, tolerance: float = _TOLERANCE) -> None:
    is_equal = found.shape == expected.shape and np.allclose(
        found, expected, tolerance, tolerance, equal_nan=True
    )
    _require(is_equal, f"{fault}.")
