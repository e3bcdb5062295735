"""A search: trials that are ranked on some of the data, and a winner that is confirmed on the rest."""

import json
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.types import Override

from cortigrasp.errors import CortigraspError, collecting_notices, listing, notice, refuse_foreign, require
from cortigrasp.runs.cache import digest
from cortigrasp.runs.compose import compose_config, options, settings_that_count
from cortigrasp.runs.folder import BEST, METRICS, SEARCH, read_settings
from cortigrasp.runs.inputs import InputLoader
from cortigrasp.runs.sweep.launch import Announce, Launcher, Status
from cortigrasp.runs.sweep.plan import Planned, SortedWords, latest, planned, sort_words, sweep_folder
from cortigrasp.runs.sweep.sweep import Ended, Sweep
from cortigrasp.settings.run import Settings

# Each searched key's value: a number, or a choice as it is typed.
Point = dict[str, Any]
# These change what is decoded, or which data are held back, so the trials' scores could not be compared.
_UNSEARCHABLE = re.compile(
    r"study|task|task\.kind|seed|protocol|(cv|chance|test|search|simulation|targets)(\..*)?"
    r"|data\.(?!neural$).*|trials(\.(source|channel))?"
)
_GUIDED_TRIES, _RANDOM_TRIES = 5, 300  # for a point that has not been tried before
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


class Tried(NamedTuple):
    """A point and its score. That is None where the trial has failed, or has yet to run."""

    point: Point
    score: float | None


class SearchSpace:
    """What Hydra's `interval`, `range`, `choice` and `tag(log, ...)` allow, beside the `fixed` words.

    Where a group such as `decoder` is searched, its keys count only for the options that have them.
    """

    def __init__(self, fixed: Sequence[str], swept: Sequence[Override]) -> None:
        self._optuna = require("optuna", "search", "search.trials")
        if not swept:
            raise CortigraspError(
                "search.trials needs settings to search, such as 'decoder.n_lags=range(1,20)' or "
                "'decoder.alpha=tag(log,interval(0.1,1000))'."
            )
        for item in swept:
            if _UNSEARCHABLE.fullmatch(item.key_or_group):
                raise CortigraspError(
                    f"{item.key_or_group} cannot be searched, since trials must be scored on the same data "
                    "and targets. Give it one value, and run one search for each."
                )
        items = {item.get_key_element(): item for item in swept}
        groups = {key: list(item.sweep_string_iterator()) for key, item in items.items() if options(key)}
        self._groups = list(groups)
        # For each choice of the groups' options, all settings that it has.
        self._settings = {
            chosen: settings_that_count(
                compose_config([*fixed, *words_of(dict(zip(groups, chosen, strict=True)))])
            )
            for chosen in product(*groups.values())
        }
        self._distributions = {key: self._distribution(item) for key, item in items.items()}
        for key, item in items.items():
            self._check(key, item, fixed)

    def propose(self, tried: Sequence[Tried], seed: int) -> Point | None:
        """Return a new point, or None if every one has been tried. It follows from the arguments alone."""
        optuna, known = self._optuna, [each.point for each in tried]
        own_seed = int(digest([seed, len(tried)])[:8], 16)
        level = optuna.logging.get_verbosity()
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        try:
            with warnings.catch_warnings(action="ignore"):
                study = optuna.create_study(
                    direction="maximize", sampler=optuna.samplers.TPESampler(seed=own_seed)
                )
                study.add_trials([self._finished(each) for each in tried if each.score is not None])
                for attempt in range(_GUIDED_TRIES + _RANDOM_TRIES):
                    if attempt == _GUIDED_TRIES:
                        study.sampler = optuna.samplers.RandomSampler(own_seed)
                    point = self._draw(study.ask())
                    if point not in known:
                        return point
        finally:
            optuna.logging.set_verbosity(level)
        return None

    def _draw(self, trial: Any) -> Point:
        point = {key: self._suggest(trial, key) for key in self._groups}
        chosen = tuple(point.values())
        for key in self._distributions:
            if key not in point and self._applies(key, chosen):
                point[key] = self._suggest(trial, key)
        return point

    def _suggest(self, trial: Any, key: str) -> Any:
        allowed = self._distributions[key]
        if hasattr(allowed, "choices"):
            return trial.suggest_categorical(key, allowed.choices)
        suggest = trial.suggest_int if isinstance(allowed.low, int) else trial.suggest_float
        value = suggest(key, allowed.low, allowed.high, step=allowed.step, log=allowed.log)
        return value if isinstance(value, int) else float(f"{value:.12g}")

    def _applies(self, key: str, chosen: tuple[str, ...]) -> bool:
        """A key that no option has applies always, so that it is refused as any unknown key is."""
        return key in self._settings[chosen] or not any(key in each for each in self._settings.values())

    def _finished(self, tried: Tried) -> Any:
        distributions = {key: self._distributions[key] for key in tried.point}
        return self._optuna.trial.create_trial(
            params=tried.point, distributions=distributions, value=tried.score
        )

    def _distribution(self, item: Override) -> Any:
        kinds = self._optuna.distributions
        sweep: Any = item.value()
        log = "log" in getattr(sweep, "tags", ())
        try:
            if item.is_interval_sweep():
                ends = float(sweep.start), float(sweep.end)
                # Hydra's intervals are of floats, but a setting such as n_lags counts.
                counts = any(type(each.get(item.key_or_group)) is int for each in self._settings.values())
                if (counts or isinstance(sweep.start, int)) and all(end.is_integer() for end in ends):
                    return kinds.IntDistribution(*map(int, ends), log=log)
                return kinds.FloatDistribution(*ends, log=log)
            if item.is_range_sweep() and isinstance(sweep.start + sweep.step, int):
                values = sorted(sweep.range())
                return kinds.IntDistribution(values[0], values[-1], log=log, step=abs(sweep.step))
            return kinds.CategoricalDistribution(list(dict.fromkeys(item.sweep_string_iterator())))
        except (ValueError, IndexError) as error:
            reason = str(error) if isinstance(error, ValueError) else "it holds no value."
            raise CortigraspError(f"{item.input_line} cannot be searched: {reason}") from error

    def _check(self, key: str, item: Override, fixed: Sequence[str]) -> None:
        """Compose each choice and each end of a range, so that a mistake shows before any trial."""
        allowed = self._distributions[key]
        chosen = next(each for each in self._settings if self._applies(key, each))
        for value in allowed.choices if hasattr(allowed, "choices") else (allowed.low, allowed.high):
            point = dict(zip(self._groups, chosen, strict=True)) | {key: value}
            try:
                compose_config([*fixed, *words_of(point)])
            except CortigraspError as error:
                raise CortigraspError(f"{error} (In {item.input_line}; no trial was started.)") from error


def words_of(point: Mapping[str, Any]) -> list[str]:
    return [f"{key}={value}" for key, value in point.items()]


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
        refuse_foreign(out / SEARCH, '"definition":')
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
