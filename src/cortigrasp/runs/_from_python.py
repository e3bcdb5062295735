"""Running a study from Python."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import mne
from tqdm import tqdm

from cortigrasp.data._recording import Recording
from cortigrasp.errors import CortigraspError, CortigraspWarning
from cortigrasp.runs._inputs import InputLoader
from cortigrasp.runs._notices import collecting_notices
from cortigrasp.runs._result import Result
from cortigrasp.runs._run import Runner
from cortigrasp.runs.config._compose import compose_values, with_config_dir
from cortigrasp.runs.config._words import as_words, dotted, split_objects
from cortigrasp.study._job import Progress, silent


def run(
    study: str,
    data: Any = None,
    settings: Mapping[str, Any] | None = None,
    *,
    test: Any = None,
    out: str | PathLike[str] | None = None,
    config_dir: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Result:
    """Cross-validate a decoder beside chance and a baseline, and fit it on all the data.

    This is ``cortigrasp run`` for Python, and gives the same numbers. It never changes the recordings that it
    is given.

    Parameters
    ----------
    study : str
        The study's name, such as ``"ecog_force"`` or ``"motor_imagery"``.
    data : path, mne.io.Raw, mne.Epochs, Recording, or a list of those
        The recordings. With None, the study runs on its simulated scenario.
    settings : dict
        The command line's keys with Python values, such as ``{"decoder": "wiener", "cv.folds": 4}``.
        `decoder`, its arguments, the lists of stages and the keys of `trainer` also take objects, as in
        ``{"decoder": cg.WienerCascade(degree=2), "trainer.callbacks": [my_callback]}``.
    test : path, mne.io.Raw, mne.Epochs, Recording, or a list of those
        Recordings that are scored once, by the decoder that is fitted on all of `data`.
    out : path
        The run folder to write. With None nothing is written, not even to the cache, unless `settings` has
        ``cache.gigabytes``.
    config_dir : path
        A folder of your own studies, decoders and other options, as ``study/NAME.yaml`` and so on.
    progress : bool
        Whether to show what is being done, on standard error.

    Returns
    -------
    Result
        The scores, the held-out predictions and the fitted decoder.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> rng = np.random.default_rng(0)
    >>> brain = rng.standard_normal((600, 2))
    >>> force = brain[:, :1] + 0.5 * rng.standard_normal((600, 1))
    >>> recording = cg.Recording.from_arrays(np.c_[brain, force], 10, ["a", "b", "force"])
    >>> settings = {"data.neural": ["a", "b"], "data.targets": ["force"], "cv.folds": 4}
    >>> cg.run("features", recording, settings, progress=False).metrics["verdict"]
    'force was decoded above chance and baseline.'
    """
    values = dotted(settings or {})
    _give(values, "study", study)
    recordings = _take(data, "data", values)
    test_recordings = _take(test, "test", values)
    if out is not None:
        _give(values, "out", out)
    writes = values.get("out") is not None
    if not writes:
        values.setdefault("cache.gigabytes", 0)
    values, objects = split_objects({"study": study, **values})
    with with_config_dir(config_dir):
        composed = compose_values(values)
    words = as_words(values)
    if composed.logger.kind == "wandb" and not writes:
        raise CortigraspError("logger=wandb keeps its files in the run folder. Give `out`.")
    with _warning_afterwards(), _showing(progress) as show:
        runner = Runner(composed, words, show, InputLoader(recordings, test_recordings), objects=objects)
        return Result(runner.into_folder() if writes else runner.in_memory())


@contextmanager
def _warning_afterwards() -> Iterator[None]:
    """A run records every notice, whatever the caller's filters. Those then decide what is shown."""
    try:
        with collecting_notices(pass_on=False) as notices:
            yield
    finally:
        for message in notices:
            warnings.warn(message, CortigraspWarning, stacklevel=4)  # the line that called `run`


def _give(values: dict[str, Any], key: str, value: Any) -> None:
    if values.get(key) is not None:
        raise CortigraspError(f"{key} is given both as an argument and in the settings. Give it once.")
    values[key] = value


def _take(given: Any, argument: str, values: dict[str, Any]) -> list[Recording | Path]:
    """Put the paths into the settings if there are only paths, or else return the items."""
    if given is None:
        return []
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise CortigraspError(f"`{argument}` is an empty list. Give at least one recording.")
    if all(isinstance(item, str | PathLike) for item in items):
        _give(values, f"{argument}.path", given)
        return []
    _give(values, f"{argument}.path", None)
    del values[f"{argument}.path"]
    return [_as_recording(item, argument) for item in items]


def _as_recording(item: Any, argument: str) -> Recording | Path:
    if isinstance(item, Recording):
        return item
    if isinstance(item, mne.io.BaseRaw | mne.BaseEpochs):
        return Recording.from_mne(item)
    if isinstance(item, str | PathLike):
        return Path(item)
    raise CortigraspError(
        f"`{argument}` takes a path, an mne.io.Raw, mne.Epochs, a Recording or a list of those, not a "
        f"{type(item).__name__}. For arrays, use Recording.from_arrays."
    )


@contextmanager
def _showing(wanted: bool) -> Iterator[Progress]:
    """Show one line that rewrites itself, which needs no widgets in a notebook."""
    if not wanted:
        yield silent
        return
    with tqdm(bar_format="{desc} [{elapsed}]", leave=False) as line:

        def show(label: str, share: float | None) -> None:
            text = label if share is None else f"{label} {share:.0%}"
            if text != line.desc:
                line.set_description_str(text)

        yield show
