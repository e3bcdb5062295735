"""The real-time loop: pull, check, decode, command, and only then publish and record."""

import gc
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from cortigrasp._typing import Array
from cortigrasp.data.grasps import GRASPS
from cortigrasp.errors import CortigraspError
from cortigrasp.io.matching import match_channels
from cortigrasp.realtime.control import Control, ControlSettings, GraspTrial
from cortigrasp.realtime.decoding import Detection, Publish, RunningDecoders, StreamDecoder
from cortigrasp.realtime.guard import Fault, Limits, StampGuard, UnbrokenSamples
from cortigrasp.realtime.hand import TICK_SECONDS, Hand, HandError, ReadTime
from cortigrasp.realtime.intent import DEFAULT_SWITCH, Cue, CueProtocol, Decision, Prompt, Switch
from cortigrasp.realtime.recorder import Journal, MarkerPlacer, Recorder
from cortigrasp.realtime.stream import SampleClock, SampleSource, StreamEnded, is_marker

if TYPE_CHECKING:
    from cortigrasp.realtime.learning import LearningDecoder

_PIECE = 0.25  # seconds
_LONGEST_DOUBT = 0.25  # seconds, by when the channels have been judged


class _Waiting(NamedTuple):
    since: float
    trigger: Prompt | None
    probabilities: Array


class Loop:
    """Building one checks the stream, the decoders and the hand against each other, and moves nothing.

    `publishers` has one for each of `decoders`. `make_hand` is given the signal's clock, which a simulated
    hand runs on. The decoders do `without` some channels, and those of `learners` learn. `about` is added to
    the first line of the log.
    """

    def __init__(
        self,
        source: SampleSource,
        out: Path,
        settings: ControlSettings,
        *,
        decoders: Sequence[StreamDecoder] = (),
        publishers: Sequence[Publish] = (),
        make_hand: Callable[[ReadTime], Hand] | None = None,
        switch: str = DEFAULT_SWITCH,
        limits: Limits | None = None,
        without: Sequence[str] = (),
        learners: Sequence["LearningDecoder"] = (),
        about: Mapping[str, Any] | None = None,
    ) -> None:
        self.stream = stream = source.description
        self.clock = SampleClock(stream.sfreq)
        self._source, self._publishers, self._settings = source, publishers, settings
        limits = limits or Limits()
        # A slow stream is not late between its samples.
        self._delay = limits.delay + max(0.0, 1 / stream.sfreq - TICK_SECONDS)
        self.switch = Switch(switch, stream)
        if self.switch.channel is not None:
            stream.neural[self.switch.channel] = False
        self.decoders = RunningDecoders(decoders, stream, limits)
        self.stamps = StampGuard(stream.sfreq, limits, stream.speed)
        self._placer = MarkerPlacer(stream.sfreq * stream.speed)
        self.outcomes: Counter[str] = Counter()
        self.decisions: list[Decision] = []
        self.fault: Fault | None = None  # why the hand is stopped, until it goes on
        self.harmless_fault: Fault | None = None  # of channels that no decoder uses
        self.latency: float | None = None  # from the newest sample's time stamp to its command
        self.end: str | None = None
        self.held: str | None = None  # why no trial runs and no hand moves, until `go`
        self.is_pausing = False
        self.last_cue: Cue | None = None  # that was complete, and has not been rejected
        self.on_samples: Callable[[Array], None] | None = None
        self._heard_at: float | None = None
        self._taken_at: float | None = None
        self._switched = self._begun = False
        self._waiting: _Waiting | None = None
        self._last_trial: tuple[str, str, int, int] | None = None  # its outcome, label, start and stop

        self.cues = None
        if settings.cues is not None:
            rng = np.random.default_rng(settings.seed)
            self.cues = CueProtocol(settings.cues, stream.sfreq, rng, self._on_cue, settings.n_trials)
        left_out = [
            stream.channel_names[k] for k in match_channels(without, stream.channel_names, "The stream")
        ]
        self.decoders.go_on_without(left_out)
        hand = None if make_hand is None else make_hand(self.clock)
        self.control = None
        if hand is not None:
            hand_clock = self.clock if hand.simulated else source.now
            self.control = Control(hand, settings, self.clock, hand_clock, self._on_trial, self._on_decision)
        # A fast replay is always behind. That harms no simulated hand, so lateness is no fault there.
        self._timed = stream.speed == 1 or (hand is not None and not hand.simulated)
        self.simulated, self.has_simulated_hand = stream.simulated, hand is not None and hand.simulated

        neural = stream.neural & (stream.volts > 0)
        neural[self.decoders.picks] = True
        about = {
            **(about or {}),
            "stream": stream.name,
            "sfreq": stream.sfreq,
            "mode": settings.mode,
            "brownian": settings.brownian,
            "simulated": self.simulated,
            "simulated_hand": self.has_simulated_hand,
            "decoders": {decoder.kind: list(decoder.target_names) for decoder in decoders},
            "without": left_out,
            "choice": asdict(settings.choice) if settings.choice else None,
            "hand": hand is not None,
        }
        self._recorder = Recorder(out, stream, neural, self.decoders.output_names, hand is not None, about)
        self._journal = Journal(self._recorder, stream, cues_only=settings.mode == "cued")
        self.path = self._recorder.path
        self.learning = None
        if learners:
            from cortigrasp.realtime.learning import (
                Learning,  # loads the decoders, which an export does without
            )

            self.learning = Learning(learners, stream.sfreq, not self._timed, self._recorder.log)

    def run(self, after_tick: Callable[[], None] = lambda: None) -> None:
        """Go on until the stream or the trials end, or `finish` is called. The hand always stops."""
        gc.freeze()  # a full collection over torch's objects takes several ticks
        try:
            with torch.inference_mode():
                while self.end is None:
                    self._tick()
                    after_tick()
        except BaseException as error:
            self.end = f"{type(error).__name__}: {error}"
            raise
        finally:
            try:
                self._halt()
                if self.learning:
                    self.learning.close(self.clock.n_samples)
                self._interrupt_cue()
            finally:
                gc.unfreeze()
                self._journal.close(self.end, self.stamps.n_lost, self._placer.unplaced)

    def finish(self, reason: str) -> None:
        """Ask `run` to return. A signal handler may call this."""
        self.end = self.end or reason

    def hold(self, reason: str) -> None:
        """Stop the hand and the trials at once, until `go`. Decoding and recording go on."""
        self._halt()
        self._switched = self.is_pausing = False
        self._interrupt_cue()
        if reason != self.held:
            self._recorder.log("hold", reason=reason)
        self.held = reason

    def pause(self) -> None:
        """Hold once the trial that is under way has ended."""
        self.is_pausing = self.held is None

    def go(self) -> None:
        if self.held:
            self._recorder.log("go")
        self.held, self.is_pausing = None, False

    def cue_was_drawn(self, seconds_ago: float) -> None:
        """Begin the proposed cue at the sample that was taken when a screen drew it."""
        if self.cues:
            since = round(seconds_ago * self.stream.sfreq) if self.stream.speed == 1 else 0
            self.cues.shown(self.clock.n_samples - 1 + self._n_in_transit() - since)

    @property
    def can_reject(self) -> bool:
        return self._last_trial is not None

    def reject_last_trial(self) -> None:
        """Mark it as bad, so that nothing is fitted to it, learnt from it or scored by it."""
        if self._last_trial is None:
            raise CortigraspError("There is no trial to reject.")
        outcome, label, start, stop = self._last_trial
        self._last_trial = self.last_cue = None
        self._journal.reject(label, start, stop)
        self.outcomes += Counter({outcome: -1, "rejected": 1})
        if self.cues:
            self.cues.repeat(label)
        if self.learning:
            self.learning.reject_since(start)

    def go_on_without(self, names: Sequence[str]) -> None:
        """Leave channels out for the rest of the run. It raises if a decoder cannot do without them."""
        self.decoders.go_on_without(names)
        self._halt()
        if self.learning:
            self.learning.spoil()
        self._recorder.log("without", channels=list(names))

    @property
    def is_between_trials(self) -> bool:
        control = self.control
        is_busy = control and (control.intent.is_choosing or control.protocol.phase in ("move", "control"))
        return not (is_busy or (self.cues and (self.cues.current or self.cues.proposed)))

    def _tick(self) -> None:
        try:
            samples, stamps, markers = self._source.pull()
        except StreamEnded as ended:
            if ended.lost:
                self._stop(Fault("lost", f"The stream {self.stream.name!r}, or its markers, was lost."))
            self.finish("the stream was lost" if ended.lost else "the replay ended")
            return
        now = self._source.now()
        self.latency = None
        for stamp, label in markers:
            self._hear(stamp, label)
        if len(stamps):
            self._heard_at = now
            admitted = self.stamps.admit(samples, stamps)
            if self.learning and not self._timed:  # an update must fall where it would in real time
                admitted = [
                    piece for own in admitted for piece in own.pieces(round(_PIECE * self.stream.sfreq) + 1)
                ]
            for unbroken in admitted:
                self._taken_at = now
                self._take(unbroken, may_command=unbroken is admitted[-1])
        if self._timed and self._heard_at is not None and self._taken_at is not None:
            if now - self._heard_at > self._delay:
                self._stop(Fault("stall", f"The stream stalled: no sample for {self._delay * 1e3:g} ms."))
            elif now - self._taken_at > self._delay:
                self._stop(Fault("backlog", "The time stamps have a gap; waiting for the samples in it."))
        self._recorder.flush(now)

    def _hear(self, stamp: float, label: str) -> None:
        """Obey a marker as it arrives. It is recorded later, on the sample of its time stamp."""
        self._placer.add(stamp, label)
        self._switched |= self.switch.is_its_marker(label)
        for grasp in GRASPS:
            if self.control and is_marker(label, f"object/{grasp}"):
                self.control.show_object(grasp)

    def _take(self, unbroken: UnbrokenSamples, may_command: bool) -> None:
        samples, stamps, jump = unbroken
        start, n_samples, newest = self.clock.n_samples, len(samples), float(stamps[-1])
        self.clock.n_samples += n_samples
        if jump:
            self._stop(jump)
            self._recorder.mark("", start, kind="New Segment")
            self.decoders.reset()
            self.stamps.forget_usual_age()
        self.latency, outputs = None, None
        try:
            fault = self.decoders.step(samples)
            if fault:
                self._stop(fault)
            pressed = self.switch.pressed(samples)
            detections = self.decoders.detections(n_samples)
            if may_command:
                self._command(newest, n_samples, self._trigger(pressed, detections))
            self.decoders.publish(self._publishers, n_samples, newest)
            outputs = self.decoders.at_each_sample(n_samples)
            if self.learning and not fault:
                self.learning.observe(self.decoders.all, start, n_samples)
            self._sense()
        finally:
            self._recorder.add(samples, outputs, self.control.hand.command if self.control else np.empty(0))
        if self.on_samples:
            self.on_samples(samples)
        self._journal.quality(fault, start)
        if pressed:
            self._journal.press()
        is_trusted = self.latency is not None and self.decoders.has_trusted_news and not self.held
        for row, probability in detections:
            self._journal.detection(start + row, probability, is_trusted)
        self._follow_up(newest)

    def _trigger(self, pressed: bool, detections: list[Detection]) -> Prompt | None:
        switched, self._switched = pressed or self._switched, False
        if self.switch.kind == "cue" and self.cues and self.cues.is_due(self.clock.n_samples):
            return Prompt("switch")
        if detections and self.switch.kind == "decoder" and self.decoders.has_trusted_news:
            return Prompt("detector", detections[-1].probability)
        return Prompt("switch") if switched else None

    def _command(self, newest: float, n_samples: int, trigger: Prompt | None) -> None:
        # The oldest sample counts: what the protocol missed meanwhile, a switch too, is stale.
        late = self.stamps.lateness(self._source.now() - newest, n_samples)
        late += max(0.0, (n_samples - 1) / self.stream.sfreq - TICK_SECONDS)
        if not self.decoders.is_settled or self.end is not None:
            return
        if self._timed and late > self._delay:
            if self._begun:  # what gathered while the loop was being set up is no news
                self._stop(Fault("backlog", f"Samples came {late * 1e3:.0f} ms late; catching up."))
            return
        if self.fault and self.fault.kind == "hand":
            return
        try:
            if self.control and not self.held:
                self.control.step(self.decoders.steering, *self._vetted(trigger))
        except HandError as error:
            self._stop(Fault("hand", str(error)))
            return
        self.latency = self._source.now() - newest
        if not self._begun:
            self._begun = True
            self._recorder.log("ready")
        self._resume()

    def _vetted(self, trigger: Prompt | None) -> tuple[Prompt | None, Array]:
        """Keep a trigger and evidence back while a fault may be starting, since that may have caused them."""
        waiting, self._waiting = self._waiting, None
        since, probabilities = self.clock(), self.decoders.probabilities
        if waiting:
            since, trigger = waiting.since, trigger or waiting.trigger
            probabilities = np.array([*waiting.probabilities, *probabilities])
        is_decoded = len(probabilities) > 0 or (trigger is not None and trigger.source == "detector")
        if is_decoded and self.clock() - since < _LONGEST_DOUBT and self.decoders.is_suspect:
            self._waiting = _Waiting(since, trigger, probabilities)
            return None, probabilities[:0]
        return trigger, probabilities

    def _follow_up(self, newest: float) -> None:
        """Do what can wait until the command has gone."""
        n_samples = self.clock.n_samples
        for sample, label in self._placer.place(n_samples, newest):
            if self.held or not (self.cues and self.cues.hear(label, sample)):
                self._journal.marker(label, sample)
        is_at_rest = self.control is None or (
            self.control.protocol.takes_action and not self.control.intent.is_choosing
        )
        if self.is_pausing and (
            self._settings.mode == "continuous" or (self.is_between_trials and (is_at_rest or self.fault))
        ):
            self.hold("Paused.")
        if self.cues:
            if self.held or (self.switch.kind == "cue" and not is_at_rest):
                self.cues.postpone(n_samples)
            self.cues.step(
                n_samples, self._n_in_transit(), may_begin=self.latency is not None and not self.is_pausing
            )
            if (
                self.control
                and self.control.protocol.takes_action
                and self.cues.current
                and self.cues.current.label in GRASPS
            ):
                self.control.ask_for(self.cues.current.label)
        if self.learning:
            self.learning.step(n_samples, self.is_between_trials)
        harmless = self.decoders.harmless_fault
        if harmless and harmless != self.harmless_fault:
            self._recorder.log("channel", fault=harmless.kind, channels=harmless.channels)
        self.harmless_fault = harmless
        self._journal.tick(newest, self.latency, self.stamps.n_lost)
        if self.control:
            self._journal.state(self.control.protocol.phase, self.control.gain)
        is_still = self.control is None or (
            self.control.protocol.phase == "rest" and not self.control.intent.is_choosing
        )
        if is_still and self._settings.n_trials and self.n_done >= self._settings.n_trials:
            self.finish("all trials are done")

    def _n_in_transit(self) -> int:
        return self._placer.n_in_transit(self._source.now()) if self.stream.speed == 1 else 0

    @property
    def n_wanted(self) -> int | None:
        return self._settings.n_trials

    @property
    def n_done(self) -> int:
        if self.cues:
            return self.outcomes["cued"]
        return self.outcomes.total() - self.outcomes["aborted"] - self.outcomes["rejected"]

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
        if fault.spoils_samples:
            self._interrupt_cue()
            if self.learning:
                self.learning.spoil()
        if self.fault is None or (self.fault.kind, self.fault.channels) != (fault.kind, fault.channels):
            self._journal.fault(fault)
            self.fault = fault

    def _halt(self) -> None:
        self._waiting = None
        if self.control:
            self.control.halt()

    def _interrupt_cue(self) -> None:
        if self.cues:
            self.cues.interrupt(self._recorder.n_samples)

    def _resume(self) -> None:
        if self.fault:
            self._recorder.log("resume")
            self.fault = None

    def _on_trial(self, trial: GraspTrial) -> None:
        self.outcomes[trial.outcome] += 1
        self._journal.trial(trial)
        start = round(trial.onset * self.stream.sfreq) - 1
        if not self.cues and trial.outcome != "aborted":
            self._last_trial = (
                trial.outcome,
                trial.grasp,
                start,
                start + round(trial.duration * self.stream.sfreq),
            )
        if self.learning and self.control and self.control.asked and trial.outcome in ("success", "failure"):
            self.learning.hear_grasp(self.control.asked, start)

    def _on_cue(self, cue: Cue) -> None:
        self.outcomes["cued" if cue.complete else "aborted"] += 1
        self._journal.cue(cue)
        if cue.complete:
            self.last_cue, self._last_trial = cue, ("cued", cue.label, cue.start, cue.stop)
        if self.learning:
            self.learning.hear_cue(cue)

    def _on_decision(self, decision: Decision) -> None:
        self.decisions.append(decision)
        self._journal.decision(decision, self.clock.n_samples - 1)
