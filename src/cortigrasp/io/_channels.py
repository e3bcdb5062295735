"""Units, and channel types for the formats that store none."""

import re
import unicodedata

from cortigrasp.io._contents import Channel

BRAIN_TYPES = ("ecog", "eeg", "seeg", "dbs")
HEAD_RADIUS = 0.095
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}

_VOLTS = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "mu": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_NO_UNIT = {"?", "-", "n/a", "na", "none", "unknown", "*"}
# A prefix that did not survive a change of code page, as in ".V" or "?V". It was probably, not surely, micro.
_GARBLED_VOLTS = re.compile(r"(?![kp]V)[^/]{1,3}V|[^a-zA-Z/]{1,3}v")
_UNIT_SUFFIX = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*$")
# What exporters put before every name, whatever the channel holds.
_PREFIX = re.compile(r"^(eeg|pol|raw)[ ._:-]+(?=\S)")
# Words that devices use for their own state, anywhere in a name.
_DEVICE_WORDS = (
    "counter|packets?|batt(ery)?|quality|[ce]q|rssi|interpolated|validation|impedances?|time_? ?stamps?"
    "|acc(el(erometer|eration)?)[xyz]?|gyro(scope)?[xyz]?|magnetometer|quaternion|aux(iliary)?"
    "|photo(diode|sensor|cell)?|photic"
)
# Sensors and auxiliary inputs, as the first word of a name.
_SENSOR_WORDS = (
    "erg|ergo|acc[xyz]?|mag[xyz]|imu|mot|[xyz]_dir|analog|ain|adc_?aux|misc|temp(erature)?|gsr|eda|sa?p?o2"
    "|osat|plet|pleth|ppg|pulse|heart|cardiac|bpm|audio|sound|mic|microphone|eye|gaze|pupil|cursor|joystick"
    "|button|pos(ition)?[xyz]?|mov(e|ement)?|vel(ocity)?[xyz]?|saw|hsi|headbandon|reref"
)
_TRIGGER_WORDS = (
    "status|sti|stim|stimulus|trig(ger)?s?|trg|ttl|sync|markers?|markervalue(int)?|mkr|din|digi|(dig )?dtrig"
)
# Columns that describe the experiment.
_DESIGN_WORDS = "labels?|class|target|cue|condition|trial|epoch|block|run|session|subject"
# The first pattern that fits decides.
_TYPE_BY_NAME = {
    "stim": rf"^({_TRIGGER_WORDS})(?![a-z])|^di?gi?tal|^tri\d|^event([ _]?(id|code|marker))?$",
    "eog": r"(?<![a-z])[hvlrisub]?eog|^[hv]eo[lru]?$|^[lr]oc(-\w+)?$",
    "ecg": r"(?<![a-z])e[ck]g",
    "emg": r"(?<![a-z])s?emg",
    "device": rf"(?<![a-z])({_DEVICE_WORDS})(?![a-z])|^(sample|package)[ _]?(index|number|num|count)",
    "design": rf"^({_DESIGN_WORDS})([ _]?(id|no|nr|num|number|type))?$|^event[ _]|^marker(index|type)",
    "ecog": r"^ecog",
    "seeg": r"^seeg",
    "dbs": r"^(dbs|lfp)",
    "resp": r"^resp(?!onse)",
    "misc": rf"force|grip|glove|joint|angle|torque|^({_SENSOR_WORDS})(?![a-z])|^dc ?\d",
}
_ELECTRODE = re.compile(
    r"(fp|af|f|ft|fc|t|c|tp|cp|p|po|o|i)(z|[1-9]|10)"  # the 10-10 system
    r"|(afp|aff|fft|ffc|ftt|fcc|ttp|ccp|tpp|cpp|ppo|poo|oi|fc|cp|c|f|p|po|af)(z|[1-9]|10)h?"  # and 10-5
)
# Earlobes, mastoids, the nasion, and sites of older and of Berlin's caps.
_OTHER_SITES = re.compile(r"[am][12]|nz|cb[12]|(faf|cfc|pcp|opo)(z|\d)")


def volts_per(unit: str) -> float | None:
    """Return how many volts one of this unit is, or None if it is no voltage."""
    # Mis-decoded micro signs are common in headers.
    plain = re.sub("Â?µ|Î¼|μ|\x83Ê|\ufffd", "u", unit.strip()).lower()
    found = re.fullmatch(r"([a-z]*?)[ -]?(?:v|volts?)", plain)
    return _VOLTS.get(found[1]) if found else None


def set_unit(channel: Channel, unit: str, *, metres: bool = False) -> None:
    """Give a channel the unit of its present values. Voltages become volts, and lengths metres if asked."""
    unit = unit.strip()
    volts = volts_per(unit)
    if volts is not None:
        channel.unit, channel.scale = "V", channel.scale * volts
    elif metres and unit in METRES:
        channel.unit, channel.scale = "m", channel.scale * METRES[unit]
    else:
        channel.unit = "" if unit.lower() in _NO_UNIT or _GARBLED_VOLTS.fullmatch(unit) else unit


def make_channel(name: str, unit: str = "", *, otherwise: str = "misc", order: int = 0) -> Channel:
    """Type a channel by its name. One that says nothing is `otherwise`, unless its unit is no voltage."""
    channel = Channel(name, order=order)
    set_unit(channel, unit)
    named = guess_type(name)
    channel.type, channel.guessed = named or otherwise, named is None and otherwise != "misc"
    if channel.type in BRAIN_TYPES and channel.unit not in ("V", "") and otherwise != "misc":
        channel.type = "misc"
    return channel


def guess_type(name: str) -> str | None:
    """Return the channel type that a name suggests, or None if it suggests none."""
    folded = name.strip().casefold()
    bare = _PREFIX.sub("", folded)
    for kind, pattern in _TYPE_BY_NAME.items():
        if re.search(pattern, bare):
            return "misc" if kind in ("device", "design") else kind
    return "eeg" if folded.startswith("eeg") or _ELECTRODE.fullmatch(plain_name(name)) else None


def is_electrode(name: str) -> bool:
    """Say whether a name is that of a site on the scalp, such as C3, "EEG C3-Ref" or Fp1-F7."""
    site = re.split("[-:/_]", plain_name(_PREFIX.sub("", name.strip().casefold())).lstrip("$"))[0]
    return bool(_ELECTRODE.fullmatch(site) or _OTHER_SITES.fullmatch(site))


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
