"""The config as plain values, and what each may be."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from cortigrasp.errors import CortigraspError, listing, suggest


class Config(dict[str, Any]):
    """Nested plain values, read as attributes."""

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(key)
        return Config(self[key]) if isinstance(self[key], dict) else self[key]


class _Rule(NamedTuple):
    words: str
    accepts: Callable[[Any], bool]
    choices: tuple[str, ...] = ()


def as_names(value: Any) -> list[str]:
    """One name, a list of them or none, as a list."""
    return [
        str(name)
        for name in (value if isinstance(value, list) else [] if value is None or value is False else [value])
    ]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _count(least: int) -> _Rule:
    return _Rule(f"a whole number from {least} up", lambda value: type(value) is int and value >= least)


def _one_of(*choices: str) -> _Rule:
    return _Rule(f"one of {listing(choices)}", lambda value: value in choices, choices)


def _either(*rules: _Rule) -> _Rule:
    return _Rule(
        ", or ".join(rule.words for rule in rules), lambda value: any(rule.accepts(value) for rule in rules)
    )


def _list_of(rule: _Rule) -> _Rule:
    return _Rule(
        f"a list, each {rule.words}", lambda value: isinstance(value, list) and all(map(rule.accepts, value))
    )


_FLAG = _Rule("true or false", lambda value: isinstance(value, bool))
_NULL = _Rule("null", lambda value: value is None)
_OFF = _Rule("null for none", lambda value: value is None or value is False)
_NUMBER = _Rule("a number", _is_number)
_POSITIVE = _Rule("a number above 0", lambda value: _is_number(value) and value > 0)
_FROM_ZERO = _Rule("a number from 0 up", lambda value: _is_number(value) and value >= 0)
_SHARE = _Rule("a number above 0, up to 1", lambda value: _is_number(value) and 0 < value <= 1)
_TEXT = _Rule("a name", lambda value: type(value) in (str, int) and value != "")
_NAMES = _either(_TEXT, _list_of(_TEXT))
_SWITCH = _either(_FLAG, _NULL)

_RULES = {
    "task.kind": _one_of("continuous", "classification", "movements"),
    "task.tmin task.tmax": _NUMBER,
    "trials.onset": _either(_NUMBER, _NULL),
    "task.step task.duration task.window task.rate": _POSITIVE,
    "task.n_lags": _count(1),
    "task.chance": _one_of("closed_form", "refit"),
    "task.centre": _FLAG,
    "protocol": _one_of("strict", "published"),
    "channels": _NAMES,
    "seed": _Rule(
        "a whole number from 0 to 2**32 - 1", lambda value: type(value) is int and 0 <= value < 2**32
    ),
    "device": _Rule("auto, cpu, cuda or cuda:N", lambda value: isinstance(value, str)),
    "out": _either(_TEXT, _NULL),
    "overwrite save.figures save.predictions": _FLAG,
    "cache.gigabytes": _FROM_ZERO,
    "data.path data.target_path data.events_path": _either(_NAMES, _NULL),
    "data.neural data.targets data.labels data.channel_names": _either(_NAMES, _NULL),
    "data.sfreq data.target_sfreq": _either(_POSITIVE, _NULL),
    "data.target_offset": _either(_NUMBER, _NULL),
    "features.kind": _one_of("band_power", "time_domain", "as_given"),
    "features.bands": _list_of(_list_of(_FROM_ZERO)),
    "features.window features.step": _POSITIVE,
    "features.notch": _either(_POSITIVE, _one_of("auto"), _OFF),
    "features.highpass features.lowpass features.rate targets.lowpass trials.duration": _either(
        _POSITIVE, _OFF
    ),
    "features.lmp features.average_reference": _SWITCH,
    "features.causal features.detrend features.ica features.differentiate": _SWITCH,
    "features.order": _Rule(
        "a whole number from 1 to 8", lambda value: type(value) is int and 1 <= value <= 8
    ),
    "features.ica_components": _count(3),
    "features.ica_exclude": _either(_list_of(_count(0)), _NULL),
    "features.drop trials.offset trials.channel": _either(_NAMES, _OFF),
    "features.delay": _either(_FROM_ZERO, _OFF),
    "targets.envelope": _either(_SWITCH, _NAMES),
    "targets.velocity selection.standardise cv.refit simulation.eog": _SWITCH,
    "targets.synergies": _either(_FROM_ZERO, _one_of("hand"), _OFF),
    "trials.source": _one_of("none", "auto", "events", "switch", "speed"),
    "trials.before trials.after": _NUMBER,
    "trials.threshold selection.keep": _SHARE,
    "cv.folds": _count(2),
    "cv.gap simulation.coupling": _FROM_ZERO,
    "chance.surrogates": _count(0),
    "chance.methods": _NAMES,
    "analyses.bands analyses.electrodes analyses.peak_error": _SWITCH,
    "analyses.channel_curve analyses.maps analyses.eyes": _SWITCH,
    "analyses.groups": _either(
        _Rule(
            "groups such as {M1:[A1,A2],S1:[B*]}",
            lambda value: isinstance(value, dict) and all(map(_NAMES.accepts, value.values())),
        ),
        _NULL,
    ),
    "simulation.duration simulation.sfreq": _either(_POSITIVE, _NULL),
    "simulation.n_channels simulation.n_trials": _either(_count(1), _NULL),
    "logger.kind": _one_of("csv", "wandb"),
    "logger.group": _either(_TEXT, _NULL),
    "logger.mode": _one_of("offline", "online"),
}


def check_settings(config: Config) -> None:
    """Refuse a value of the wrong kind before any work is done. Decoders check their own."""
    for keys, rule in _RULES.items():
        for key in keys.split():
            group, _, name = key.rpartition(".")
            node = config[group] if group else config
            if not isinstance(node, dict):
                raise CortigraspError(f"{group} is a group of settings. Set one of them, as in {key}=VALUE.")
            if name in node and not rule.accepts(node[name]):
                raise CortigraspError(
                    f"{key} must be {rule.words}, not {node[name]!r}.{suggest(str(node[name]), rule.choices)}"
                )
