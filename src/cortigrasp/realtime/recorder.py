"""A live run on disk, appended as it goes: its channels, markers, cues, decisions and faults.

The loop only hands over batches. A thread writes them, so a slow disk never delays a command.
"""

import json
import math
import os
import time
from collections import deque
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
from cortigrasp.data.grasps import GRASPS, HAND_CHANNELS
from cortigrasp.data.recording import MARK
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.realtime.control import GraspTrial, Phase
from cortigrasp.realtime.guard import Fault
from cortigrasp.realtime.hand import Posture
from cortigrasp.realtime.intent import Cue, Decision
from cortigrasp.realtime.stream import StreamDescription, is_marker

_N_ANCHORS = 3000  # a minute of ticks
_LONGEST_TRANSIT_SECONDS = 10.0  # a stamp further from the samples' is on another clock
LOG_FORMAT = 1
SUFFIXES = (".vhdr", ".eeg", ".vmrk", ".jsonl")
# The format has no channel types. A unit that is plainly no voltage keeps a channel out of a decoder's input.
_NOT_NEURAL = "1,a.u."
_FLUSH_SECONDS = 0.25
_LONGEST_WRITE_SECONDS = 10.0


class MarkerPlacer:
    """Keeps markers until the samples have reached their time stamps. `stamp_rate` is samples a second."""

    def __init__(self, stamp_rate: float) -> None:
        self._rate = stamp_rate
        self._waiting: list[tuple[float, str]] = []
        # Each packet's first and last sample, and the last one's stamp. In a burst that is the truest.
        self._anchors: deque[tuple[int, int, float]] = deque(maxlen=_N_ANCHORS)
        self._told_of_clock = False

    @property
    def unplaced(self) -> list[str]:
        """The markers whose samples have not come."""
        return [label for _, label in self._waiting]

    def add(self, stamp: float, label: str) -> None:
        self._waiting.append((stamp, label))

    def place(self, n_samples: int, newest_stamp: float) -> list[tuple[int, str]]:
        """Note that `n_samples` have come, and return (sample, label) for the markers that they reach."""
        first = self._anchors[-1][1] + 1 if self._anchors else 0
        self._anchors.append((first, n_samples - 1, newest_stamp))
        placed, still_waiting = [], []
        for stamp, label in self._waiting:
            ahead = stamp - newest_stamp
            if 0.5 / self._rate < ahead <= _LONGEST_TRANSIT_SECONDS:
                still_waiting.append((stamp, label))
            else:
                placed.append((self._sample_at(stamp, label), label))
        self._waiting = still_waiting
        return placed

    def n_in_transit(self, now: float) -> int:
        """Return how many samples have been taken by `now` and have not yet come."""
        age = now - self._anchors[-1][2]
        return round(age * self._rate) if 0 < age <= _LONGEST_TRANSIT_SECONDS else 0

    def _sample_at(self, stamp: float, label: str) -> int:
        anchor = self._anchors[-1]
        oldest_stamp = self._anchors[0][2] - self._anchors[0][1] / self._rate
        is_near = oldest_stamp - _LONGEST_TRANSIT_SECONDS <= stamp <= anchor[2] + _LONGEST_TRANSIT_SECONDS
        if not (is_near and math.isfinite(anchor[2])):
            self._tell_of_clock(label)
            return anchor[1]
        # Counting back from the nearest packet, and not the newest, stays right across lost samples.
        for earlier in reversed(self._anchors):
            if not earlier[2] + 0.5 / self._rate >= stamp:
                break
            anchor = earlier
        first, last, last_stamp = anchor
        earliest = 0 if anchor is self._anchors[0] else first
        return min(max(last - round((last_stamp - stamp) * self._rate), earliest), last)

    def _tell_of_clock(self, label: str) -> None:
        if not self._told_of_clock:
            self._told_of_clock = True
            notice(
                f"The marker {label!r} is stamped far from the samples' times, so markers like it are put "
                "where they arrive. Stamp both streams with LSL's own clock."
            )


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


class Journal:
    """With `cues_only`, whatever could be taken for a class goes to the log alone, and not to the markers."""

    def __init__(self, recorder: Recorder, stream: StreamDescription, cues_only: bool = False) -> None:
        self._recorder = recorder
        self._sfreq = stream.sfreq
        self._cues_only = cues_only
        self._bad: tuple[int, str] | None = None
        self._phase: Phase = "paused"
        self._gain: Array | None = None
        self._latencies: list[float] = []
        self._timed_at = 0
        if stream.simulated:
            recorder.mark(MARK, 0)

    def marker(self, label: str, sample: int) -> None:
        """Record one of the stream's markers."""
        self._recorder.log("marker", label=label, at=sample)
        # A replayed run's movements are not this run's, and must not be trained on as such.
        is_foreign = any(is_marker(label, f"grasp/{grasp}") for grasp in GRASPS)
        self._comment(f"{label} (received)" if is_foreign else label, sample)

    def press(self) -> None:
        """Record that the key or the switch's channel was pressed."""
        sample = self._recorder.n_samples - 1
        self._recorder.log("press", at=sample)
        self._comment("switch", sample)

    def cue(self, cue: Cue) -> None:
        n_samples = cue.stop - cue.start
        self._recorder.log(
            "cue", label=cue.label, at=cue.start, duration=n_samples / self._sfreq, complete=cue.complete
        )
        if cue.complete:
            self._recorder.mark(cue.label, cue.start, n_samples, kind="Cue")
        elif n_samples:
            self._recorder.mark("BAD_cue cut short", cue.start, n_samples)

    def reject(self, label: str, start: int, stop: int) -> None:
        self._recorder.log("reject", label=label, at=start, duration=(stop - start) / self._sfreq)
        self._recorder.mark("BAD_rejected", start, stop - start)

    def detection(self, sample: int, probability: float, is_trusted: bool) -> None:
        self._recorder.log("detection", at=sample, probability=probability, trusted=is_trusted)
        if is_trusted:
            self._comment("detected", sample)

    def decision(self, decision: Decision, sample: int) -> None:
        self._recorder.log("decision", at=sample, **decision._asdict())
        self._comment(f"decision/{decision.action or decision.outcome}", sample)

    def quality(self, fault: Fault | None, sample: int) -> None:
        """Gather faulty samples into spans that are marked as bad."""
        if fault and self._bad is None:
            self._bad = (sample, fault.kind)
        elif not fault and self._bad is not None:
            start, kind = self._bad
            self._recorder.mark(kind, start, sample - start, kind="Bad Interval")
            self._bad = None

    def fault(self, fault: Fault) -> None:
        self._comment(f"fault/{fault.kind}", max(self._recorder.n_samples - 1, 0))
        self._recorder.log("fault", fault=fault.kind, message=fault.message, channels=fault.channels)

    def trial(self, trial: GraspTrial) -> None:
        start = round(trial.onset * self._sfreq) - 1
        # Only `grasp/` spans are trained on and scored as steered trials.
        label = trial.outcome if trial.outcome in ("aborted", "intended") else f"{trial.outcome}/grasp"
        self._comment(f"{label}/{trial.grasp}", start, round(trial.duration * self._sfreq))
        self._recorder.log("trial", **trial._replace(onset=start / self._sfreq)._asdict())

    def state(self, phase: Phase, gain: Array) -> None:
        if phase != self._phase:
            self._recorder.log("phase", phase=phase)
        if gain is not self._gain and len(gain):
            self._recorder.log("gain", gain=gain.tolist())
        self._phase, self._gain = phase, gain

    def tick(self, stamp: float, latency: float | None, n_lost: int) -> None:
        """Once a second of signal: the newest time stamp, and each command's latency since the last time."""
        if latency is not None and math.isfinite(latency):
            self._latencies.append(round(latency * 1e3, 3))
        if self._recorder.n_samples - self._timed_at >= self._sfreq and math.isfinite(stamp):
            self._recorder.log("timing", stamp=stamp, latency_ms=self._latencies, lost=n_lost)
            self._timed_at, self._latencies = self._recorder.n_samples, []

    def close(self, reason: str | None, n_lost: int, unplaced_markers: list[str]) -> None:
        self.quality(None, self._recorder.n_samples)
        for label in unplaced_markers:
            self._recorder.log("marker", label=label, at=None)
        self._recorder.log("end", reason=reason, latency_ms=self._latencies, lost=n_lost)
        self._recorder.close()

    def _comment(self, label: str, sample: int, n_samples: int = 0) -> None:
        if not self._cues_only:
            self._recorder.mark(label, sample, n_samples)
