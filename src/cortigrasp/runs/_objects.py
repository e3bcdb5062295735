"""From settings to the objects that they name: the decoder, and Lightning's callbacks and loggers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from sklearn.base import clone

from cortigrasp.errors import CortigraspError
from cortigrasp.study.settings._settings import Settings

_LISTS = ("callbacks", "logger")
_REMEDY = (
    "Check its arguments, and that its _target_ is a whole name, such as torch.optim.Adam or "
    "pytorch_lightning.callbacks.Timer."
)
_MAKERS = ("optimizer", "scheduler")  # each network builds its own


def build_decoder(settings: Settings, objects: Mapping[str, Any]) -> Any:
    """Return the unfitted decoder. `objects` are the settings that were given from Python, by dotted key."""
    arguments = {key.partition(".")[2]: value for key, value in objects.items() if key.startswith("decoder.")}
    if "_target_" not in settings.decoder:
        raise CortigraspError(
            "The decoder's file names no class. Add one, as _target_: cortigrasp.WienerFilter."
        )
    if "decoder" not in objects:
        plain = {key: value for key, value in settings.decoder.items() if key not in arguments}
        make = _built({**plain, "_partial_": True}, "The decoder", "Check the decoder keys.")
    else:
        make = clone(objects["decoder"]).set_params
        given = objects["decoder"].get_params(deep=False) | arguments
        arguments |= {key: value.item() for key, value in given.items() if isinstance(value, np.generic)}
    try:
        return make(**arguments)
    except (TypeError, ValueError) as error:
        raise CortigraspError(f"The decoder cannot be built: {error}. Check the decoder keys.") from error


def build_trainer_settings(settings: Settings, objects: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `trainer` settings with objects in place of `_target_` entries. Two become lists."""
    built = {}
    for key, value in settings.trainer.as_dict().items():
        value = objects.get(f"trainer.{key}", value)
        what, remedy = f"trainer.{key}", _REMEDY
        if key in _LISTS:
            built[key] = [_built(entry, what, remedy) for entry in _entries(value)]
        elif key in _MAKERS and isinstance(value, Mapping | str):
            entry = {"_target_": value} if isinstance(value, str) else value
            built[key] = _built({**entry, "_partial_": True}, what, remedy)
        else:
            built[key] = _built(value, what, remedy)
    return built


def _entries(value: Any) -> list[Any]:
    """Take one entry, a list of them, or as Hydra's users often write it, a mapping of named ones."""
    if isinstance(value, Mapping) and "_target_" not in value and all(map(_is_entry, value.values())):
        value = list(value.values())
    entries = value if isinstance(value, list | tuple) else [value]
    return [{"_target_": entry} if isinstance(entry, str) else entry for entry in entries if entry]


def _is_entry(value: Any) -> bool:
    return not isinstance(value, str | int | float)


def _built(entry: Any, what: str, remedy: str) -> Any:
    if not (isinstance(entry, Mapping) and "_target_" in entry):
        return entry
    try:
        return instantiate(dict(entry), _convert_="all")
    except InstantiationException as error:
        reason = " ".join(str(error.__cause__ or error).splitlines()[:2]).rstrip(".")
        raise CortigraspError(f"{what} cannot be built: {reason}. {remedy}") from error
