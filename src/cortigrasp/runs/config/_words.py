"""Settings from Python, as the words of the command line."""

import re
from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np

from cortigrasp.errors import CortigraspError
from cortigrasp.runs.config._compose import quoted
from cortigrasp.study import GROUPS, OPEN_GROUPS

_PLAIN = re.compile(r"[A-Za-z_][A-Za-z0-9_.]*")
_RESERVED = ("null", "true", "false", "inf", "nan")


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
        else:
            values[key] = value
    return values


def split_objects(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings with each of Lightning's objects by its name, and those that held any."""
    values = dict(values)
    if not isinstance(values.get("logger", ""), str):
        values["trainer.logger"] = values.pop("logger")
    plain = {key: _named(value) if _is_trainers(key) else value for key, value in values.items()}
    objects = {
        key.lstrip("+"): values[key] for key in values if _is_trainers(key) and plain[key] != values[key]
    }
    return plain, objects


def _is_trainers(key: str) -> bool:
    return re.fullmatch(r"\+*trainer\.\w+", key) is not None


def _named(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_named(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _named(item) for key, item in value.items()}
    if value is None or isinstance(value, str | int | float | PathLike | np.generic):
        return value
    maker = getattr(value, "func", value)  # of a partial
    named = maker if hasattr(maker, "__qualname__") else type(maker)
    # The arguments that an object was made with cannot be known, so this must not pass for a `_target_`.
    return {
        "given_from_python": f"{named.__module__}.{named.__qualname__}",
        **_named(getattr(value, "keywords", {})),
    }


def as_words(values: Mapping[str, Any]) -> list[str]:
    return [f"{key}={_spelled(value, key)}" for key, value in values.items()]


def _spelled(value: Any, key: str) -> str:
    """Write a value in Hydra's grammar, so that it comes back the same."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, PathLike):
        value = fspath(value)
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, list | tuple | range):
        return f"[{','.join(_spelled(item, key) for item in value)}]"
    if isinstance(value, Mapping):
        pairs = (f"{_dict_key(str(name))}:{_spelled(item, key)}" for name, item in value.items())
        return f"{{{','.join(pairs)}}}"
    raise CortigraspError(
        f"The setting {key} is a {type(value).__name__}. Give a number, text, a path, a list or a dict; a "
        "class is given by its dotted name."
    )


def _text(text: str) -> str:
    if _PLAIN.fullmatch(text) and text.lower() not in _RESERVED:
        return text
    # OmegaConf would replace ${...}, and takes the backslashes before it in pairs.
    return quoted(re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + r"\${", text))


def _dict_key(name: str) -> str:
    """Hydra's grammar has no quoted keys."""
    return re.sub(r"([\\()\[\]{}:=, \t])", r"\\\1", name)
