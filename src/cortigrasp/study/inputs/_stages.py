"""The stages that settings name: `features.stages` and `task.stages`."""

import hashlib
import inspect
import pkgutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.stages import FittedStage, Stage
from cortigrasp.storage._kinds import STAGES
from cortigrasp.testing import check_step

# A registered name, a class's dotted name, or either as `name` or `_target_` beside the class's arguments.
Entry = str | Mapping[str, Any]
_NAMES_OF_THE_WIDTH = ("n_channels", "n_inputs", "n_features")
_PROBE_SAMPLES = 1000
_TOLERANCE = 1e-5  # which allows for work in float32


def stage_class(entry: Entry, key: str, base: type[Stage]) -> tuple[Any, dict[str, Any]]:
    """Return the class that one entry of the setting `key` names, and the arguments that it gives."""
    arguments = {"name": entry} if isinstance(entry, str) else dict(entry)
    name = str(arguments.pop("_target_", None) or arguments.pop("name", ""))
    if name not in STAGES and "." not in name:
        added = f" Other packages add {listing(STAGES.added)}." if STAGES.added else ""
        raise CortigraspError(
            f"{key} names {name!r}, and no stage is registered so.{suggest(name, STAGES)}{added} Give a "
            "registered name, or MODULE.CLASS."
        )
    try:
        kind = STAGES[name] if name in STAGES else pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise CortigraspError(
            f"{key} names {name!r}, which cannot be imported ({error}). Write MODULE.CLASS, and put the "
            "module's folder on PYTHONPATH."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise CortigraspError(
            f"{key} names {name}, which is no subclass of cortigrasp.stages.{base.__name__}."
        )
    return kind, arguments


def add_fixed_stages(front_end: FrontEnd, entries: Sequence[Entry]) -> None:
    """Put the stages of `features.stages` behind the front end's own, if they keep a stage's contract."""
    for entry in entries:
        kind, arguments = stage_class(entry, "features.stages", Stage)
        if issubclass(kind, FittedStage):
            raise CortigraspError(
                f"{kind.__name__} learns from data, so each fold must fit it. Name it in task.stages."
            )
        n_inputs = len(front_end.feature_channels)
        known = {**dict.fromkeys(_NAMES_OF_THE_WIDTH, n_inputs), "sfreq": front_end.output_sfreq}
        wanted = inspect.signature(kind).parameters
        try:
            stage = kind(**{name: known[name] for name in known if name in wanted} | arguments).eval()
            outputs = check_step(stage, _probe(n_inputs), _TOLERANCE)
        except (AssertionError, TypeError, ValueError, RuntimeError) as error:
            raise CortigraspError(
                f"{kind.__name__} of features.stages fails on {n_inputs} features: {str(error).rstrip('.')}. "
                "See docs/extending.md."
            ) from error
        front_end.append(stage, outputs.shape[1])
        given = ", ".join(f"{name}={value}" for name, value in arguments.items())
        front_end.steps.append(f"The stage {kind.__name__}({given}) was applied.")
        front_end.added_marks.append(_mark_of(stage, outputs))


def _probe(n_inputs: int) -> Tensor:
    """Return random samples. The first half are positive, for a stage that takes roots or logarithms."""
    x = np.random.default_rng(0).standard_normal((_PROBE_SAMPLES, n_inputs))
    x[: len(x) // 2] = np.exp(x[: len(x) // 2])
    return torch.from_numpy(x)


def _mark_of(stage: Stage, outputs: Tensor) -> str:
    """Return what tells a cache that a stage has changed, which no version does while it is being written.

    Its outputs for the probe show an edit to any code that it calls, and other random weights.
    """
    source = f"{type(stage)} at {id(type(stage))}"  # a class that was typed at a prompt has no file
    with suppress(OSError, TypeError):
        source = inspect.getsource(inspect.getmodule(stage) or type(stage))
    return hashlib.sha256(source.encode() + outputs.numpy().tobytes()).hexdigest()
