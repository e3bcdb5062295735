"""What a live run writes down besides its channels: markers, trials, faults, gain and timing."""

import numpy as np
from numpy.typing import NDArray

from cortigrasp.data import GRASPS, MARK
from cortigrasp.realtime.control._protocol import GraspTrial, Phase
from cortigrasp.realtime.control._switch import is_marker
from cortigrasp.realtime.recording._recorder import Recorder
from cortigrasp.realtime.streams._guard import Fault
from cortigrasp.realtime.streams._stream import Packet, StreamDescription


class Journal:
    def __init__(self, recorder: Recorder, description: StreamDescription) -> None:
        self._recorder = recorder
        self._description = description
        self._waiting: list[tuple[float, str]] = []
        self._bad: tuple[int, str] | None = None
        self._phase: Phase = "paused"
        self._gain: NDArray[np.float64] | None = None
        self._latencies: list[float] = []
        self._timed_at = 0
        if description.simulated:
            recorder.mark(MARK, 0)

    def markers(self, packet: Packet) -> None:
        """Put each marker on the sample of its time stamp, once there are samples to count from."""
        self._waiting += packet.markers
        if not (self._waiting and len(packet.stamps)):
            return
        last = self._recorder.n_samples + len(packet.stamps) - 1
        for stamp, label in self._waiting:
            ago = np.nan_to_num(packet.stamps[-1] - stamp) * self._description.sfreq * self._description.speed
            # A replayed run's movements are not this run's, and must not be trained on as such.
            foreign = any(is_marker(label, f"grasp/{grasp}") for grasp in GRASPS)
            self._recorder.mark(
                f"{label} (received)" if foreign else label, last - round(np.clip(ago, 0, last))
            )
        self._waiting = []

    def quality(self, fault: Fault | None, sample: int) -> None:
        """Gather faulty samples into spans that are marked as bad."""
        if fault and self._bad is None:
            self._bad = (sample, fault.kind)
        elif not fault and self._bad is not None:
            start, kind = self._bad
            self._recorder.mark(kind, start, sample - start, kind="Bad Interval")
            self._bad = None

    def fault(self, fault: Fault) -> None:
        self._recorder.mark(f"fault/{fault.kind}", max(self._recorder.n_samples - 1, 0))
        self._recorder.log("fault", fault=fault.kind, message=fault.message)

    def trial(self, trial: GraspTrial) -> None:
        start = round(trial.onset * self._description.sfreq) - 1
        label = "aborted" if trial.outcome == "aborted" else f"{trial.outcome}/grasp"
        self._recorder.mark(f"{label}/{trial.grasp}", start, round(trial.duration * self._description.sfreq))
        self._recorder.log("trial", **trial._replace(onset=start / self._description.sfreq)._asdict())

    def state(self, phase: Phase, gain: NDArray[np.float64]) -> None:
        if phase != self._phase:
            self._recorder.log("phase", phase=phase)
        if gain is not self._gain and len(gain):
            self._recorder.log("gain", gain=gain.tolist())
        self._phase, self._gain = phase, gain

    def tick(self, stamp: float, latency: float | None, n_lost: int) -> None:
        """Once a second of signal: the newest time stamp, and each command's latency since the last time."""
        if latency is not None and np.isfinite(latency):
            self._latencies.append(round(latency * 1e3, 3))
        if self._recorder.n_samples - self._timed_at >= self._description.sfreq and np.isfinite(stamp):
            self._recorder.log("timing", stamp=stamp, latency_ms=self._latencies, lost=n_lost)
            self._timed_at, self._latencies = self._recorder.n_samples, []

    def close(self, reason: str | None, n_lost: int) -> None:
        self.quality(None, self._recorder.n_samples)
        self._recorder.log("end", reason=reason, latency_ms=self._latencies, lost=n_lost)
        self._recorder.close()
