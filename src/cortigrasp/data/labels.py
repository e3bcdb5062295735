"""Which labels a user's word means, and which labels are one."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from cortigrasp.errors import CortigraspError, listing, suggest


def label_key(label: str) -> str:
    """Return what `Left` and `left ` share. Single letters keep their case, as the keys of a keyboard do."""
    plain = " ".join(label.split())
    return plain.casefold() if re.search(r"[^\W\d_]{2}", plain) else plain


def labels_meant(word: str, labels: Iterable[str], setting: str) -> set[str]:
    """Read a word as a label, else as a pattern, and else as a bare code such as 1 for `Stimulus/S  1`."""
    known = set(labels)
    hits = {word} & known or {label for label in known if fnmatchcase(label.casefold(), word.casefold())}
    if hits:
        return hits
    hits = {label for label in known if _code(label) == _code(word) and "/" not in word}
    if len(set(map(label_key, hits))) > 1:
        raise CortigraspError(f"{word!r} in {setting} could be {listing(sorted(hits))}. Spell one out.")
    return hits


def matching_labels(
    wanted: Sequence[str], found: Iterable[str], setting: str, may_lack: bool = False
) -> set[str]:
    """Return the labels that the words mean. If the data `may_lack` some, one word that fits is enough."""
    counts = Counter(filter(None, found))
    meant = {word: labels_meant(word, counts, setting) for word in map(str, wanted)}
    missing = [word for word, labels in meant.items() if not labels]
    if missing and not (may_lack and any(meant.values())):
        has = listing((f"{label} ({count})" for label, count in sorted(counts.items())), 30)
        remedy = (
            "Choose from those."
            if counts
            else "Give them in data.events_path, or use trials=switch or trials=speed."
        )
        raise CortigraspError(
            f"{setting} names {missing[0]!r}, which the data lack.{suggest(missing[0], counts)} Their "
            "events: "
            f"{has}. {remedy}"
        )
    return set().union(*meant.values())


def _code(label: str) -> str:
    last = label_key(label.rpartition("/")[2])
    number = re.fullmatch(r"(?:[SR] *)?0*(\d+)(?:\.0*)?", last)
    return number[1] if number else last
