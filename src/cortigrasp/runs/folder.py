"""The run folder, which looks finished only when it is, and what its metrics say of its scores."""

import json
import math
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cortigrasp.errors import CortigraspError, listing
from cortigrasp.runs.compose import decoder_defaults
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
# W&B records where its files are, so it writes in their final place and not in the draft.
_WANDB = "wandb"
_DRAFT = ".unfinished-"
TestedFolds = Sequence[Mapping[str, Any]]


def default_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (Path("runs") / (f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(path for path in candidates if not path.exists())


@contextmanager
def drafting(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder inside `out`, whose files move up if the run succeeds and vanish if not."""
    _check_free(out, overwrite)
    created = [path for path in (out, *out.parents) if not path.exists()]
    out.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=out))
    try:
        with _fresh_wandb(out, draft.with_name(f"{draft.name}-{_WANDB}")):
            yield draft
        if (out / METRICS).exists():
            _check_free(out, overwrite)  # another run may have finished here meanwhile
        for name in ENTRIES:
            _remove(out / name)
        for entry in sorted(draft.iterdir(), key=lambda path: path.name == METRICS):
            entry.replace(out / entry.name)
        for stale in out.glob(f"{_DRAFT}*"):
            _remove(stale)
    finally:
        _remove(draft)
        for path in created:
            with suppress(OSError):
                path.rmdir()  # only if it is empty


@contextmanager
def _fresh_wandb(out: Path, aside: Path) -> Iterator[None]:
    """Set an earlier W&B log aside, and put things back as they were if the run fails."""
    finished_before = (out / METRICS).exists()
    if (out / _WANDB).exists():
        (out / _WANDB).rename(aside)
    try:
        yield
    except BaseException:
        if finished_before or not (out / METRICS).exists():
            _remove(out / _WANDB)
        if finished_before and aside.exists():
            aside.rename(out / _WANDB)
        _remove(aside)
        raise


def is_unfinished(folder: Path) -> bool:
    """Whether a run is under way here, or was killed."""
    return not (folder / METRICS).exists() and any(folder.glob(f"{_DRAFT}*"))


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


def read_settings(folder: Path) -> Settings:
    """Read a finished run's settings. Those that its release lacked have their defaults."""
    try:
        values = dict(yaml.safe_load((folder / SETTINGS).read_text(encoding="utf-8")))
        decoder = dict(values.get("decoder", {}))
        return Settings.from_dict(
            values | {"decoder": decoder_defaults(decoder.get("_target_", "")) | decoder}
        )
    except (FileNotFoundError, yaml.YAMLError, ValueError, TypeError) as error:
        raise CortigraspError(f"{folder / SETTINGS} is missing or damaged. Repeat the run.") from error


def as_json(value: Any) -> Any:
    """Return plain values, with None for what is undefined."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _check_free(out: Path, overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise CortigraspError(f"out={out} is a file. Give a folder.")
    if (out / METRICS).exists():
        if not overwrite:
            raise CortigraspError(
                f"{out} already holds a finished run. Choose another out, or add overwrite=true."
            )
        read_metrics(out)  # someone else's metrics.json does not make their folder ours
        return
    # A run that was killed while its files moved up still has its metrics in the draft.
    interrupted = any(out.glob(f"{_DRAFT}*/{METRICS}"))
    names = ENTRIES if is_unfinished(out) else (*ENTRIES, _WANDB)
    taken = [name for name in names if (out / name).exists()]
    if taken and not interrupted:
        raise CortigraspError(f"{out} holds {listing(taken)}, which a run would replace. Choose another out.")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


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
