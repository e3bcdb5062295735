"""What a setting's value may be, as a test and in words."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from cortigrasp.errors import CortigraspError, listing, suggest

Names = str | int | list[str | int]


class Rule(NamedTuple):
    words: str
    accepts: Callable[[Any], bool]
    choices: tuple[str, ...] = ()

    def enforce(self, key: str, value: Any) -> None:
        if not self.accepts(value):
            hint = suggest(str(value), self.choices)
            raise CortigraspError(f"{key} must be {self.words}, not {value!r}.{hint}")


def as_names(value: Any) -> list[str]:
    """Return one name, a list of them or none, as a list."""
    if value is None or value is False:
        return []
    if isinstance(value, list):
        return [str(name) for name in value]
    return [str(value)]


def count(least: int, most: int | None = None) -> Rule:
    if most is None:
        return Rule(f"a whole number from {least} up", lambda value: type(value) is int and value >= least)
    return Rule(
        f"a whole number from {least} to {most}", lambda value: type(value) is int and least <= value <= most
    )


def one_of(*choices: str) -> Rule:
    return Rule(f"one of {listing(choices)}", lambda value: value in choices, choices)


def either(*rules: Rule) -> Rule:
    words = ", or ".join(rule.words for rule in rules)
    return Rule(words, lambda value: any(rule.accepts(value) for rule in rules))


def list_of(rule: Rule) -> Rule:
    words = f"a list, each {rule.words}"
    return Rule(words, lambda value: isinstance(value, list) and all(map(rule.accepts, value)))


def optional(rule: Rule) -> Rule:
    return either(rule, Rule("null", lambda value: value is None))


def or_off(rule: Rule) -> Rule:
    """Also accept null and false, which turn a step off."""
    return either(rule, Rule("null for none", lambda value: value is None or value is False))


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


FLAG = Rule("true or false", lambda value: isinstance(value, bool))
SWITCH = optional(FLAG)
NUMBER = Rule("a number", _is_number)
POSITIVE = Rule("a number above 0", lambda value: _is_number(value) and value > 0)
FROM_ZERO = Rule("a number from 0 up", lambda value: _is_number(value) and value >= 0)
SHARE = Rule("a number above 0, up to 1", lambda value: _is_number(value) and 0 < value <= 1)
TEXT = Rule("a name", lambda value: type(value) in (str, int) and value != "")
NAMES = either(TEXT, list_of(TEXT))
# For values that the code which uses them checks against the data, with a better message.
ANYTHING = Rule("any value", lambda value: True)
