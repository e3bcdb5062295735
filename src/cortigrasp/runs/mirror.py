"""What loggers are told of a run: its settings without the user's paths, its tags, and a few scores."""

from pathlib import Path
from typing import Any

from cortigrasp.runs.compose import settings_that_count
from cortigrasp.runs.folder import as_json, headline_p, headline_references, headline_scores, without_folders
from cortigrasp.runs.inputs import Inputs
from cortigrasp.settings.groups import WandbLoggerSettings
from cortigrasp.settings.run import Settings
from cortigrasp.tasks.findings import Findings
from cortigrasp.training.log import WandbRun

_MOST_NAMES = 4


def public_settings(settings: Settings, inputs: Inputs) -> dict[str, Any]:
    """Return the settings by dotted key, with files by their names alone, and whose recordings they are."""
    values = {key: without_folders(key, value) for key, value in settings_that_count(settings).items()}
    origins = [segment.origin for segment in inputs.training.dataset.segments]
    for level in ("subject", "session"):
        names = [name for name in dict.fromkeys(getattr(origin, level) for origin in origins) if name]
        values[level] = ", ".join(names) or None if len(names) <= _MOST_NAMES else f"{len(names)} {level}s"
    return values | {"decoder.name": str(settings.decoder["_target_"]).rpartition(".")[2]}


def public_scores(metrics: dict[str, Any]) -> dict[str, float]:
    """Return the headline scores, and what the first of them must beat. An absent one is left out."""
    scores = headline_scores(metrics)
    named: dict[str, float | None] = {f"score/{name}": value for name, value in scores.items()}
    first = next(iter(scores))
    named[f"chance/{first}"], named[f"baseline/{first}"] = headline_references(metrics, first)
    named |= {f"control/{source}": score for source, score in metrics["controls"].items()}
    named["chance/p"] = headline_p(metrics)
    return {name: value for name, value in named.items() if value is not None}


def start_wandb(settings: Settings, inputs: Inputs, out: Path) -> WandbRun | None:
    if not isinstance(settings.logger, WandbLoggerSettings):
        return None
    config = public_settings(settings, inputs)
    tags = [config["study"], config["decoder.name"], config["subject"], inputs.simulated and "simulated"]
    options = {"name": out.resolve().name, **settings.logger.as_dict()}
    del options["kind"]
    if settings.search.part:
        options.setdefault("job_type", "trial" if settings.search.part == "ranking" else "best")
    return WandbRun(out, options, config, [str(tag) for tag in tags if tag])


def publish(wandb: WandbRun, result: Findings, metrics: dict[str, Any], out: Path) -> None:
    """Send a run that is safe on disk, since W&B may hang on a network."""
    of_folds = [curve for curve in result.losses if curve.fit != ("final",)]
    wandb.log_mean_curves([curve.epochs for curve in of_folds or result.losses])
    summary = {
        key: metrics[key] for key in ("verdict", "outcome", "decoded", "simulated", "causal", "tested_on")
    }
    summary |= public_scores(metrics)
    figures = sorted((out / "figures").glob("*.png"))
    exports = [path for path in (out / "decoder.safetensors", out / "decoder.ts") if path.exists()]
    wandb.publish(as_json(summary), figures, result.predictions, exports)
