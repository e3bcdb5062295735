"""The groups of a banded decoder, from what the front end knows of its features."""

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.features._scalp import REGIONS, in_set
from cortigrasp.study.inputs._channels import by_owner

_KINDS = ("bands", "regions", "electrodes")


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
