"""The real-time loop: pull, check, decode, command, publish, record."""

import gc
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cortigrasp.data import GRASPS
from cortigrasp.realtime.control._control import Control, ControlSettings
from cortigrasp.realtime.control._decoding import Decoding, Monitoring, StreamDecoder
from cortigrasp.realtime.control._protocol import GraspTrial
from cortigrasp.realtime.control._switch import DEFAULT_SWITCH, Switch, is_marker
from cortigrasp.realtime.hands._hand import TICK_SECONDS, Hand, HandError, ReadTime
from cortigrasp.realtime.recording._journal import Journal
from cortigrasp.realtime.recording._recorder import Recorder
from cortigrasp.realtime.streams._guard import Fault, Limits, StampGuard
from cortigrasp.realtime.streams._stream import Packet, SampleClock, SampleSource, StreamEnded

Publish = Callable[[NDArray[np.float64], float], None]


class Loop:
    """Building one checks the stream, the decoder and the hand against each other, and moves nothing.

    `make_hand` is given the signal's clock, which a simulated hand runs on. `publish` is given new
    outputs and the time stamp of the last. `about` is added to the first line of the log.
    """

    def __init__(
        self,
        source: SampleSource,
        out: Path,
        settings: ControlSettings,
        *,
        decoder: StreamDecoder | None = None,
        make_hand: Callable[[ReadTime], Hand] | None = None,
        publish: Publish | None = None,
        switch: str = DEFAULT_SWITCH,
        limits: Limits | None = None,
        about: Mapping[str, Any] | None = None,
    ) -> None:
        self.description = description = source.description
        self.clock = SampleClock(description.sfreq)
        self._source, self._publish, self._settings = source, publish, settings
        limits = limits or Limits()
        # A slow stream is not late between its samples.
        self._delay = limits.delay + max(0.0, 1 / description.sfreq - TICK_SECONDS)
        self.switch = Switch(switch, description)
        if self.switch.channel is not None:
            description.neural[self.switch.channel] = False
        self.decoding = (
            Monitoring(description, limits) if decoder is None else Decoding(decoder, description, limits)
        )
        self.stamps = StampGuard(description.sfreq * description.speed, limits)
        self.outcomes: Counter[str] = Counter()
        self.outputs = np.full(len(self.decoding.output_names), np.nan)
        self.fault: Fault | None = None  # why the hand is stopped, until it goes on
        self.latency: float | None = None  # from the newest sample's time stamp to its command
        self.end: str | None = None

        hand = None if make_hand is None else make_hand(self.clock)
        simulated_hand = hand is not None and hand.simulated
        self.control = None
        if hand is not None:
            hand_clock = self.clock if simulated_hand else source.now
            self.control = Control(hand, settings, self.clock, hand_clock, self._on_trial)
        # A fast replay is always behind. That harms no simulated hand, so lateness is no fault there.
        self._timed = description.speed == 1 or not (hand is None or simulated_hand)
        self.simulated = description.simulated or simulated_hand
        self._heard_at: float | None = None
        self._switched = self._trusted = self._begun = False

        neural = description.neural & (description.volts > 0)
        neural[self.decoding.picks] = True
        about = {
            **(about or {}),
            "stream": description.name,
            "sfreq": description.sfreq,
            "mode": settings.mode,
            "brownian": settings.brownian,
            "simulated": self.simulated,
        }
        names = self.decoding.output_names
        self._recorder = Recorder(out, description, neural, names, hand is not None, about)
        self._journal = Journal(self._recorder, description)
        self.path = self._recorder.path

    def run(self, after_tick: Callable[[], None] = lambda: None) -> None:
        """Go on until the stream or the trials end, or `finish` is called. The hand always stops."""
        gc.freeze()  # a full collection over torch's objects takes several ticks
        try:
            while self.end is None:
                self._tick()
                after_tick()
        except BaseException as error:
            self.end = f"{type(error).__name__}: {error}"
            raise
        finally:
            try:
                self._halt()
            finally:
                gc.unfreeze()
                self._journal.close(self.end, self.stamps.n_lost)

    def finish(self, reason: str) -> None:
        """Ask `run` to return. A signal handler may call this."""
        self.end = self.end or reason

    def _tick(self) -> None:
        try:
            packet = self._source.pull(self.decoding.rehearse)
        except StreamEnded as ended:
            if ended.lost:
                self._stop(Fault("lost", f"The stream {self.description.name!r}, or its markers, was lost."))
            self.finish("the stream was lost" if ended.lost else "the replay ended")
            return
        now = self._source.now()
        self.latency = None
        self._read_markers(packet)
        if len(packet.stamps):
            self._heard_at = now
            self._take(packet)
        elif self._timed and self._heard_at is not None and now - self._heard_at > self._delay:
            self._stop(Fault("stall", f"The stream stalled: no sample for {self._delay * 1e3:g} ms."))
        self._recorder.flush(now)

    def _read_markers(self, packet: Packet) -> None:
        labels = [label for _, label in packet.markers]
        self._switched |= self.switch.marked(labels)
        for label in labels:
            for grasp in GRASPS:
                if self.control and is_marker(label, f"object/{grasp}"):
                    self.control.protocol.cue(grasp)
        self._journal.markers(packet)

    def _take(self, packet: Packet) -> None:
        samples, stamps, _ = packet
        start = self.clock.n_samples
        self.clock.n_samples += len(samples)
        previous, outputs = self.outputs, np.empty((0, len(self.outputs)))
        try:
            outputs = self._decode(packet, start)
            pressed = self.switch.pressed(samples)
            if pressed:
                self._recorder.mark("switch", self.clock.n_samples - 1)
            switched, self._switched = pressed or self._switched, False
            self._command(float(stamps[-1]), len(stamps), switched)
            if self._publish and len(outputs):
                self._publish(outputs, float(stamps[-1]))
            self._sense()
        finally:
            command = self.control.hand.command if self.control else np.empty(0)
            held = previous if len(outputs) else self.outputs
            self._recorder.add(samples, _at_each_sample(held, outputs, len(samples)), command)
        self._journal.tick(float(stamps[-1]), self.latency, self.stamps.n_lost)
        if self.control:
            self._journal.state(self.control.protocol.phase, self.control.gain)
            n_done = self.outcomes.total() - self.outcomes["aborted"]
            if n_done == self._settings.n_trials and self.control.protocol.phase == "rest":
                self.finish("all trials are done")

    def _decode(self, packet: Packet, start: int) -> NDArray[np.float64]:
        first = 0
        for first, fault in self.stamps.jumps(packet.stamps):
            self._stop(fault)
            self._recorder.mark("", start + first, kind="New Segment")
            self.decoding.reset()
            self.outputs = np.full_like(self.outputs, np.nan)
        result = self.decoding.step(packet.samples[first:])
        self._journal.quality(result if isinstance(result, Fault) else None, start)
        if isinstance(result, Fault):
            self._stop(result)
            self.outputs = np.full_like(self.outputs, np.nan)
            self._trusted = False
            return np.empty((0, len(self.outputs)))
        if len(result):
            self.outputs = result[-1]
        self._trusted = self.decoding.seconds_to_settle == 0 and not np.isnan(self.outputs).any()
        return result

    def _command(self, newest: float, n_samples: int, switched: bool) -> None:
        # The oldest sample counts: what the protocol missed meanwhile, a switch too, is stale.
        late = self.stamps.lateness(self._source.now() - newest, n_samples)
        late += max(0.0, (n_samples - 1) / self.description.sfreq - TICK_SECONDS)
        if self._timed and late > self._delay and self._trusted:
            if self._begun:  # what gathered while the loop was being set up is no news
                self._stop(Fault("backlog", f"Samples came {late * 1e3:.0f} ms late; catching up."))
        elif self._trusted and self.end is None and not (self.fault and self.fault.kind == "hand"):
            try:
                if self.control:
                    self.control.step(self.outputs, switched)
            except HandError as error:
                self._stop(Fault("hand", str(error)))
                return
            self.latency = self._source.now() - newest
            self._begun = True
            self._resume()

    def _sense(self) -> None:
        try:
            if self.control:
                self.control.sense()
        except HandError as error:
            self._stop(Fault("hand", str(error)))
        else:
            if self.fault and self.fault.kind == "hand":
                self._resume()

    def _stop(self, fault: Fault) -> None:
        self._halt()
        self._switched = False
        if self.fault is None or self.fault.kind != fault.kind:
            self._journal.fault(fault)
            self.fault = fault

    def _halt(self) -> None:
        if self.control:
            self.control.halt()

    def _resume(self) -> None:
        if self.fault:
            self._recorder.log("resume")
            self.fault = None

    def _on_trial(self, trial: GraspTrial) -> None:
        self.outcomes[trial.outcome] += 1
        self._journal.trial(trial)


def _at_each_sample(
    previous: NDArray[np.float64], outputs: NDArray[np.float64], n: int
) -> NDArray[np.float64]:
    """Return the latest output at each of n samples, the new ones falling on the last samples."""
    if len(outputs) == n:
        return outputs
    return np.concatenate([np.tile(previous, (n - len(outputs), 1)), outputs])
