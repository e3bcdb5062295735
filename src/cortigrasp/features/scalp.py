"""Scalp regions and positions from 10-10 names."""

import re
from collections.abc import Sequence
from functools import cache

from cortigrasp._typing import Array

REGIONS = tuple(
    f"{side}_{area}"
    for area in ("frontal", "temporal", "sensorimotor", "parieto_occipital")
    for side in ("left", "right")
)
SETS = ("auto", "all", "no_frontal", "sensorimotor", "left", "right", *REGIONS)
OVER_THE_EYES = ("FP1", "FP2", "AF7", "AF8")
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_ROWS = {
    "frontal": ("FP", "AFP", "AF", "AFF", "F", "FFC", "FFT"),
    "sensorimotor": ("FC", "FCC", "C", "CCP", "CP"),
    "temporal": ("FT", "FTT", "T", "TTP", "TP"),
    "parieto_occipital": ("CPP", "TPP", "P", "PPO", "PO", "POO", "O", "OI", "I"),
}


def _unpadded(name: str) -> str:
    """Drop case and padding: `Fc5.` and ` FC5` are one electrode."""
    return name.strip(" \t\0._").upper()


def electrode(name: str) -> str:
    """Return a channel's 10-10 name in capitals, without a prefix or reference as in `EEG Fp1-REF`."""
    bare = _unpadded(re.sub(r"^EEG[ _.-]+|-(REF|LE|AR|AVG|[AM][12])$", "", _unpadded(name)))
    return _OLD_NAMES.get(bare, bare)


def _place(name: str) -> tuple[str, str] | None:
    """Return (side, area), where the side is left, right or midline."""
    match = re.fullmatch(r"([A-Z]+?)(Z|10|[1-9])H?", electrode(name))
    area = match and next((area for area, rows in _ROWS.items() if match[1] in rows), None)
    if not match or not area:
        return None
    if match[2] == "Z":
        return "midline", area
    column = int(match[2])
    return "left" if column % 2 else "right", "temporal" if area == "sensorimotor" and column > 4 else area


def in_set(channel_names: Sequence[str], name: str) -> list[str]:
    """Return a named set's channels. A midline electrode is in both sides' regions, but in neither side."""

    def belongs(channel: str) -> bool:
        if name in ("auto", "all", "no_frontal"):  # a front end has made its choice for `auto` already
            return name != "no_frontal" or electrode(channel) not in OVER_THE_EYES
        side, area = _place(channel) or ("", "")
        return name in (side, area, f"{side}_{area}") or (side == "midline" and name.endswith(f"_{area}"))

    return [channel for channel in channel_names if belongs(channel)]


def scalp_positions(channel_names: Sequence[str]) -> dict[str, Array]:
    """Return the template position of each channel that has a 10-05 name."""
    template = _template()
    return {name: template[electrode(name)] for name in channel_names if electrode(name) in template}


@cache
def _template() -> dict[str, Array]:
    import mne

    positions = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    return {name.upper(): position for name, position in positions.items()}


def nearest_electrode(direction: Array) -> str:
    """Return the 10-10 name of the electrode that lies nearest to a direction from the head's centre."""
    template = _template()
    names = (name for name in template if re.fullmatch(r"(FP|AF|F[CT]?|CP?|TP?|PO?|O|I)(Z|\d+)", name))
    return max(names, key=lambda name: template[name] @ direction)
