"""XDF, as Lab Streaming Layer's recorder writes it. pyxdf puts the streams on one clock."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.data.recording import Event
from cortigrasp.errors import CortigraspError, listing, notice, require
from cortigrasp.io.channels import BRAIN_TYPES, guess_type, make_channel
from cortigrasp.io.contents import ChannelGroup, Contents, InMemory, LoadSettings
from cortigrasp.io.events.table import EventColumn, EventTable, label_of
from cortigrasp.io.limits import check_channel_count, check_fits, check_rate, damaged, library_errors
from cortigrasp.io.stamps import use_stamps

_MARKER_TYPE = re.compile("marker|event|trig|stim|cue", re.IGNORECASE)
_MOST_MARKERS = 20_000


def read_xdf(path: Path, hints: LoadSettings) -> Contents:
    pyxdf = require("pyxdf", "formats", "Reading XDF")
    check_fits(3 * path.stat().st_size, f"Reading {path.name}")
    contents = Contents(path, "XDF", [])
    with library_errors(path, "XDF"):
        with _logged_errors() as errors:
            stored, _ = pyxdf.load_xdf(str(path))
        for entry in stored:
            _add(contents, entry)
    if not contents.streams and not contents.events:
        raise damaged(path, "it holds no samples")
    if errors:
        notice(f"{path.name} is cut off or damaged in {len(errors)} place(s). What is whole is read.")
    contents.order_streams(lambda s: (-sum(c.type in BRAIN_TYPES for c in s.channels), -s.n_samples))
    return contents


@contextmanager
def _logged_errors() -> Iterator[list[logging.LogRecord]]:
    """Collect what pyxdf would print, with tracebacks, when it skips damage."""
    logger, handler = logging.getLogger("pyxdf"), BufferingHandler(10**9)
    handler.setLevel(logging.ERROR)
    propagated, logger.propagate = logger.propagate, False
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagated


def _child(node: Any, *keys: str) -> Any:
    """Walk down parsed XML, in which each element is a list and an empty one is None."""
    for key in keys:
        node = (node.get(key) or [None])[0] if isinstance(node, dict) else None
    return node or ""


def _marker_table(
    name: str, names: list[str], stamps: np.ndarray, rows: Any, are_markers: bool
) -> EventTable:
    """The codes of a stream that is not declared as markers are labelled like those of a trigger channel."""
    events = []
    for time, row in zip(stamps.tolist(), rows, strict=True):
        words = [cell if isinstance(cell, str) else f"{cell:.10g}" for cell in row]
        events.append(Event(time, 0.0, "/".join(words if are_markers else [names[0], *words])))
    columns = {column: EventColumn([label_of(row[k]) for row in rows]) for k, column in enumerate(names)}
    return EventTable(name, events, columns if len(names) > 1 else {})


def _scaling_factor(path: Path, stated: str) -> float:
    with suppress(ValueError):
        factor = float(stated.replace(",", ".") or 1)
        if 0 < factor < np.inf:
            return factor
    notice(f"{path.name} gives the scaling factor {stated!r}, which is no number above 0 and is not used.")
    return 1.0


def _add(contents: Contents, entry: dict[str, Any]) -> None:
    info, stamps, values = entry["info"], np.asarray(entry["time_stamps"]), entry["time_series"]
    name, kind = _child(info, "name") or f"stream{info['stream_id']}", _child(info, "type")
    rate = float(_child(info, "nominal_srate") or 0)
    if not len(stamps):
        return
    width = len(values[0])
    check_channel_count(contents.path, width)
    described = (_child(info, "desc", "channels") or {}).get("channel", [])
    described = described if len(described) == width else [None] * width
    are_markers = _child(info, "channel_format") == "string" or (not rate and bool(_MARKER_TYPE.search(kind)))
    # Any stream without a rate may hold codes, each of which is an event even if it repeats the last.
    if are_markers or (not rate and len(stamps) < _MOST_MARKERS):
        names = [_child(about, "label") or f"{name}_{k + 1}" for k, about in enumerate(described)]
        contents.event_tables.append(_marker_table(name, names, stamps, values, are_markers))
    if are_markers:
        contents.events += contents.event_tables[-1].events
        return
    channels, factors = [], set()
    for k, about in enumerate(described):
        label = _child(about, "label") or _child(about, "name") or f"{name}_{k + 1}"
        channel = make_channel(label, _child(about, "unit"), otherwise=guess_type(kind) or "misc")
        if not _child(about, "label"):
            channel.type = guess_type(kind) or "misc"
        stated = _child(about, "type")
        own = guess_type(stated)
        if own and (own != "eeg" or channel.type == "misc"):
            channel.type = own
        channel.guessed &= own is None
        # As in a live stream. For other sensors the field is a divisor as often as a factor.
        if channel.unit == "V" or channel.type in BRAIN_TYPES:
            factor = _scaling_factor(contents.path, _child(about, "scaling_factor"))
            channel.scale *= factor
            factors.add(factor)
        channels.append(channel)
    stream = ChannelGroup(
        name, channels, len(values), InMemory(values), check_rate(contents.path, rate) if rate else None
    )
    if factors - {1.0}:
        shown = listing(f"{factor:g}" for factor in sorted(factors - {1.0}))
        stream.remark = f"The values of {name} are multiplied by its scaling factor ({shown}). "
    stream.typed = any(channel.type != "misc" for channel in channels)
    try:
        use_stamps(stream, stamps, f"{name} in {contents.path.name}")
    except CortigraspError:
        notice(f"The stream {name} of {contents.path.name} is left out: its time stamps do not rise.")
        return
    effective = float(info["effective_srate"])
    if rate and effective and abs(effective / rate - 1) > 0.01:
        stream.remark += f"{name} states {rate:g} Hz, but its samples came at {effective:.5g} Hz. "
    contents.streams.append(stream)
