"""Say once what holds for many files."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cortigrasp.errors import CortigraspWarning, listing, notice

# Up to this many notices that differ only in their numbers are each told in full.
_MOST_ALIKE = 3


@contextmanager
def told_once(file_names: Sequence[str]) -> Iterator[None]:
    """Hold back the notices of a block, and then tell those that differ only in a file's name as one."""
    held: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as held:
            warnings.simplefilter("always", CortigraspWarning)
            yield
    finally:
        messages = []
        for one in held:
            if issubclass(one.category, CortigraspWarning):
                messages.append(str(one.message))
            else:
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
        for message in without_repeats(messages, file_names):
            notice(message)


def without_repeats(messages: Sequence[str], file_names: Sequence[str]) -> list[str]:
    longest_first = sorted(set(file_names), key=len, reverse=True)
    any_name = re.compile(r"(?<![\w.-])(?:" + "|".join(map(re.escape, longest_first)) + r")(?![\w-])")
    # By the wording without numbers, then by the wording with them: the messages and the files they name.
    kinds: dict[str, dict[str, list[str]]] = {}
    for message in dict.fromkeys(messages):
        wording = any_name.sub("FILE", message)
        outline = re.sub(r"(?<![\w.])\d[\d.,]*", "0", wording) if wording != message else message
        kinds.setdefault(outline, {}).setdefault(wording, []).append(message)
    told = []
    for wordings in kinds.values():
        if len(wordings) > _MOST_ALIKE:
            alike = [message for same in wordings.values() for message in same]
            told.append(_with_others(alike, any_name, "With other numbers, the same holds for"))
        else:
            told += [_with_others(same, any_name, "The same holds for") for same in wordings.values()]
    return told


def _with_others(messages: list[str], any_name: re.Pattern[str], opening: str) -> str:
    others = dict.fromkeys(any_name.findall(message)[0] for message in messages[1:])
    return f"{messages[0]} {opening} {listing(others, 4)}." if others else messages[0]
