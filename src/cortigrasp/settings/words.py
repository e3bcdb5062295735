"""Spelling values in Hydra's grammar, so that they come back the same. It needs no Hydra."""

import re
from collections.abc import Mapping
from typing import Any

_PLAIN = re.compile(r"(?:[A-Za-z_/]|\.{1,2}/)[\w./-]*", re.ASCII)
_RESERVED = ("null", "true", "false", "inf", "nan")


def as_words(values: Mapping[str, Any]) -> list[str]:
    """Return the command line's words for plain values by dotted key."""
    return [f"{key}={_spelled(value)}" for key, value in values.items()]


def escaped(text: str) -> str:
    """Return text that OmegaConf leaves alone. It would replace ${...}, and pair the backslashes before."""
    return re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + r"\${", text)


def _spelled(value: Any) -> str:
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return f"[{','.join(map(_spelled, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{_dict_key(name)}:{_spelled(item)}' for name, item in value.items())}}}"
    if not isinstance(value, str):
        return repr(value)
    if _PLAIN.fullmatch(value) and value.lower() not in _RESERVED:
        return value
    # Backslashes count double before a quote, and at the end.
    text = re.sub(r'(\\*)("|\Z)', lambda found: found[1] * 2 + (found[2] and r"\""), escaped(value))
    return f'"{text}"'


def _dict_key(name: str) -> str:
    """Hydra's grammar has no quoted keys."""
    return re.sub(r"([\\()\[\]{}:=, \t])", r"\\\1", name)
