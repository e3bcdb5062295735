"""From names, patterns and named sets to features, alone or in the groups that a decoder asks for."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.scalp import REGIONS, SETS, electrode, in_set
from cortigrasp.settings.run import Settings
from cortigrasp.settings.schema import as_names

_KINDS = ("bands", "regions", "electrodes")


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


def feature_groups(front_end: FrontEnd, kind: str) -> dict[str, list[int]]:
    """Return each group's features. `auto` takes the first kind that tells any features apart."""
    if kind not in ("auto", *_KINDS):
        raise CortigraspError(
            f"decoder.groups is {kind!r}.{suggest(kind, _KINDS)} Choose from auto, {listing(_KINDS)}."
        )
    channels = front_end.feature_channels
    # A midline electrode lies in two regions, and here takes the left one.
    region_of = {channel: region for region in reversed(REGIONS) for channel in in_set(channels, region)}
    owners = {
        "bands": front_end.feature_bands,
        "regions": [region_of.get(channel, "other") for channel in channels],
        "electrodes": channels,
    }
    usable = [name for name in _KINDS if len(set(owners[name])) > 1 or name == "electrodes"]
    if kind not in ("auto", *usable):
        raise CortigraspError(
            f"These features do not fall into several {kind}. Set decoder.groups={usable[0]}."
        )
    return by_owner(owners[usable[0] if kind == "auto" else kind], range(len(channels)))


def given_groups(settings: Settings, front_end: FrontEnd) -> dict[str, list[int]]:
    """Return the features of each of `analyses.groups`."""
    given = settings.analyses.groups or {}
    return {
        str(name): features_of(front_end, names, f"analyses.groups.{name}") for name, names in given.items()
    }


def kernel_groups(settings: Settings, front_end: FrontEnd, chosen: list[int]) -> dict[str, list[int]]:
    """Return each group's places in `chosen`: the user's groups, else the scalp regions."""
    owners = front_end.feature_channels
    members = given_groups(settings, front_end)
    if not members:
        for region in REGIONS:
            members[region] = [index for index, name in enumerate(owners) if in_set([name], region)]
    place_of = {feature: place for place, feature in enumerate(chosen)}
    groups = {name: [place_of[own] for own in group if own in place_of] for name, group in members.items()}
    if not any(groups.values()):
        notice(
            "No channel has a 10-10 name, so all form one group. Give data.channel_names or analyses.groups."
        )
        return {"all": list(range(len(chosen)))}
    empty = [name for name, group in groups.items() if not group]
    if empty:
        notice(f"Regions with no channels were skipped: {listing(empty)}.")
    grouped = {place for group in groups.values() for place in group}
    unused = dict.fromkeys(owners[own] for place, own in enumerate(chosen) if place not in grouped)
    if unused:
        notice(
            f"Channels that are in no region have no kernel: {listing(unused)}. They still enter the "
            "reference and ICA, so leave any that are not neural out of data.neural."
        )
    return {name: group for name, group in groups.items() if group}
