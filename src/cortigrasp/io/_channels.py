"""Units, and channel types for the formats that store none."""

import re
import unicodedata

from cortigrasp.io._contents import Channel

BRAIN_TYPES = ("ecog", "eeg", "seeg", "dbs")
HEAD_RADIUS = 0.095
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}

_VOLTS = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "mu": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_NO_UNIT = {"?", "-", "n/a", "na", "none", "unknown", "*"}
_UNIT_SUFFIX = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*$")
_TYPE_BY_NAME = {
    "stim": r"^(status|sti ?\d+|stim|trig(ger)?s?|ttl|sync|markers?|event marker)(?![a-z])|^di?gi?tal",
    "eog": r"(?<![a-z])[hvlr]?eog",
    "ecg": r"(?<![a-z])e[ck]g",
    "emg": r"(?<![a-z])s?emg",
    "ecog": r"^ecog",
    "seeg": r"^seeg",
    "dbs": r"^(dbs|lfp)",
    "eeg": r"^eeg",
    "resp": r"^resp(?!onse)",
    "misc": r"force|grip|glove|joint|angle|torque|^(mov|acc|gyro|aux|misc|temp|gsr|sa?p?o2|plet|pos|dc ?\d)",
}
_ELECTRODE = re.compile(r"(fp|af|f|ft|fc|t|c|tp|cp|p|po|o|i)(z|[1-9]|10)")


def volts_per(unit: str) -> float | None:
    """Return how many volts one of this unit is, or None if it is no voltage."""
    # Mis-decoded micro signs are common in headers.
    plain = re.sub("Â?µ|Î¼|μ|\x83Ê|\ufffd", "u", unit.strip()).lower()
    found = re.fullmatch(r"([a-z]*?)[ -]?(?:v|volts?)", plain)
    return _VOLTS.get(found[1]) if found else None


def set_unit(channel: Channel, unit: str, *, metres: bool = False) -> None:
    """Give a channel the unit of its present values. Voltages become volts, and lengths metres if asked."""
    unit = unit.strip()
    if (volts := volts_per(unit)) is not None:
        channel.unit, channel.scale = "V", channel.scale * volts
    elif metres and unit in METRES:
        channel.unit, channel.scale = "m", channel.scale * METRES[unit]
    else:
        channel.unit = "" if unit.lower() in _NO_UNIT else unit


def make_channel(name: str, unit: str = "", *, otherwise: str = "misc", order: int = 0) -> Channel:
    """Type a channel by its name. One that says nothing is `otherwise`, unless its unit is no voltage."""
    channel = Channel(name, order=order)
    set_unit(channel, unit)
    channel.type = guess_type(name) or otherwise
    if channel.type in BRAIN_TYPES and channel.unit not in ("V", "") and otherwise != "misc":
        channel.type = "misc"
    return channel


def guess_type(name: str) -> str | None:
    folded = name.strip().casefold()
    for kind, pattern in _TYPE_BY_NAME.items():
        if re.search(pattern, folded):
            return kind
    return "eeg" if _ELECTRODE.fullmatch(plain_name(name)) else None


def split_unit(name: str) -> tuple[str, str]:
    """Split "Force (N)" or "Force [N]" into name and unit."""
    found = _UNIT_SUFFIX.search(name)
    if not found or not found.start():
        return name, ""
    return name[: found.start()], (found[1] or found[2] or "").strip()


def fold(name: str) -> str:
    """Return a name without its case, padding and the differences between Unicode spellings."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def plain_name(name: str) -> str:
    """Return a name as loosely as it may be matched: folded, without its unit, words joined by one mark."""
    return re.sub(r"[ _]+", "_", fold(split_unit(name)[0]))
