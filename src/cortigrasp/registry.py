"""Finding readers, stages, decoders and splitters by name: our own, and those of other packages.

A package adds one through an entry point in the group `cortigrasp.readers`, `cortigrasp.stages`,
`cortigrasp.decoders` or `cortigrasp.splitters`. The entry point's name is what users type, and its object is
the class. Nothing is imported until it is asked for.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from cortigrasp.errors import CortigraspError, listing

_GROUPS = ("readers", "stages", "decoders", "splitters")


class Registry(Mapping[str, Any]):
    """The classes of one group, by name. Ours come first, and no package can take one of their names.

    Examples
    --------
    >>> Registry("splitters", {"mine": dict})["mine"]
    <class 'dict'>
    """

    def __init__(self, group: str, built_in: Mapping[str, Any]) -> None:
        self.group = group
        self.built_in = built_in

    @property
    def added(self) -> list[str]:
        """The names that other packages have added."""
        return sorted(name for name in _installed()[self.group] if name not in self.built_in)

    def name_of(self, kind: type) -> str | None:
        """Return the name under which another package has added this very class."""
        for name in self.added:
            # The class's name is compared first, so that no other package is imported.
            is_named_so = any(point.attr.endswith(kind.__name__) for point in _installed()[self.group][name])
            if is_named_so and self[name] is kind:
                return name
        return None

    def package_of(self, name: str) -> str:
        return _package(_installed()[self.group][name][0])

    def __getitem__(self, name: str) -> Any:
        if name in self.built_in:
            return self.built_in[name]
        if name not in self.added:
            raise KeyError(name)
        first, *others = _installed()[self.group][name]
        if others:
            packages = listing(map(_package, [first, *others]))
            raise CortigraspError(f"The packages {packages} each add {name!r} to the {self.group}. Keep one.")
        try:
            return first.load()
        except Exception as error:  # whatever importing another's code raises
            raise CortigraspError(
                f"{name!r} of the package {_package(first)} cannot be loaded ({error!r}). Mend or remove it."
            ) from error

    def __contains__(self, name: object) -> bool:
        return name in self.built_in or name in self.added

    def __iter__(self) -> Iterator[str]:
        return iter([*self.built_in, *self.added])

    def __len__(self) -> int:
        return len(self.built_in) + len(self.added)


def added_versions() -> dict[str, str]:
    """Return the version of each package that adds anything."""
    points = (point for group in _installed().values() for named in group.values() for point in named)
    return dict(sorted({point.dist.name: point.dist.version for point in points if point.dist}.items()))


@cache
def _installed() -> dict[str, dict[str, list[EntryPoint]]]:
    found: dict[str, dict[str, list[EntryPoint]]] = defaultdict(dict)
    for group in _GROUPS:
        for point in entry_points(group=f"cortigrasp.{group}"):
            found[group].setdefault(point.name, []).append(point)
    return found


def _package(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module
