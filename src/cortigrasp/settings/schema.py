"""Groups of settings as dataclasses, with the rule that each value must keep."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from cortigrasp.errors import CortigraspError, listing, suggest

Names = str | int | Sequence[str | int]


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


def amount(least: float, most: float, unit: str) -> Rule:
    """The limits lie far beyond any real use. They catch a wrong unit before it exhausts the memory."""
    return Rule(
        f"from {least:g} to {most:g} {unit}", lambda value: _is_number(value) and least <= value <= most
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
HERTZ = amount(0.001, 1e6, "Hz")
WINDOW = amount(0.001, 60, "seconds")
OFFSET = amount(-120, 120, "seconds")
PAUSE = amount(0, 300, "seconds")
SHARE = Rule("a number above 0, up to 1", lambda value: _is_number(value) and 0 < value <= 1)
TEXT = Rule("a name", lambda value: type(value) in (str, int) and value != "")
NAMES = either(TEXT, list_of(TEXT))
# For values that the code which uses them checks against the data, with a better message.
ANYTHING = Rule("any value", lambda value: True)


class Spec(NamedTuple):
    """All that is known of one setting. `tasks` names those that use it; None means every task."""

    default: Any
    rule: Rule
    meaning: str
    tasks: tuple[str, ...] | None


def setting(default: Any, rule: Rule, meaning: str, tasks: tuple[str, ...] | None = None) -> Any:
    """Declare a field of a `Group`."""
    spec = Spec(default, rule, meaning, tasks)
    return field(default_factory=lambda: deepcopy(default), metadata={"spec": spec})


@dataclass(frozen=True)
class Group:
    """Settings that belong together, such as those that start with `cv.`."""

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        return {each.name: each.metadata["spec"] for each in fields(cls) if "spec" in each.metadata}

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {name: deepcopy(spec.default) for name, spec in cls.specs().items()}

    @classmethod
    def check(cls, values: Mapping[str, Any], prefix: str) -> None:
        """Refuse a key that the group lacks, and a value that breaks its rule."""
        specs = cls.specs()
        for name, value in values.items():
            if name not in specs:
                raise unknown_setting(prefix + name, [prefix + known for known in specs])
            specs[name].rule.enforce(prefix + name, value)

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str) -> Self:
        cls.check(values, prefix)
        return cls(**values)

    def as_dict(self) -> dict[str, Any]:
        return {name: deepcopy(getattr(self, name)) for name in self.specs()}


def unknown_setting(key: str, known: list[str]) -> CortigraspError:
    """Return the error for a key that is none of the `known` ones."""
    group = key.partition(".")[0]
    last_word = key.rpartition(".")[2]
    namesakes = [name for name in known if name.rpartition(".")[2] == last_word]
    hint = f" Did you mean {namesakes[0]!r}?" if namesakes else suggest(key, known)
    siblings = [name.partition(".")[2] for name in known if name.startswith(f"{group}.")]
    offer = f"Here {group} has {listing(siblings, 40)}." if siblings else "See docs/config.md."
    return CortigraspError(f"There is no setting {key!r}.{hint} {offer}")


def flatten(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested values by dotted key."""
    return dict(_leaves(values, ""))


def _leaves(node: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
