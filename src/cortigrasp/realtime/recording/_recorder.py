"""A live run on disk, appended as it goes: BrainVision files for `cg.read`, and a JSON Lines log.

The loop only hands over batches. A thread writes them, so a slow disk never delays a command.
"""

import json
import os
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from cortigrasp._typing import Array, Mask
from cortigrasp._version import __version__
from cortigrasp.data._grasps import HAND_CHANNELS
from cortigrasp.errors import CortigraspError
from cortigrasp.realtime.hands._hand import Posture
from cortigrasp.realtime.streams._stream import StreamDescription

LOG_FORMAT = 1
SUFFIXES = (".vhdr", ".eeg", ".vmrk", ".jsonl")
# The format has no channel types. A unit that is plainly no voltage keeps a channel out of a decoder's input.
_NOT_NEURAL = "1,a.u."
_FLUSH_SECONDS = 0.25
_LONGEST_WRITE_SECONDS = 10.0


class _Tick(NamedTuple):
    stop: int  # samples so far, with these
    samples: Array
    outputs: Array  # one row a sample
    command: Posture


def run_files(path: Path) -> list[Path]:
    """Return a run's header, data, markers and log, given any of them or their common stem."""
    stem = path.with_suffix("") if path.suffix in SUFFIXES else path
    return [Path(f"{stem}{suffix}") for suffix in SUFFIXES]


def refuse_to_overwrite(path: Path) -> None:
    for file in run_files(path):
        if file.exists():
            raise CortigraspError(
                f"{file} exists, and a recording is never overwritten. Choose another --out."
            )


class Recorder:
    """Channels: the input, the outputs and, with a hand, its commands. Only `neural` ones are in volts."""

    def __init__(
        self,
        path: Path,
        stream: StreamDescription,
        neural: Mask,
        output_names: Sequence[str],
        has_hand: bool,
        settings: Mapping[str, Any],
    ) -> None:
        refuse_to_overwrite(path)
        self.path, data, markers, log = run_files(path)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        own = [*output_names, *(HAND_CHANNELS if has_hand else ())]
        self._n_outputs = len(output_names)
        scales = [_scale(volts, is_neural) for volts, is_neural in zip(stream.volts, neural, strict=True)]
        channels = [*zip(_renamed_apart(stream.channel_names, own), scales, strict=True)]
        channels += [(name, _NOT_NEURAL) for name in own]
        with ExitStack() as files:
            self._data, self._markers, self._log = (
                files.enter_context(file.open("xb")) for file in (data, markers, log)
            )
            with self.path.open("x", encoding="utf-8") as header:
                header.write(_header(data, markers, channels, stream.sfreq))
                header.flush()
                os.fsync(header.fileno())
            self._files = files.pop_all()

        self._writer = ThreadPoolExecutor(1, "recorder")
        self._ticks: list[_Tick] = []
        self._knots: list[tuple[int, Posture]] = []
        self._marker_lines = [_preamble("Marker", data) + "\n[Marker Infos]\n"]
        self._log_lines: list[str] = []
        self.n_samples = self._n_markers = 0
        self._flushed_at = -np.inf
        started = datetime.now(UTC)
        self.mark("", 0, kind="New Segment", date=f"{started:%Y%m%d%H%M%S%f}")
        self.log("start", format=LOG_FORMAT, version=__version__, date=started.isoformat(), **settings)
        self._submit()

    def add(self, samples: Array, outputs: Array | None, command: Posture) -> None:
        """Append samples, the outputs at each if there are any, and the command that followed the last."""
        if outputs is None:
            outputs = np.full((len(samples), self._n_outputs), np.nan)
        self.n_samples += len(samples)
        self._ticks.append(_Tick(self.n_samples, samples, outputs, command))

    def mark(
        self, label: str, sample: int, n_samples: int = 0, kind: str = "Comment", date: str = ""
    ) -> None:
        self._n_markers += 1
        fields = [kind, _field(label), str(sample + 1), str(n_samples), "0", *([date] if date else [])]
        self._marker_lines.append(f"Mk{self._n_markers}={','.join(fields)}\n")

    def log(self, kind: str, **values: Any) -> None:
        self._log_lines.append(json.dumps({"type": kind, "sample": self.n_samples, **values}) + "\n")

    def flush(self, now: float) -> None:
        """Hand over what has gathered, if it is time, and raise any failure of earlier writes."""
        if self._writing.done():
            self._writing.result()
            if now - self._flushed_at >= _FLUSH_SECONDS:
                self._flushed_at = now
                self._submit()
        elif time.monotonic() - self._submitted_at > _LONGEST_WRITE_SECONDS:
            raise CortigraspError(f"The disk does not keep up with {self.path}. Record to a local disk.")

    def close(self) -> None:
        with self._files, self._writer:
            self._writing.result()
            self._submit()
            self._writing.result()

    def _submit(self) -> None:
        self._writing = self._writer.submit(self._write, self._ticks, self._marker_lines, self._log_lines)
        self._submitted_at = time.monotonic()
        self._ticks, self._marker_lines, self._log_lines = [], [], []

    def _write(self, ticks: list[_Tick], marker_lines: list[str], log_lines: list[str]) -> None:
        # Data first: after a crash no marker may point past its end.
        rows = self._rows(ticks).astype("<f4").tobytes() if ticks else b""
        texts = ("".join(lines).encode(errors="replace") for lines in (marker_lines, log_lines))
        for file, content in zip((self._data, self._markers, self._log), (rows, *texts), strict=True):
            if content:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())

    def _rows(self, ticks: list[_Tick]) -> Array:
        samples = np.concatenate([tick.samples for tick in ticks])
        outputs = np.concatenate([tick.outputs for tick in ticks])
        if not len(ticks[0].command):
            return np.hstack([samples, outputs])
        # Commands come once a tick; PCHIP brings them to the stream's rate without overshoot.
        knots = (self._knots or [(-1, ticks[0].command)]) + [(tick.stop - 1, tick.command) for tick in ticks]
        self._knots = knots[-2:]
        times, commands = zip(*knots, strict=True)
        rows = np.arange(ticks[-1].stop - len(samples), ticks[-1].stop)
        return np.hstack([samples, outputs, PchipInterpolator(times, commands)(rows)])


def _scale(volts: float, is_neural: bool) -> str:
    """Return a channel's resolution and unit, as the header gives them."""
    if not is_neural:
        return _NOT_NEURAL
    return f"{volts * 1e6:.12g},µV" if volts else "1,n/a"


def _renamed_apart(names: Sequence[str], own: Sequence[str]) -> list[str]:
    """Rename inputs that clash with the run's own channels, as those of a replayed run do."""
    taken, renamed = {*own, *HAND_CHANNELS}, []
    for name in names:
        while name in taken:
            name = f"input_{name}"
        taken.add(name)
        renamed.append(name)
    return renamed


def _field(text: str) -> str:
    return " ".join(text.splitlines()).replace(",", r"\1")


def _preamble(kind: str, data: Path) -> str:
    return (
        f"Brain Vision Data Exchange {kind} File Version 1.0\n\n"
        f"[Common Infos]\nCodepage=UTF-8\nDataFile={data.name}\n"
    )


def _header(data: Path, markers: Path, channels: list[tuple[str, str]], sfreq: float) -> str:
    lines = [
        f"MarkerFile={markers.name}",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(channels)}",
        f"SamplingInterval={1e6 / sfreq!r}",
        "\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32",
        "\n[Channel Infos]",
        *(f"Ch{number}={_field(name)},,{scale}" for number, (name, scale) in enumerate(channels, 1)),
    ]
    return _preamble("Header", data) + "\n".join(lines) + "\n"
