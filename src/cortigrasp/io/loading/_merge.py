"""Join the datasets of several recordings into one."""

from dataclasses import replace

from cortigrasp.data import Dataset, Origin
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.io._channels import plain_name
from cortigrasp.io._limits import RATE_TOLERANCE


def merge(parts: list[Dataset], names: list[str], left_out: list[set[str]]) -> Dataset:
    """Join datasets whose channels agree by name. `left_out` has each one's bad channels."""
    first = parts[0]
    bad = {plain_name(name) for names_ in left_out for name in names_}
    for part, name in zip(parts[1:], names[1:], strict=True):
        if abs(part.sfreq / first.sfreq - 1) > RATE_TOLERANCE:
            raise CortigraspError(
                f"The sampling rates differ: {names[0]} has {first.sfreq:g} Hz, and {name} has "
                f"{part.sfreq:g} Hz. Resample them to one rate, or decode them separately."
            )
        if part.cut != first.cut:
            raise CortigraspError(
                f"Of {names[0]} and {name}, only one is cut into trials. Decode them separately."
            )
        for key, own, wanted in (
            ("neural", part.neural, first.neural),
            ("targets", part.targets, first.targets),
        ):
            lacks, adds = (
                [n for n in a if n not in b and (key == "targets" or plain_name(n) not in bad)]
                for a, b in ((wanted, own), (own, wanted))
            )
            if lacks or adds:
                raise CortigraspError(
                    f"The channels of {name} differ from those of {names[0]}: it lacks {listing(lacks)}, "
                    f"and adds {listing(adds)}. Name the ones that they share in data.{key}."
                )
        for channel in (*first.neural, *first.targets):
            if part.units.get(channel, first.units[channel]) != first.units[channel]:
                raise CortigraspError(
                    f"{channel} is in {first.units[channel] or 'an unknown unit'} in {names[0]}, and in "
                    f"{part.units[channel] or 'an unknown unit'} in {name}. State the same unit in both, or "
                    "set data.unit."
                )
    neural = [name for name in first.neural if all(name in part.neural for part in parts)]
    if not neural:
        raise CortigraspError(
            "Every input is marked bad in one file or another. Decode the files separately."
        )
    if any(len(part.neural) > len(neural) for part in parts):
        notice("A channel that is marked bad in one file is left out of all.")
    shared = [name for name in first.types if all(name in part.types for part in parts)]
    segments = []
    for part, file in zip(parts, names, strict=True):
        order = [part.targets.index(name) for name in first.targets]
        same = part.targets == first.targets
        for segment in part.segments:
            targets = segment.targets if same else segment.targets[:, order]
            segments.append(replace(segment, targets=targets, origin=Origin(file)))
    return replace(
        first,
        segments=segments,
        neural=neural,
        types={name: first.types[name] for name in shared},
        units={name: first.units[name] for name in shared},
        positions={n: p for part in parts[::-1] for n, p in part.positions.items() if n in shared},
        line_freq=next((part.line_freq for part in parts if part.line_freq), None),
        sources=tuple(dict.fromkeys(source for part in parts for source in part.sources)),
    )
