"""Running a study from Python, with objects among its settings."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import mne
import numpy as np

from cortigrasp.data.recording import Recording
from cortigrasp.errors import CortigraspError, CortigraspWarning, collecting_notices
from cortigrasp.progress import showing_progress
from cortigrasp.runs.compose import compose_values, with_config_dir
from cortigrasp.runs.folder import ONE_AT_A_TIME
from cortigrasp.runs.inputs import InputLoader
from cortigrasp.runs.people import divided
from cortigrasp.runs.result import Result
from cortigrasp.runs.run import Runner
from cortigrasp.runs.sweep.plan import job_name
from cortigrasp.settings.run import GROUPS, OPEN_GROUPS
from cortigrasp.settings.words import as_words

_TAKES_OBJECTS = re.compile(r"trainer\.\w+|decoder(\.\w+)?")
_LISTS_OF_STAGES = ("features.stages", "task.stages")


def dotted(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Spell {"cv": {"folds": 4}} as {"cv.folds": 4}."""
    if not isinstance(settings, Mapping):
        raise CortigraspError(
            f"`settings` is a {type(settings).__name__}. Give a dict, such as {{'cv.folds': 4}}."
        )
    values = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and key in (*GROUPS, *OPEN_GROUPS):
            values.update({f"{key}.{name}": item for name, item in value.items()})
        elif key == "logger" and not isinstance(value, str):
            values["trainer.logger"] = value
        else:
            values[key] = value
    return values


def split_objects(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return all settings as plain values, with a description in place of each object, and those objects.

    A decoder that is given as an object becomes a mapping of its class and its arguments.
    """
    plain, objects = {}, {}
    for key, value in values.items():
        name = key.lstrip("+")
        if name in _LISTS_OF_STAGES:
            value = [_stage_entry(each) for each in (value if isinstance(value, list | tuple) else [value])]
        try:
            plain[key] = _plain(value)
        except _NotPlain:
            if not _TAKES_OBJECTS.fullmatch(name):
                raise CortigraspError(
                    f"The setting {key} is a {type(value).__name__}. Give a number, text, a path, a list or "
                    "a dict; a class is given by its dotted name."
                ) from None
            objects[name], plain[key] = (
                value,
                _decoder_entry(value) if name == "decoder" else _described(value),
            )
    if "decoder" in objects:  # its other settings are applied to it as they were given
        objects |= {
            key.lstrip("+"): value for key, value in values.items() if key.lstrip("+").startswith("decoder.")
        }
    return plain, objects


class _NotPlain(Exception):
    pass


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, PathLike):
        return fspath(value)
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if value is None or isinstance(value, str | int | float):
        return value
    raise _NotPlain


def _described(value: Any) -> Any:
    """The arguments that an object was made with cannot be known, so it must not pass for a `_target_`."""
    try:
        return _plain(value)
    except _NotPlain:
        if isinstance(value, list | tuple):
            return [_described(item) for item in value]
        if isinstance(value, Mapping):
            return {str(key): _described(item) for key, item in value.items()}
    return {"given_from_python": _dotted_name(value), **_described(getattr(value, "keywords", {}))}


def _decoder_entry(decoder: Any) -> dict[str, Any]:
    if isinstance(decoder, type) or not hasattr(decoder, "get_params"):
        raise CortigraspError(
            f"decoder is {decoder!r:.60}. Give a name, or an instance such as cg.WienerFilter()."
        )
    arguments = {key: value for key, value in decoder.get_params(deep=False).items() if key != "device"}
    return {"_target_": _dotted_name(decoder), **_described(arguments)}


def _stage_entry(stage: Any) -> Any:
    """Return a class, a partial of one or an instance as a `_target_` entry, from which each use is built."""
    if isinstance(stage, type | partial):
        return {"_target_": _dotted_name(stage), **getattr(stage, "keywords", {})}
    if not hasattr(stage, "settings"):
        return stage
    if stage.state_dict() or not _is_made_by_its_settings(stage):
        raise CortigraspError(
            f"This {type(stage).__name__} holds values that its settings() do not record. Give its class, "
            "or a functools.partial of that."
        )
    return {"_target_": _dotted_name(stage), **stage.settings()}


def _is_made_by_its_settings(stage: Any) -> bool:
    def values(one: Any) -> dict[str, Any]:
        plain = {
            name: value
            for name, value in vars(one).items()
            if isinstance(value, str | int | float | list | tuple)
        }
        return plain | {name: buffer.tolist() for name, buffer in one.named_buffers()} | {"training": None}

    try:
        return values(type(stage)(**stage.settings())) == values(stage)
    except TypeError:
        return False


def _dotted_name(value: Any) -> str:
    """Return the name of a class or a function, of a partial's, or of an instance's class."""
    maker = value.func if isinstance(value, partial) else value
    named = maker if hasattr(maker, "__qualname__") else type(maker)
    return f"{named.__module__}.{named.__qualname__}"


def run(
    study: str | None,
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
    study : str or None
        The study's name, such as ``"ecog_force"`` or ``"motor_imagery"``. None is that of ``start``.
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
    if study is not None:
        _give(values, "study", study)
        values = {"study": study, **values}
    recordings = _take(data, "data", values)
    test_recordings = _take(test, "test", values)
    if out is not None:
        _give(values, "out", out)
    writes = values.get("out") is not None
    if not writes:
        values.setdefault("cache.gigabytes", 0)
    values, objects = split_objects(values)
    with ONE_AT_A_TIME, with_config_dir(config_dir):
        composed = compose_values(values)
    words = as_words(values)
    if composed.logger.kind == "wandb" and not writes:
        raise CortigraspError("logger=wandb keeps its files in the run folder. Give `out`.")
    with _warning_afterwards(), ONE_AT_A_TIME, showing_progress(progress) as show:
        runner = Runner(composed, words, show, InputLoader(recordings, test_recordings), objects=objects)
        return runner.into_folder() if writes else runner.in_memory()


def run_each(
    study: str,
    data: Any = None,
    settings: Mapping[str, Any] | None = None,
    *,
    each: str = "subject",
    test: Any = None,
    out: str | PathLike[str] | None = None,
    config_dir: str | PathLike[str] | None = None,
    progress: bool = True,
) -> dict[str, Result]:
    """Do as `run` does for each subject or session, on that one's own training and test recordings.

    Parameters
    ----------
    study, data, settings, test, config_dir, progress
        As in `run`. The settings say whose each recording is, as in ``{"data.subject_pattern": "S[0-9]+"}``.
    each : {'subject', 'session'}
        What gets a run of its own.
    out : path
        The parent of the run folders, which ``cortigrasp compare`` reads.

    Returns
    -------
    dict
        Each one's `Result`, by its label.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> tables = np.random.default_rng(0).standard_normal((2, 300, 3))
    >>> people = [cg.Recording.from_arrays(table, 10, ["a", "b", "force"]) for table in tables]
    >>> settings = {"data.subjects": ["P1", "P2"], "data.targets": ["force"], "cv.folds": 3}
    >>> list(cg.run_each("features", people, settings, progress=False))
    ['P1', 'P2']
    """
    values = dotted(settings or {})
    each, parent = values.pop("each", None) or each, values.pop("out", None) or out
    recordings = _take(data, "data", values), _take(test, "test", values)
    with ONE_AT_A_TIME, with_config_dir(config_dir):
        composed = compose_values(split_objects({"study": study, "each": each, **values})[0])
    results = {}
    for label, own in divided(composed, each, *recordings).items():
        own = values | own
        folder = parent and Path(parent, job_name([f"{each}={label}"]))
        options = {"test": own.pop("test.path", None), "out": folder, "config_dir": config_dir}
        results[label] = run(study, own.pop("data.path"), own, progress=progress, **options)
    return results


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
