"""The settings that a search may try, and Optuna's choice of the next ones."""

import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from hydra.core.override_parser.types import Override

from cortigrasp.errors import CortigraspError, require
from cortigrasp.runs._cache import digest
from cortigrasp.runs.config._compose import compose_config, options, settings_that_count

# Each searched key's value: a number, or a choice as it is typed.
Point = dict[str, Any]

# These change what is decoded, or which data are held back, so the trials' scores could not be compared.
_UNSEARCHABLE = re.compile(
    r"study|task|task\.kind|seed|protocol|(cv|chance|test|search|simulation|targets)(\..*)?"
    r"|data\.(?!neural$).*|trials(\.(source|channel))?"
)
_GUIDED_TRIES, _RANDOM_TRIES = 5, 300  # for a point that has not been tried before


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
