"""Convert between the units in which two files state the same channel."""

import math
import re
import unicodedata

from cortigrasp.io._channels import volts_per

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
