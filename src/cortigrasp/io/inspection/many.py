"""What many files have in common, and whose they seem to be."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cortigrasp.errors import CortigraspError, collecting_notices
from cortigrasp.io.contents import LoadSettings
from cortigrasp.io.events.codes import is_mark
from cortigrasp.io.loading.load import entity_in
from cortigrasp.io.readers import open_file

# The words before the number of a person, and of a session. A lone letter is taken only for the first.
_WORDS = {"subject": "s|p|sub|subj|subject|participant|patient|pat|pp|vp", "session": "ses|sess|session|day"}


def sum_up(files: Sequence[Path], hints: LoadSettings) -> dict[str, Any]:
    """Return how many files have each layout, the events of all, and the subjects and sessions."""
    layouts: Counter[str] = Counter()
    events: Counter[str] = Counter()
    unread = []
    for file in files:
        try:
            with collecting_notices(pass_on=False):
                contents = open_file(file, hints)
        except CortigraspError:
            unread.append(file.name)
            continue
        for stream in contents.streams[:1]:
            rate = f" at {stream.sfreq:.6g} Hz" if stream.sfreq else ""
            layouts[f"{len(stream.channels)} channels{rate}"] += 1
        events.update(event.label for event in contents.events if not is_mark(event.label))
    summary: dict[str, Any] = {"n_files": len(files), "layouts": layouts, "events": events, "unread": unread}
    for level in _WORDS:
        labels, pattern = _labels(files, level)
        summary |= {f"{level}s": labels, f"{level}_pattern": pattern}
    return summary


def _labels(files: Sequence[Path], level: str) -> tuple[list[str], str | None]:
    """Return the labels, and the pattern that finds them where BIDS names do not."""
    named = [entity_in(file, level[:3]) for file in files]
    if all(named):
        return sorted(set(map(str, named))), None
    for text in (files[0].name, files[0].as_posix()):
        for word in re.findall(rf"(?<![a-z])(?:{_WORDS[level]})[_-]?(?=\d)", text, re.IGNORECASE):
            pattern = rf"{word}\d+"
            found = [re.search(pattern, file.name) or re.search(pattern, file.as_posix()) for file in files]
            labels = sorted({match[0] for match in found if match})
            if all(found) and len(labels) > 1:
                return labels, pattern
    return [], None
