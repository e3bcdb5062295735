"""Wherever two recordings meet: which of their channels are one, and whether their sizes fit."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io.channels import is_electrode, plain_name

_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_ODD_SCALE, _WRONG_SCALE = 3.0, 30.0


def pair_names(wanted: Sequence[str], offered: Sequence[str]) -> dict[str, str]:
    """Return the offered name of each wanted channel that has just one.

    Names match exactly, or else without case, padding, a unit in brackets or `EEG` and `-REF` around an
    electrode. T3 to T6 are T7, T8, P7 and P8 where one side has the old names alone.
    """
    sides = [set(map(_site, names)) for names in (wanted, offered)]
    are_contacts = any(side & set(_OLD_NAMES) and side & set(_OLD_NAMES.values()) for side in sides)
    readings: list[Callable[[str], str]] = [str, _site]
    if not are_contacts:
        readings.append(lambda name: _OLD_NAMES.get(_site(name), _site(name)))
    pairs: dict[str, str] = {}
    for read in readings:
        left, taken = [name for name in wanted if name not in pairs], set(pairs.values())
        spare = [name for name in offered if name not in taken]
        counts, by_key = Counter(map(read, [*left, *spare])), {read(name): name for name in spare}
        pairs |= {
            name: by_key[read(name)] for name in left if read(name) in by_key and counts[read(name)] == 2
        }
    return pairs


def match_channels(wanted: Sequence[str], offered: Sequence[str], source: str) -> list[int]:
    """Return each wanted channel's index in `offered`, or say which are missing."""
    pairs = pair_names(wanted, offered)
    missing = [name for name in wanted if name not in pairs]
    if not missing:
        return [list(offered).index(pairs[name]) for name in wanted]
    spare = [name for name in offered if name not in pairs.values()]
    alike = [name for name in spare if _site(name) == _site(missing[0])]
    if len(alike) > 1:
        raise CortigraspError(
            f"{source} has several channels that could be {missing[0]!r}: {listing(alike)}. Rename all but "
            "one."
        )
    raise CortigraspError(
        f"{source} lacks the decoder's channels {listing(missing)}.{suggest(missing[0], spare)} "
        f"It has {listing(offered)}. Use data with the decoder's channels, or fit a decoder on these."
    )


def check_unit(scale: Array, usual: Array, source: str, other: str, remedy: Callable[[float], str]) -> None:
    """Refuse channels whose typical size is so far from the `usual` one that their unit must be another."""
    ratio = float(np.median(_ratios(scale, usual)))
    if not 1 / _WRONG_SCALE < ratio < _WRONG_SCALE:
        raise CortigraspError(
            f"The scale of {source} is {ratio:.3g} times that of {other}, so its unit is probably another. "
            f"{remedy(ratio)}"
        )


def compare_scales(
    channels: Sequence[str],
    scale: Array,
    trained: Sequence[float],
    source: str,
    remedy: Callable[[float], str] | None,
) -> None:
    """Tell of channels far larger or smaller than in training. With a `remedy`, refuse another unit."""
    if remedy:
        check_unit(scale, np.array(trained), source, "the decoder's training data", remedy)
    is_odd = np.abs(np.log(_ratios(scale, np.array(trained)))) >= np.log(_ODD_SCALE)
    if is_odd.any():
        notice(
            f"These channels' scale is over {_ODD_SCALE:g} times larger or smaller than in training: "
            f"{listing(np.array(channels)[is_odd])}."
        )


def _ratios(scale: Array, usual: Array) -> Array:
    known = (scale > 0) & (usual > 0)
    return np.where(known, scale, 1) / np.where(known, usual, 1)


def _site(name: str) -> str:
    plain = plain_name(name.strip(" \t\0._"))
    bare = re.sub(r"^eeg[_.:-]+|-ref$", "", plain)
    return bare if is_electrode(bare) else plain
