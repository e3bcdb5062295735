"""What a `_target_` may be. Settings come from colleagues too, and Hydra would call whatever they name."""

import pkgutil
import sys
from collections.abc import Mapping
from typing import Any

from cortigrasp.errors import CortigraspError

# By library, the classes whose subclasses may be built.
_BASES = {
    "torch": ("Module", "Optimizer", "LRScheduler"),
    "sklearn": ("BaseEstimator", "Kernel", "BaseCrossValidator"),
    "pytorch_lightning": ("Callback", "Logger", "Profiler", "Precision"),
    "lightning": ("Callback", "Logger"),  # the other spelling, which `training` explains
}
_METHODS_OF_A_DECODER = ("fit", "predict", "get_params")


def check_targets(entry: Any, what: str) -> None:
    """Refuse every `_target_`, however deep, that is not a class of a decoder, a stage or their training."""
    if isinstance(entry, Mapping):
        if entry.get("_target_") is not None:
            _check(entry["_target_"], what)
        entry = list(entry.values())
    for part in entry if isinstance(entry, list | tuple) else ():
        check_targets(part, what)


def _check_module(name: str, what: str) -> None:
    """Refuse a module that must not even be imported, since that would run it."""
    parts = name.replace(":", ".").split(".")
    if parts[0] in sys.stdlib_module_names or "__main__" in parts[1:]:
        raise _refusal(name, what)


def _check(target: Any, what: str) -> None:
    kind = target
    if isinstance(target, str):
        _check_module(target, what)
        try:
            kind = pkgutil.resolve_name(target)
        except (ImportError, AttributeError, ValueError) as error:
            raise CortigraspError(
                f"{what} cannot be built: {target} cannot be imported ({error}). Check that its _target_ is "
                "a whole name, such as torch.optim.Adam, and that its folder is on PYTHONPATH."
            ) from error
    if not isinstance(kind, type):
        raise _refusal(target, what)
    is_known = any(
        base.__name__ in _BASES.get(base.__module__.partition(".")[0], ()) for base in kind.__mro__
    )
    if not (is_known or all(hasattr(kind, method) for method in _METHODS_OF_A_DECODER)):
        raise _refusal(target, what)


def _refusal(target: Any, what: str) -> CortigraspError:
    return CortigraspError(
        f"{what} cannot be built: {target} is no class of a decoder, network, stage, callback, logger, "
        "optimiser or schedule, so it was not called. From Python, give any other as an object."
    )
