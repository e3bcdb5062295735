"""Sending over Lab Streaming Layer."""

import uuid
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, require

END_OF_REPLAY = "end of replay"
DECODED_TYPE = "Decoded"  # the type of the streams that `live` publishes


def lsl() -> ModuleType:
    return require("mne_lsl.lsl", "live", "Streaming")


def markers_name(stream: str) -> str:
    return f"{stream}-markers"


def stream_info(
    name: str, stype: str, channel_names: Sequence[str], sfreq: float, dtype: str, role: str = "out"
) -> Any:
    """Return a new stream's description. Its source is unique, so that two of one name can be told apart."""
    if not name:
        raise CortigraspError("A stream's name cannot be empty.")
    info = lsl().StreamInfo(
        name, stype, len(channel_names), sfreq, dtype, f"cortigrasp-{role}-{uuid.uuid4()}"
    )
    info.set_channel_names(list(channel_names))
    return info


def has_role(info: Any, role: str) -> bool:
    """Say whether a stream was described by `describe` with this role, or with one that begins so."""
    return bool(info.source_id.startswith(f"cortigrasp-{role}-"))


def push(outlet: Any, rows: Array, stamps: Array) -> None:
    if len(rows) == 1:
        outlet.push_sample(rows[0], float(stamps[0]))
    else:
        outlet.push_chunk(np.ascontiguousarray(rows), stamps)


class Publisher:
    """A decoder's outputs as a stream. Each is stamped with the time of the last sample that went into it."""

    def __init__(self, name: str, output_names: Sequence[str], sfreq: float) -> None:
        self._outlet = lsl().StreamOutlet(stream_info(name, DECODED_TYPE, output_names, sfreq, "float64"))

    def __call__(self, outputs: Array, stamps: Array) -> None:
        push(self._outlet, outputs, stamps)
