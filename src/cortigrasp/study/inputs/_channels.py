"""From names, patterns and named sets to features."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.features._scalp import SETS, electrode, in_set
from cortigrasp.study.settings._rules import as_names


def match_names(
    patterns: Sequence[str], names: Sequence[str], setting: str, sets: Sequence[str] = ()
) -> list[str]:
    """Return the names that any pattern means, in their own order."""
    chosen: set[str] = set()
    for pattern in patterns:
        if pattern in names:
            hits = [pattern]
        elif pattern in sets:
            hits = _named_set(pattern, names, setting)
        else:
            hits = [name for name in names if means(pattern, name)]
        if not hits:
            offer = f", and the named sets are {listing(sets, 20)}" if sets else ""
            raise CortigraspError(
                f"{setting} names {pattern!r}, which matches nothing.{suggest(pattern, [*names, *sets])} "
                f"There are {listing(names)}{offer}."
            )
        chosen.update(hits)
    return [name for name in names if name in chosen]


def by_owner(owners: Sequence[str], features: Iterable[int]) -> dict[str, list[int]]:
    """Group features by their band, channel or region; `owners` has every feature's."""
    groups: dict[str, list[int]] = {}
    for index in features:
        groups.setdefault(owners[index], []).append(index)
    return groups


def features_of(front_end: FrontEnd, request: Any, setting: str) -> list[int]:
    """Return the features of the channels that a name, a named set or a list of either means."""
    if request == []:
        raise CortigraspError(f"{setting} is an empty list. Name at least one channel.")
    owners = [front_end.feature_channels]
    if not len(front_end.stages):
        # In a table of features, a column's own name may be given in place of its electrode's.
        owners.append(front_end.channel_names)
    names = list(dict.fromkeys(name for owner in owners for name in owner))
    patterns = as_names(request)
    chosen = set(match_names(patterns, names, setting, SETS))
    if set(patterns) & set(SETS):
        owners = owners[:1]
    return [index for index, own in enumerate(zip(*owners, strict=True)) if chosen.intersection(own)]


def means(pattern: str, name: str) -> bool:
    return electrode(pattern) == electrode(name) or fnmatchcase(name.casefold(), pattern.casefold())


def _named_set(name: str, channels: Sequence[str], setting: str) -> list[str]:
    members = in_set(channels, name)
    if not members:
        raise CortigraspError(
            f"{setting}={name} holds none of {listing(channels)}. Named sets need 10-10 names: give "
            "data.channel_names, or list the channels."
        )
    return members
