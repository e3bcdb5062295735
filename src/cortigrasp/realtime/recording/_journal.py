"""What a live run writes down besides its channels: markers, cues, decisions, trials, faults and timing."""

import math

from cortigrasp._typing import Array
from cortigrasp.data._grasps import GRASPS
from cortigrasp.data._simulated import MARK
from cortigrasp.realtime.control._cues import Cue
from cortigrasp.realtime.control._intent import Decision
from cortigrasp.realtime.control._protocol import GraspTrial, Phase
from cortigrasp.realtime.recording._recorder import Recorder
from cortigrasp.realtime.streams._guard import Fault
from cortigrasp.realtime.streams._stream import StreamDescription, is_marker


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
        self._recorder.log("fault", fault=fault.kind, message=fault.message)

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
