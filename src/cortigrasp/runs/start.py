"""The saved decoder that `start` names, and the settings that a run takes over from it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cortigrasp.chain.chain import Chain
from cortigrasp.chain.streaming import load_chain
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.settings.groups import AnalysisSettings, SelectionSettings
from cortigrasp.settings.run import Settings

_TASK_OF_KIND = {"continuous": "continuous", "classifier": "classification", "detector": "onset"}
_STUDY_OF_KIND = {"continuous": "features", "classifier": "motor_imagery", "detector": "onset"}
_FIXED = ("features", "decoder", "channels", "artefacts", "selection", "targets", "analyses", "adapt")


def open_start(path: str) -> Chain:
    file = Path(path).expanduser()
    if file.suffix in (".ts", ".pt2"):
        raise CortigraspError(
            f"{file} is an export, which keeps nothing to learn with. Give its run folder, or its "
            "decoder.safetensors."
        )
    return load_chain(file)


def study_of(start: Chain, studies: Sequence[str]) -> str:
    """Return the start's own study, if it is among these."""
    study = start.facts.recipe.get("study")
    return str(study) if study in studies else _STUDY_OF_KIND[start.kind]


def like_start(
    settings: Settings, start: Chain, given: Sequence[str], decoder_defaults: Callable[[str], dict[str, Any]]
) -> Settings:
    """Return the settings with what the start has fixed. `given` are the keys that the user has set."""
    recipe, task = start.facts.recipe, settings.task
    kind = recipe.get("task", _TASK_OF_KIND[start.kind])
    if kind != task.kind:
        raise CortigraspError(
            f"start comes from a {kind} run, and study={settings.study} is one of {task.kind}. Leave study "
            "out, or give the start's own."
        )
    own: dict[str, Any] = {}
    if start.kind == "classifier":
        own = _decision(start, task.as_dict()["decision"] if "task.decision" in given else None)
    elif "window" in recipe and "task.window" not in given:
        own = {"window": recipe["window"]}
    stored = Settings.from_dict({name: recipe[name] for name in ("features", "targets") if name in recipe})
    own_class = type(start.decoder)
    decoder = recipe.get("decoder", {"_target_": f"{own_class.__module__}.{own_class.__name__}"})
    fixed = replace(
        settings,
        task=replace(task, **own),
        features=stored.features if recipe else settings.features,
        targets=stored.targets if recipe else settings.targets,
        decoder=decoder_defaults(decoder["_target_"]) | decoder,
        adapt=settings.adapt if settings.adapt == "supervised" else "running" if start.adapts else "none",
        channels="auto",
        artefacts="remove",
        selection=SelectionSettings(),
        analyses=AnalysisSettings(),
    )
    differs = [name for name in _FIXED if getattr(settings, name) != getattr(fixed, name)]
    if overruled := [key for key in given if key.partition(".")[0] in differs]:
        notice(f"The decoder that start names is already built, so {listing(overruled)} has no effect.")
    return fixed


def refuse_to_replace_start(settings: Settings) -> None:
    start = Path(str(settings.start)).expanduser().resolve()
    if settings.out and Path(settings.out).expanduser().resolve() == (
        start.parent if start.is_file() else start
    ):
        raise CortigraspError("out would replace the decoder that start names. Give another folder.")


def _decision(start: Chain, asked: Any) -> dict[str, Any]:
    """The window's length is the classifier's own, and only its end can be moved."""
    window = start.front_end.stages[-2]
    seconds = window.n_samples / (start.output_sfreq * window.hop)
    stop = asked[1] if isinstance(asked, list) else start.facts.recipe.get("decision", seconds)
    return {"decision": [stop - seconds, stop], "window": seconds, "tmin": stop, "tmax": stop, "stages": []}
