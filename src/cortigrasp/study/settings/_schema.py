"""Groups of settings as dataclasses, built from plain values and checked on the way."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.study.settings._rules import Rule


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
