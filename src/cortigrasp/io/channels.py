"""What a channel is: its unit, its type where the format stores none, and whether it records the brain."""

import math
import re
import unicodedata
from collections import Counter

import numpy as np

from cortigrasp.io.contents import Channel, ChannelGroup

BRAIN_TYPES = ("ecog", "eeg", "seeg", "dbs", "csd")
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
_PREFIXES = {"": 1.0, "k": 1e3, "d": 1e-1, "c": 1e-2, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_SYMBOLS = ("m", "N", "Nm", "s", "Pa", "T", "A", "Hz", "rad", "g")
# Each is (the base unit, how many of it).
_WORDS = {
    **dict.fromkeys(["deg", "degree", "°"], ("rad", math.pi / 180)),
    **dict.fromkeys(["metre", "meter"], ("m", 1.0)),
    **dict.fromkeys(["centimetre", "centimeter"], ("m", 1e-2)),
    **dict.fromkeys(["millimetre", "millimeter"], ("m", 1e-3)),
    **dict.fromkeys(["in", "inch"], ("m", 0.0254)),
    **dict.fromkeys(["sec", "second"], ("s", 1.0)),
    "radian": ("rad", 1.0),
    "newton": ("N", 1.0),
    "kgf": ("N", 9.80665),
    "lbf": ("N", 4.4482216152605),
}
# BioSemi's name for its spare inputs is another maker's name for all of its electrodes.
_EXTERNAL = re.compile(r"(eeg |pol )?(exg|ext|bip)[ _-]?\d+", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)\d+\W*((ref|le|avg?)\d*)?", re.IGNORECASE)
_SHORTEST_ROW = 4  # contacts of one name that pass for a strip or a cap, beside scalp electrodes
_PROBE_SAMPLES = 500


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
    in_words = re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold()  # as in BatteryPercent
    for kind, pattern in _TYPE_BY_NAME.items():
        if re.search(pattern, bare) or (kind in ("device", "stim") and re.search(pattern, in_words)):
            return "misc" if kind in ("device", "design") else kind
    return "eeg" if folded.startswith("eeg") or _ELECTRODE.fullmatch(plain_name(bare)) else None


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


def unit_factor(source: str, target: str) -> float | None:
    """Return what takes values in `source` to `target`, or None if the units measure different things."""
    if source == target:
        return 1.0
    source_bases, source_size = _in_base_units(source)
    target_bases, target_size = _in_base_units(target)
    return source_size / target_size if source_bases == target_bases else None


def is_physical(unit: str) -> bool:
    """Say whether a unit is known to measure something, as opposed to "a.u.", "counts" or a garbled one."""
    base, _ = _in_base_units(unit)[0][0]
    return base in (*_SYMBOLS, "V", "%")


def _in_base_units(unit: str) -> tuple[list[tuple[str, int]], float]:
    """Take "mm/s^2" to ([("m", 1), ("s", -2)], 0.001). A part that is not known is its own base."""
    bases, size = [], 1.0
    for place, part in enumerate(unicodedata.normalize("NFKC", unit).split("/")):
        symbol = re.sub(r"[ ·*]", "", part)
        power = 1
        raised = re.fullmatch(r"(\D+?)\^?(\d)", symbol)
        if raised:
            symbol, power = raised[1], int(raised[2])
        if place > 0:
            power = -power
        base, multiple = _base_of(symbol)
        bases.append((base, power))
        size *= multiple**power
    return bases, size


def _base_of(symbol: str) -> tuple[str, float]:
    volts = volts_per(symbol)
    if volts is not None:
        return "V", volts
    for base in _SYMBOLS:
        if symbol.endswith(base) and symbol.removesuffix(base) in _PREFIXES:
            return base, _PREFIXES[symbol.removesuffix(base)]
    return _WORDS.get(symbol.lower().removesuffix("s"), (symbol, 1.0))


def set_aside_auxiliary(stream: ChannelGroup) -> None:
    """Retype the channels that were taken for EEG for want of a telling name, but do not fit the others."""
    brain = [channel for channel in stream.channels if channel.type in BRAIN_TYPES]
    others = [channel for channel in brain if not _EXTERNAL.fullmatch(channel.name)]
    if not others:
        return
    undecided = [channel for channel in stream.channels if channel.guessed or channel.type == "misc"]
    external = [channel for channel in undecided if _EXTERNAL.fullmatch(channel.name)]
    for channel in external + _strays(others) + _counters(stream):
        channel.type, channel.set_aside = "misc", True


def doubt_stated_eeg(stream: ChannelGroup) -> None:
    """Retype EEG channels whose names say otherwise: MNE calls every channel of an EDF or BDF file EEG."""
    stated = [channel for channel in stream.channels if channel.type == "eeg" and not channel.guessed]
    kinds = [
        "misc" if _EXTERNAL.fullmatch(channel.name) else guess_type(channel.name) or "eeg"
        for channel in stated
    ]
    if not any(kind in BRAIN_TYPES for kind in kinds):
        return
    for channel, kind in zip(stated, kinds, strict=True):
        if kind not in BRAIN_TYPES:
            channel.type, channel.set_aside = kind, True


def is_not_brain(channel: Channel) -> bool:
    """Say whether something shows that a channel is no brain signal, as opposed to nothing being known."""
    if channel.type != "misc":
        return channel.type not in BRAIN_TYPES
    named_otherwise = guess_type(channel.name) not in (None, *BRAIN_TYPES)
    return channel.set_aside or named_otherwise


def is_vouched_for(channel: Channel) -> bool:
    """Say whether the file, or the channel's name, states that it is a brain signal."""
    if channel.type == "misc":
        return is_electrode(channel.name)
    return channel.type in BRAIN_TYPES and (not channel.guessed or is_electrode(channel.name))


def _strays(channels: list[Channel]) -> list[Channel]:
    """Return the channels with odd names, where most are scalp electrodes or numbered contacts."""
    unknown = [channel for channel in channels if not is_vouched_for(channel)]
    stems = [_stem(channel.name) for channel in unknown]
    n_scalp = sum(is_electrode(channel.name) for channel in channels)
    counts = Counter(_stem(channel.name) for channel in channels)
    if 2 * n_scalp > len(channels):
        return [
            channel
            for channel, stem in zip(unknown, stems, strict=True)
            if stem is None or counts[stem] < _SHORTEST_ROW
        ]
    if 2 * stems.count(None) < len(channels):
        return [channel for channel in unknown if not re.search(r"\d", channel.name)]
    return []


def _stem(name: str) -> str | None:
    """Return "g" for G12, and None for a name that ends in no number."""
    found = _NUMBERED.fullmatch(name)
    return found[1].casefold() if found else None


def _counters(stream: ChannelGroup) -> list[Channel]:
    """Return the nameless channels that rise in equal steps, as sample counters and clocks do."""
    columns = [k for k, channel in enumerate(stream.channels) if channel.guessed and channel.type == "eeg"]
    if not columns or stream.n_samples < _PROBE_SAMPLES:
        return []
    with np.errstate(all="ignore"):
        steps = np.diff(stream.read(columns, 0, _PROBE_SAMPLES), axis=0)
        usual = np.median(steps, axis=0)
        counts = (usual > 0) & (np.mean(abs(steps - usual) < 0.01 * usual, axis=0) > 0.95)
    if 2 * counts.sum() >= len(columns):
        return []
    return [stream.channels[k] for k, is_counter in zip(columns, counts, strict=True) if is_counter]
