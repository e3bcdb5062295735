"""A search: trials that are ranked on some of the data, and a winner that is confirmed on the rest."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.runs._cache import digest
from cortigrasp.runs._inputs import InputLoader
from cortigrasp.runs._notices import collecting_notices
from cortigrasp.runs.config._compose import compose_config, settings_that_count
from cortigrasp.runs.folder._folder import BEST, METRICS, SEARCH, read_settings
from cortigrasp.runs.sweep._job import Announce, Status
from cortigrasp.runs.sweep._launch import Launcher
from cortigrasp.runs.sweep._plan import Planned, SortedWords, latest, planned, sort_words, sweep_folder
from cortigrasp.runs.sweep._space import Point, SearchSpace, Tried, words_of
from cortigrasp.runs.sweep._sweep import Ended, Sweep
from cortigrasp.study.settings._settings import Settings

_FORMAT = 1
_SCORES = {
    "continuous": ("fvaf", "r"),
    "movements": ("fvaf", "r"),
    "classification": ("accuracy", "bits"),
    "onset": ("hit_rate",),
}
# A trial only needs its score. Its verdict would be of a score that was picked, so it gets none.
_ANALYSES = ("bands", "electrodes", "peak_error", "channel_curve", "maps", "eyes", "learning_curve")
_OF_A_TRIAL = [
    "search.part=ranking",
    "chance.surrogates=0",
    *(f"analyses.{name}=false" for name in _ANALYSES),
]
_MOST_FAILURES = 5  # with no success, after which the fault is taken to be in the fixed settings


@dataclass(frozen=True)
class Searched:
    """`trials` are in the order of their `points`, and are ranked `by` that score.

    `best` is the run that confirms the `winner`. Both are None if no trial has a score.
    """

    out: Path
    by: str
    points: list[Point]
    trials: list[Ended]
    winner: Ended | None
    best: Ended | None


@dataclass
class _Record:
    """search.json. The scores are in the trials' own folders."""

    definition: str
    points: list[Point] = field(default_factory=list)
    confirmed: list[str] = field(default_factory=list)  # each trial that has been scored on the other data

    @classmethod
    def read(cls, out: Path, definition: str) -> "_Record":
        try:
            stored = json.loads((out / SEARCH).read_text(encoding="utf-8"))
            if stored.pop("format") > _FORMAT:
                raise CortigraspError(f"{out} was written by a newer cortigrasp. Upgrade to go on with it.")
            record = cls(**stored)
        except FileNotFoundError:
            return cls(definition)
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError) as error:
            raise CortigraspError(f"{out / SEARCH} is damaged ({error}). Choose another out.") from error
        if record.definition != definition:
            raise CortigraspError(
                f"{out} holds a search with other settings or ranges. Choose another out, or add "
                "overwrite=true to start again."
            )
        return record

    def write(self, out: Path) -> None:
        out.mkdir(parents=True, exist_ok=True)
        draft = out / f".{SEARCH}.part"
        draft.write_text(json.dumps({"format": _FORMAT, **vars(self)}, indent=1) + "\n", encoding="utf-8")
        draft.replace(out / SEARCH)


def is_search(words: Sequence[str]) -> bool:
    return any(
        word.lstrip("+").startswith("search.trials=") and not word.endswith("=null") for word in latest(words)
    )


class Search:
    """A search's checked settings. `run` does the trials that its folder lacks, and confirms the best."""

    def __init__(self, words: Sequence[str]) -> None:
        given = sort_words(words)
        self._space = SearchSpace(given.fixed, given.swept)
        self._fixed = [word for word in given.fixed if not word.lstrip("+").startswith("search.trials=")]
        self._launcher = Launcher(given.launcher)
        self.settings = compose_config([*given.fixed, *words_of(self._space.propose([], 0) or {})])
        if self.settings.search.part:
            raise CortigraspError("search.part is set by the search itself. Leave it out.")
        self.n_trials = self.settings.search.trials or 0
        self.by = _ranking_score(self.settings)
        self._definition = _definition(given)
        self.out = sweep_folder(self.settings, "search", self._definition)

    def run(self, announce: Announce) -> Searched:
        out, is_new = self.out, self.settings.overwrite
        record = _Record(self._definition) if is_new else _Record.read(out, self._definition)
        if not is_new and not record.confirmed and (out / BEST / METRICS).exists():
            raise CortigraspError(
                f"{out / BEST} holds a run that this search did not make. Choose another out."
            )
        with collecting_notices(pass_on=False):  # data that cannot confirm must show before the trials
            InputLoader().load(self._best(self._space.propose([], 0) or {}).settings)
        announce(f"A search of {self.n_trials} trials in {out}", Status("started"))
        with Sweep(out, self._definition, self._launcher, announce) as sweep:
            trials = sweep.run([self._trial(number, point) for number, point in enumerate(record.points)])
            while new := self._next_points(record.points, trials):
                jobs = [self._trial(number, point) for number, point in enumerate(new, len(trials))]
                record.points += new
                record.write(out)
                trials += sweep.run(jobs)
            scored = [number for number, trial in enumerate(trials) if self._score(trial) is not None]
            if not scored:
                return Searched(out, self.by, record.points, trials, None, None)
            first = max(scored, key=lambda number: trials[number].scores[self.by])
            best = self._confirm(sweep, record, record.points[first], trials[first].folder.name)
        return Searched(out, self.by, record.points, trials, trials[first], best)

    def _next_points(self, points: list[Point], trials: list[Ended]) -> list[Point]:
        """Return as many new points as the launcher runs at once, or none if the search is over."""
        tried = [Tried(point, self._score(trial)) for point, trial in zip(points, trials, strict=True)]
        if len(trials) >= _MOST_FAILURES and all(trial.status.state == "failed" for trial in trials):
            return []
        for _ in range(min(self._launcher.batch_size, self.n_trials - len(trials))):
            point = self._space.propose(tried, self.settings.seed)
            if point is None:
                notice(f"The search ends after {len(tried)} trials, since it finds no other settings to try.")
                break
            tried.append(Tried(point, None))
        return [each.point for each in tried[len(trials) :]]

    def _confirm(self, sweep: Sweep, record: _Record, point: Point, name: str) -> Ended:
        job = self._best(point)
        is_outdated = (job.folder / METRICS).exists() and settings_that_count(
            read_settings(job.folder)
        ) != settings_that_count(job.settings)
        if name not in record.confirmed:
            record.confirmed.append(name)
            record.write(self.out)
        if len(record.confirmed) > 1:
            notice(
                f"{len(record.confirmed)} winners have now been scored on the confirming data "
                f"({listing(record.confirmed)}). Report the last, and do not choose among them."
            )
        return sweep.run([self._best(point, "overwrite=true") if is_outdated else job])[0]

    def _trial(self, number: int, point: Point) -> Planned:
        words = [*self._fixed, *words_of(point), *_OF_A_TRIAL]
        unused = compose_config(latest(words)).unused([word.partition("=")[0] for word in _OF_A_TRIAL])
        words = [word for word in words if not (word in _OF_A_TRIAL and word.partition("=")[0] in unused)]
        return planned(latest(words), self.out, f"trial-{number:03}")

    def _best(self, point: Point, *more: str) -> Planned:
        return planned(
            latest([*self._fixed, *words_of(point), "search.part=confirming", *more]), self.out, BEST
        )

    def _score(self, trial: Ended) -> float | None:
        score = trial.scores.get(self.by, math.nan)
        return score if math.isfinite(score) else None


def _ranking_score(settings: Settings) -> str:
    known = _SCORES[settings.task.kind]
    if settings.search.by not in (None, *known):
        raise CortigraspError(f"search.by must be {' or '.join(known)} here, not {settings.search.by!r}.")
    return settings.search.by or known[0]


def _definition(given: SortedWords) -> str:
    """Return what tells this search from another. More trials, or another launcher, go on with the same."""
    incidental = ("out=", "overwrite=", "cache.", "search.trials=")
    fixed = [word for word in given.fixed if not word.lstrip("+").startswith(incidental)]
    return digest([sorted(fixed), sorted(str(item.input_line) for item in given.swept)])
