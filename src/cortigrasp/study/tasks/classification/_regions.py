"""The groups of channels that each get their own kernels."""

from cortigrasp.errors import listing, notice
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.features._scalp import REGIONS, in_set
from cortigrasp.study.inputs._channels import features_of
from cortigrasp.study.settings._settings import Settings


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
