"""The shortest `data.neural` that asks for a file's brain signal, and what kind of signal that is."""

import os
import re
from itertools import groupby
from typing import Literal

import numpy as np

from cortigrasp.errors import CortigraspError
from cortigrasp.io._channels import BRAIN_TYPES, is_electrode
from cortigrasp.io._contents import ChannelGroup, Contents, Pick, Request
from cortigrasp.io.inspection import _names as names
from cortigrasp.io.inspection._roles import Judged
from cortigrasp.io.loading._select import choose_inputs

SignalKind = Literal["eeg", "ecog", "features"]

_SLOWEST_RAW, _SLOWEST_ECOG = 100, 500
# The arrays of well-known sets that state no rate: their names, their least size, the rate, and the source.
_KNOWN_LAYOUTS = (
    ({"train_data", "train_dg"}, (100_000, 40), 1000, "set 4 of BCI Competition IV"),
    ({"data", "flex"}, (100_000, 30), 1000, "Miller's ECoG library"),
    ({"data", "stim"}, (100_000, 15), 1000, "Miller's ECoG library"),
)


def request_for(judged: Judged, neural: ChannelGroup, targets: list[Pick], coded: list[Pick]) -> Request:
    """Return None where a run chooses the same inputs by itself."""
    contents = judged.contents
    wanted = [pick for pick in judged.having("signal", neural) if pick not in targets]
    kind = next((kind for kind in BRAIN_TYPES if any(pick.channel.type == kind for pick in wanted)), None)
    if kind and len({pick.channel.type for pick in wanted} - {"misc"}) > 1:
        wanted = [pick for pick in wanted if pick.channel.type == kind]
    wanted = [pick for pick in wanted if not pick.channel.bad]
    spelled = [pick.name for pick in wanted]
    requests: list[Request] = [neural.name] if contents.variables else [None, neural.name]
    requests += [kind, os.path.commonprefix(spelled) + "*", _as_ranges(spelled)]  # noqa: RUF071
    for request in requests:
        try:
            chosen = set(choose_inputs(contents, request, targets, coded))
        except CortigraspError:
            continue
        # Where the file types its channels, a run knows as much as is known here.
        if chosen == set(wanted) or (neural.typed and chosen <= set(judged.having("signal", neural))):
            return request or None
    return spelled


def _as_ranges(spelled: list[str]) -> list[str]:
    """Write ch10 to ch19 as the pattern ch1[0-9]."""
    patterns = []
    for head, same in groupby(spelled, key=lambda name: name[:-1]):
        ends = "".join(name[-1] for name in same)
        if len(ends) > 2 and ends in "0123456789":
            patterns.append(f"{head}[{ends[0]}-{ends[-1]}]")
        else:
            patterns += [head + end for end in ends]
    return patterns


def signal_kinds(judged: Judged, neural: ChannelGroup, behaviour_roughness: float | None) -> list[SignalKind]:
    """Return what the signal may be, the likeliest first: raw EEG, raw ECoG, or ready-made features."""
    picks = judged.having("signal", neural)
    traits = [judged.traits[pick] for pick in picks if judged.traits[pick].varies]
    n_named = sum(names.says(names.FEATURES, f"{neural.name} {pick.name}") for pick in picks)
    are_counts = bool(traits) and all(t.is_whole and not t.is_negative and t.n_values < 64 for t in traits)
    if 2 * n_named > len(picks) or are_counts or (neural.sfreq or _SLOWEST_RAW) < 0.99 * _SLOWEST_RAW:
        return ["features"]
    types = {pick.channel.type for pick in picks if not pick.channel.guessed}
    if types & {"ecog", "seeg", "dbs"} or names.says(names.INTRACRANIAL, neural.name):
        return ["ecog"]
    if "eeg" in types or any(is_electrode(pick.name) for pick in picks) or "eeg" in neural.name.lower():
        return ["eeg"]
    path = judged.contents.path.absolute()
    is_intracranial = names.says(names.INTRACRANIAL, f"{path.parent.name} {path.stem}")
    is_known = _layout_of(judged.contents) is not None
    # With no rate, a behaviour that hardly moves from one sample to the next shows that the rate is high.
    if neural.sfreq is None and not is_known and (behaviour_roughness or 0) > 0.002:
        is_converter_output = bool(traits) and bool(np.all([t.is_whole for t in traits]))
        if not is_converter_output:
            return ["features", "ecog" if is_intracranial else "eeg"]
    is_fast = (neural.sfreq or 0) >= _SLOWEST_ECOG and not re.search("eeg", path.stem, re.IGNORECASE)
    return ["ecog", "eeg"] if is_known or is_intracranial or is_fast else ["eeg", "ecog"]


def published_rate(contents: Contents, neural: ChannelGroup) -> tuple[float, str] | None:
    """Return the rate and the name of a well-known set, if the file has both its variables and its size."""
    layout = _layout_of(contents)
    if layout is None or neural.trials:
        return None
    (n_samples, n_channels), rate, source = layout
    return (rate, source) if neural.n_samples >= n_samples and len(neural.channels) >= n_channels else None


def _layout_of(contents: Contents) -> tuple[tuple[int, int], float, str] | None:
    for variables, size, rate, source in _KNOWN_LAYOUTS:
        if variables <= set(contents.variables):
            return size, rate, source
    return None
