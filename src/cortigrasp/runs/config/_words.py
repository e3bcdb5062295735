"""Settings from Python: their objects apart from their plain values, and the words that record those."""

import re
from collections.abc import Mapping
from functools import partial
from os import PathLike, fspath
from typing import Any

import numpy as np

from cortigrasp.errors import CortigraspError
from cortigrasp.runs.config._compose import escaped, quoted
from cortigrasp.study.settings._settings import GROUPS, OPEN_GROUPS

_PLAIN = re.compile(r"[A-Za-z_][A-Za-z0-9_.]*")
_RESERVED = ("null", "true", "false", "inf", "nan")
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


def as_words(values: Mapping[str, Any]) -> list[str]:
    """Return the command line's words for plain values."""
    return [f"{key}={_spelled(value)}" for key, value in values.items()]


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


def _spelled(value: Any) -> str:
    """Write a value in Hydra's grammar, so that it comes back the same."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return f"[{','.join(map(_spelled, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{_dict_key(name)}:{_spelled(item)}' for name, item in value.items())}}}"
    if not isinstance(value, str):
        return repr(value)
    return value if _PLAIN.fullmatch(value) and value.lower() not in _RESERVED else quoted(escaped(value))


def _dict_key(name: str) -> str:
    """Hydra's grammar has no quoted keys."""
    return re.sub(r"([\\()\[\]{}:=, \t])", r"\\\1", name)
