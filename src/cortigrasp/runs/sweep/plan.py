"""From a sweep's words to its jobs: each one's checked settings and its folder."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from cortigrasp.errors import CortigraspError
from cortigrasp.runs.cache import digest
from cortigrasp.runs.compose import (
    HOUSEKEEPING,
    PATH_KEYS,
    compose_config,
    own_hydra,
    parse_override,
    quote_path,
    quoted,
    settings_that_count,
)
from cortigrasp.runs.folder import METRICS
from cortigrasp.runs.people import divided
from cortigrasp.settings.groups import WandbLoggerSettings
from cortigrasp.settings.run import Settings
from cortigrasp.settings.words import as_words

_PLAIN = re.compile(r"[A-Za-z0-9_.-]{1,40}")
_LONGEST_NAME = 100


@dataclass(frozen=True)
class Planned:
    """`overrides` give this job as a single run."""

    overrides: list[str]
    settings: Settings

    @property
    def folder(self) -> Path:
        return Path(str(self.settings.out))

    def moved(self, folder: Path) -> "Planned":
        return Planned(self.overrides, replace(self.settings, out=str(folder)))


@dataclass(frozen=True)
class Plan:
    out: Path
    jobs: list[Planned]
    launcher: list[str]  # overrides


def read_words(path: Path) -> list[str]:
    """Return a sweep file's settings: one a line, with blank lines and # lines left out."""
    try:
        lines = [line.strip() for line in path.read_text(encoding="utf-8-sig").splitlines()]
    except UnicodeDecodeError as error:
        raise CortigraspError(f"{path} is no UTF-8 text. Write one key=value a line.") from error
    return [line for line in lines if line and not line.startswith("#")]


def latest(words: Sequence[str]) -> list[str]:
    """Keep the last word for each key, in the first one's place."""
    return list({word.partition("=")[0]: word for word in words}.values())


class SortedWords(NamedTuple):
    """A sweep's words: the launcher's, those with one value, and those with several."""

    launcher: list[str]
    fixed: list[str]
    swept: list[Override]


def sort_words(words: Sequence[str]) -> SortedWords:
    found = SortedWords([], [], [])
    with own_hydra():
        for word in map(_quote_paths, latest(words)):
            item = parse_override(word, GlobalHydra.instance().config_loader())
            _check_sweepable(word, item)
            if item.is_hydra_override():
                found.launcher.append(word)
            elif item.is_sweep_override():
                found.swept.append(item)
            else:
                found.fixed.append(word)
    return found


def plan_sweep(words: Sequence[str]) -> Plan:
    """Expand the words with Hydra's sweeper, and check every job's settings."""
    launcher, fixed, swept = sort_words(words)
    try:
        with own_hydra():
            points = BasicSweeper.split_arguments(swept, None)[0]
    except (HydraException, ValueError) as error:
        raise CortigraspError(
            f"The sweep cannot be expanded: {error}. Give values as a,b,c or range(1,4), or search an "
            "interval with search.trials=N."
        ) from error
    if not points:
        raise CortigraspError("The sweep has no job, since one of its keys has no value. Check each range.")

    unique: dict[str, tuple[list[str], list[str], Settings]] = {}
    for point in points:
        for named, own, settings in _jobs_at(fixed, point):
            unique.setdefault(digest(settings_that_count(settings)), (named, own, settings))
    out = sweep_folder(settings, "sweep", digest(sorted(unique)))
    names = [job_name(point) or f"{settings.study}-{key[:6]}" for key, (point, _, settings) in unique.items()]
    alike = Counter(name.casefold() for name in names)  # some file systems ignore case
    jobs = []
    for name, (key, (_, own, settings)) in zip(names, unique.items(), strict=True):
        unique_name = name if alike[name.casefold()] == 1 else f"{name}-{key[:6]}"
        jobs.append(planned(own, out, unique_name, settings))
    return Plan(out, jobs, launcher)


def _jobs_at(fixed: list[str], point: list[str]) -> Iterator[tuple[list[str], list[str], Settings]]:
    """Yield the words that name a job, all its words, and its settings. With `each`, a point has several."""
    settings = _composed(fixed, point)
    if settings.each is None:
        yield point, [*fixed, *point], settings
        return
    for label, files in divided(settings, settings.each).items():
        own = as_words(files | {"each": None})
        keys = {word.partition("=")[0] for word in own}
        words = [*(word for word in (*fixed, *point) if word.lstrip("+").partition("=")[0] not in keys), *own]
        yield [f"{settings.each}={label}", *point], words, _composed(words, [])


def planned(words: list[str], out: Path, name: str, settings: Settings | None = None) -> Planned:
    """Return the job of these words, in the folder `name` of a sweep. `settings` are theirs, if known."""
    settings = settings or compose_config(words)
    if isinstance(settings.logger, WandbLoggerSettings) and settings.logger.group is None:
        settings = replace(settings, logger=replace(settings.logger, group=out.resolve().name))
    return Planned(words, settings).moved(out / name)


def _quote_paths(word: str) -> str:
    """Quote each of a,b,c where they are paths."""
    key, _, value = word.partition("=")
    if key not in PATH_KEYS or quote_path(word) != word or "," not in value or "${" in value:
        return quote_path(word)
    if re.match(r"""['"\[]|(choice|sort)\(""", value) or re.search(r""",\s*['"\[]""", value):
        return word
    return f"{key}={','.join(path if path == 'null' else quoted(path) for path in value.split(','))}"


def _check_sweepable(word: str, item: Override) -> None:
    key = item.key_or_group
    if item.is_hydra_override():
        if not re.fullmatch(r"hydra/launcher|hydra\.launcher\.(?!submitit_folder$).+", key):
            raise CortigraspError(
                f"{word!r} is not supported. Of Hydra's own settings, give hydra/launcher and "
                "hydra.launcher.NAME; `out` says where everything is written."
            )
    elif key.split(".")[0] not in HOUSEKEEPING:
        return
    if item.is_sweep_override():
        raise CortigraspError(f"{key} holds for the whole sweep. Give it one value, not {word!r}.")


def _composed(fixed: list[str], point: list[str]) -> Settings:
    try:
        return compose_config([*fixed, *point])
    except CortigraspError as error:
        if not point:
            raise
        raise CortigraspError(f"{error} (In the job {' '.join(point)}; no job was started.)") from error


def sweep_folder(settings: Settings, kind: str, key: str) -> Path:
    """The default holds no date, so that the same command finds its earlier work."""
    out = (
        Path(str(settings.out)).expanduser()
        if settings.out
        else Path("runs", f"{settings.study}-{kind}-{key[:6]}")
    )
    if out.is_file() or (out / METRICS).exists():
        taken = "a file" if out.is_file() else "a single run's folder"
        raise CortigraspError(f"out={out} is {taken}. Give a folder for the {kind}'s runs.")
    return out


def job_name(point: list[str]) -> str:
    """Return key-value__key-value. Where that loses some of a value, a hash keeps names apart."""
    parts, exact = [], True
    for word in point:
        key, _, value = word.lstrip("+").partition("=")
        value = value.strip("'\"")
        if not _PLAIN.fullmatch(value) or value.endswith("."):
            exact = False
            value = f"{Path(value).parent.name}_{Path(value).stem}" if key in PATH_KEYS else value
        parts.append(
            "-".join(re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip("_.")[:40] for text in (key, value))
        )
    name = "__".join(parts)
    return name if exact and len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}-{digest(point)[:6]}"
