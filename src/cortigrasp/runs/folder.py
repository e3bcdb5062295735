"""The run folder, which looks finished only when it is, and what its metrics say of its scores."""

import json
import math
import re
import threading
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import count
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import yaml

from cortigrasp.errors import CortigraspError
from cortigrasp.runs.compose import decoder_defaults
from cortigrasp.runs.outputs import Layout, content_hash, is_being_written, read_manifest
from cortigrasp.settings.run import Settings

FOLDER_FORMAT = 1
METRICS = "metrics.json"  # arrives last, so it marks a finished run
SETTINGS = "config.yaml"
PREDICTIONS = "predictions.csv"
SEARCH, BEST = "search.json", "best"  # in the folder of a search, beside its trials
ENTRIES = (
    METRICS,
    SETTINGS,
    PREDICTIONS,
    "decoder.safetensors",
    "decoder.ts",
    "report.html",
    "figures",
    "tables",
    "log",
)
# Random numbers, Hydra and Matplotlib's style belong to the whole process, so threads take turns.
ONE_AT_A_TIME = threading.RLock()
_KEY_OF_A_PATH = re.compile(r"start|.*(path|dir|folder|file|filename)")
_ABSOLUTE = re.compile(r"[/\\~]|[A-Za-z]:[/\\]")
TestedFolds = Sequence[Mapping[str, Any]]


def default_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (Path("runs") / (f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(path for path in candidates if not path.exists())


def is_unfinished(folder: Path) -> bool:
    """Whether a run is under way here, or was killed."""
    return not (folder / METRICS).exists() and is_being_written(folder)


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    text = json.dumps(
        as_json({"format": FOLDER_FORMAT, **metrics}), indent=1, allow_nan=False, ensure_ascii=False
    )
    (folder / METRICS).write_text(text + "\n", encoding="utf-8")


def read_metrics(folder: Path) -> dict[str, Any]:
    """Read a finished run's metrics."""
    try:
        metrics = json.loads((folder / METRICS).read_text(encoding="utf-8"))
        newer = metrics["format"] > FOLDER_FORMAT
    except (FileNotFoundError, NotADirectoryError) as error:
        raise CortigraspError(
            f"{folder} is no finished run: it has no {METRICS}. Give the `out` of a run."
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise CortigraspError(f"{folder / METRICS} is damaged ({error}). Repeat the run.") from error
    if newer:
        raise CortigraspError(f"{folder} was written by a newer cortigrasp. Upgrade to read it.")
    return metrics


RUN_FOLDER = Layout(METRICS, ENTRIES, read_metrics)


def read_settings(folder: Path) -> Settings:
    """Read a finished run's settings. Those that its release lacked have their defaults."""
    try:
        values = dict(yaml.safe_load((folder / SETTINGS).read_text(encoding="utf-8")))
        if read_manifest(folder) and "test" not in values:
            raise ValueError("the last group is cut off")
        decoder = dict(values.get("decoder", {}))
        return Settings.from_dict(
            values | {"decoder": decoder_defaults(decoder.get("_target_", "")) | decoder}
        )
    except (FileNotFoundError, yaml.YAMLError, ValueError, TypeError) as error:
        raise CortigraspError(f"{folder / SETTINGS} is missing or damaged. Repeat the run.") from error


def check_intact(folder: Path, name: str) -> None:
    """Refuse a file of a run that is not as the run wrote it. A text that is cut short may still parse."""
    path, written = folder / name, read_manifest(folder).get(name)
    if not path.is_file():
        return
    is_cut = not written and path.suffix == ".csv" and not path.read_bytes().endswith(b"\n")
    if is_cut or (written and content_hash(path) != written):
        raise CortigraspError(
            f"{path} is damaged, or was changed after its run. Restore it, or repeat the run."
        )


def as_json(value: Any) -> Any:
    """Return plain values, with None for what is undefined."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fold_overlap(first: TestedFolds, second: TestedFolds) -> float:
    """Return how much two runs' test folds have in common, where they have least: 1 if they are the same."""
    if len(first) != len(second):
        return 0.0
    return min(_overlap(a, b) for a, b in zip(first, second, strict=True))


def headline_scores(metrics: Mapping[str, Any], targets: Sequence[str] | None = None) -> dict[str, float]:
    """Return the scores of a classifier's verdict, or else the mean over the targets of each median score."""
    if "detection" in metrics:
        return {name: defined_mean([metrics["detection"][name]]) for name in ("hit_rate", "false_per_minute")}
    if "classification" in metrics:
        found = metrics["classification"]
        headline = found[found.get("headline", "peak")]
        accuracy = headline[found.get("measure", "accuracy")]  # balanced, where the classes are unequal
        return {"accuracy": defined_mean([accuracy]), "bits": defined_mean([headline["bits"]])}
    entries = [metrics["targets"][name] for name in targets or metrics["targets"]]
    return {name: defined_mean(entry[name] for entry in entries) for name in ("r", "fvaf")}


def headline_references(
    metrics: Mapping[str, Any], by: str, targets: Sequence[str] | None = None
) -> tuple[float, float]:
    """Return what chance reaches one time in twenty, and what the baseline gets, in one headline score."""
    if "detection" in metrics:
        shifted = metrics["detection"]["chance"] or {}
        chance, baseline = [shifted.get("hit_rate_95")], [shifted.get("hit_rate_mean")]
    elif "classification" in metrics:
        shuffled, _ = _shuffled(metrics["classification"])
        chance = [shuffled.get("peak_95", shuffled.get("accuracy_95"))]
        baseline = [metrics["classification"]["baseline"]["accuracy"]]
    else:
        entries = [metrics["targets"][name] for name in targets or metrics["targets"]]
        chance = [(entry["chance"] or {}).get(f"{by}_95") for entry in entries]
        baseline = [entry["baseline"][by] for entry in entries]
    return defined_mean(chance), defined_mean(baseline)


def was_decoded(metrics: Mapping[str, Any]) -> bool:
    """Runs of earlier releases have only their verdict's words to go by."""
    return bool(metrics.get("decoded", re.search("(decoded|detected) above chance", metrics["verdict"])))


def headline_p(metrics: Mapping[str, Any]) -> float | None:
    """Return the p that the verdict rests on: of several targets the least, corrected for their number."""
    if "detection" in metrics:
        return (metrics["detection"]["chance"] or {}).get("p")
    if "classification" in metrics:
        return _shuffled(metrics["classification"])[1]
    values = [(entry["chance"] or {}).get("p_corrected") for entry in metrics["targets"].values()]
    return min((p for p in values if p is not None), default=None)


def _shuffled(found: Mapping[str, Any]) -> tuple[Mapping[str, Any], float | None]:
    """Return what shuffled labels score in a classifier's headline, and its p."""
    if found.get("headline") == "final":
        return found["final"]["chance"] or {}, found["final"]["p"]
    return found["chance"] or {}, (found["chance"] or {}).get("p")


def defined_mean(values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None]
    return math.fsum(known) / len(known) if known else math.nan


def _overlap(a: Mapping[str, Any], b: Mapping[str, Any]) -> float:
    if a == b or "start" not in a or "start" not in b:
        return float(a == b)
    shared = min(a["stop"], b["stop"]) - max(a["start"], b["start"])
    return max(shared, 0) / (max(a["stop"], b["stop"]) - min(a["start"], b["start"]))


def without_folders(key: str, value: Any) -> Any:
    """Return a setting's value with its paths cut down to names, for whatever is passed on."""
    if isinstance(value, dict):
        return {name: without_folders(str(name), item) for name, item in value.items()}
    if isinstance(value, list):
        return [without_folders(key, item) for item in value]
    if isinstance(value, str) and (_KEY_OF_A_PATH.fullmatch(key) or _ABSOLUTE.match(value)):
        return PureWindowsPath(value).name  # which knows both kinds of slash
    return value
