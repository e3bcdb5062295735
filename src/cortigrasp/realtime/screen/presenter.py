"""One run on the pages: what they show of the loop, and what the operator's buttons do to it."""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import binom

from cortigrasp._typing import Array
from cortigrasp.data.grasps import GRASPS
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation.significance import guessing_level
from cortigrasp.features.scalp import scalp_positions
from cortigrasp.realtime.intent import Cue, class_names
from cortigrasp.realtime.learning import scored_trials, standing
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.screen.link import Screen
from cortigrasp.realtime.screen.scope import trace_step
from cortigrasp.realtime.stream import is_marker
from cortigrasp.stages.channel_faults import FAULTS

_FRAME_SECONDS = 0.05
_LONGEST_DRAWING = 1.0  # seconds from proposing a cue to hearing that it was drawn
_OUTCOME_SECONDS = 1.5
_MOST_NEWS, _MOST_OUTPUTS = 6, 8
_START_MOVES = " At Start the hand moves by itself, and may close."
_UNSEEN = "The participant's page is hidden or closed."
_UNWATCHED = "The operator's page is hidden or lost, and a real hand is in use."


class Presenter:
    """`update` follows every tick. It never waits."""

    def __init__(self, screen: Screen, loop: Loop, verdicts: Sequence[tuple[str, str]], source: Any) -> None:
        self._screen, self._loop, self._verdicts = screen, loop, list(verdicts)
        self._dead: set[str] | None = getattr(source, "dead", None)  # of the simulated participant
        self._picks = np.unique(loop.decoders.picks)
        self._names = [loop.stream.channel_names[pick] for pick in self._picks]
        volts = loop.stream.volts[self._picks]
        self._to_microvolts = np.where(volts > 0, 1e6 * volts, 1.0)
        self._samples: list[Array] = []
        self._latencies: deque[float] = deque(maxlen=250)
        self._news: deque[str] = deque(maxlen=_MOST_NEWS)
        self._sent_at = self._proposed_at = 0.0
        self._n_proposed = self._n_decisions = self._n_grasps = self._n_outcomes = 0
        self._outcome: tuple[str, float] = "", 0.0
        self._cue: Cue | None = None
        self._fault: Any = None
        self._hits: dict[int, tuple[str, bool]] = {}  # by the cue's start, where nothing is learnt
        self._score: tuple[Any, dict[str, Any] | None] = None, None
        self._has_begun = False
        self._gives_cues = bool(loop.cues and not loop.cues.settings.from_markers)
        self._classifier = next((own for own in loop.decoders.all if own.kind == "classifier"), None)
        if loop.cues:
            loop.cues.waits_for_screen = True
        loop.on_samples = self._samples.append
        if self._gives_cues or loop.control:
            loop.hold("Check the signal, and then press Start.")
        sfreq = loop.stream.sfreq
        setup = {
            "channels": self._names,
            "places": _places(self._names),
            "sfreq": sfreq,
            "rate": sfreq / trace_step(sfreq),
        }
        screen.send(setup=setup)

    def update(self) -> None:
        loop, now = self._loop, time.monotonic()
        for command in self._screen.commands():
            try:
                self._obey(command)
            except CortigraspError as error:
                self._tell(str(error))
        is_new = bool(loop.cues and loop.cues.n_proposed != self._n_proposed)
        if loop.cues and is_new:
            self._n_proposed, self._proposed_at = loop.cues.n_proposed, now
        is_undrawn = loop.cues and loop.cues.proposed and now - self._proposed_at > _LONGEST_DRAWING
        if not loop.held and (reason := self._obstacle() or (is_undrawn and _UNSEEN)):
            loop.hold(reason)
        if loop.latency is not None and loop.stream.speed == 1:
            self._latencies.append(loop.latency)
        if self._follow(now) or is_new or now - self._sent_at >= _FRAME_SECONDS:
            self._sent_at = now
            parts: dict[str, Any] = {
                "participant": self._for_participant(now),
                "operator": self._for_operator(),
            }
            if self._samples:
                parts["samples"] = np.concatenate(self._samples)[:, self._picks] * self._to_microvolts
                self._samples.clear()
            self._screen.send(**parts)

    def close(self) -> None:
        ended = self._for_operator() | {"state": f"Ended: {self._loop.end}.", "can": []}
        self._screen.send(participant={"status": "wait" if self._screen.step else "done"}, operator=ended)

    def _obstacle(self) -> str | None:
        """Return why no trial may run now."""
        loop = self._loop
        if loop.control and not loop.has_simulated_hand and not self._screen.is_seen("operator"):
            return _UNWATCHED
        is_seen = self._screen.is_seen("participant")
        self._has_begun |= is_seen and not loop.held
        # With no cues to give, a lab may do without that page from the start.
        return _UNSEEN if not is_seen and (self._gives_cues or (self._has_begun and loop.control)) else None

    def _obey(self, command: dict[str, Any]) -> None:
        loop, value = self._loop, command.get("value")
        match command["do"]:
            case "stop":
                loop.hold("Stopped by the operator.")
            case "start" if reason := self._obstacle():
                self._tell(f"It cannot start. {reason}")
            case "start":
                loop.go()
            case "pause":
                loop.pause()
            case "end":
                loop.finish("the operator ended it")
            case "switch" if not loop.held:
                loop.switch.press()
            case "gain" if loop.control:
                loop.control.change_gain(is_up=value == "up")
            case "reject":
                last = loop.last_cue
                loop.reject_last_trial()
                self._hits.pop(last.start if last else -1, None)
                self._tell("The last trial was rejected.")
            case "without" if loop.fault and (channels := loop.fault.channels):
                loop.go_on_without(channels)
                self._tell(f"Going on without {listing(channels)}, once the filters have settled.")
            case "unplug" if self._dead is not None and value in self._names:
                self._dead ^= {str(value)}
            case "drawn" if command["cue"] == self._n_proposed:
                loop.cue_was_drawn(time.monotonic() - max(command["at"], self._proposed_at))

    def _tell(self, text: str) -> None:
        self._news.appendleft(f"{self._loop.clock():.0f} s: {text}")

    def _follow(self, now: float) -> bool:
        """Note what has happened since the last tick, and say whether the pages must show it at once."""
        loop, before, outcome = self._loop, self._cue, ""
        self._cue = loop.cues.current if loop.cues else None
        if before and before == loop.last_cue and before != self._cue and self._classifier:
            classes = class_names(self._classifier.output_names)
            if self._classifier.is_settled and any(is_marker(name, before.label) for name in classes):
                named = classes[int(self._classifier.latest.argmax())]
                self._hits[before.start] = before.label, is_marker(named, before.label)
        for decision in loop.decisions[self._n_decisions :]:
            self._n_decisions += 1
            cue = self._cue or loop.last_cue
            if decision.outcome == "unsure":
                outcome = "unsure"
            elif cue and decision.chosen_class:
                outcome = "right" if is_marker(decision.chosen_class, cue.label) else "wrong"
        grasps = loop.outcomes["success"], loop.outcomes["failure"]
        if sum(grasps) > self._n_grasps:
            outcome = "right" if loop.control and loop.control.protocol.phase == "hold" else "wrong"
        self._n_grasps = sum(grasps)
        if outcome:
            self._outcome, self._n_outcomes = (outcome, now), self._n_outcomes + 1
        if loop.fault != self._fault:
            self._fault = loop.fault
            self._tell(loop.fault.message if loop.fault else "The signal is sound again.")
        return bool(outcome) or before != self._cue

    def _for_participant(self, now: float) -> dict[str, Any]:
        """Nothing here tells of the signals, or of who the participant is."""
        loop, cues, control = self._loop, self._loop.cues, self._loop.control
        shown: dict[str, Any] = {
            "status": "",
            "simulated": loop.simulated,
            "classes": list(cues.settings.classes if cues else GRASPS),
        }
        break_left = (cues.break_until - loop.clock.n_samples) / loop.stream.sfreq if cues else 0
        if loop.held or loop.fault:
            shown["status"] = "paused" if loop.n_done or self._has_begun else "wait"
        elif break_left > 0 and (control is None or control.protocol.takes_action) and loop.is_between_trials:
            shown |= {"status": "break", "seconds": math.ceil(break_left)}
        elif cues:
            shown["cue"] = cues.proposed or (self._cue.label if self._cue else None)
            shown["to_stamp"] = self._n_proposed if cues.proposed else None
        elif control and control.intent.choice is None and control.protocol.mode != "continuous":
            shown["cue"] = control.protocol.next_grasp if control.protocol.phase == "rest" else None
        if control:
            shown["hand"] = control.hand.command.tolist()
            shown["evidence"] = self._evidence()
        # While a cue stands, the outcome colours the ring. Its words come when the cue has gone.
        if self._cue and self._outcome[1] > self._proposed_at and self._gives_cues:
            self._outcome = self._outcome[0], now
        if now - self._outcome[1] < _OUTCOME_SECONDS:
            shown |= {"outcome": self._outcome[0], "n_outcomes": self._n_outcomes}
        return shown

    def _evidence(self) -> float:
        """Return how much of the way to a decision the leading class has come."""
        intent = self._loop.control.intent if self._loop.control else None
        if intent is None or intent.choice is None:
            return 0.0
        choice, even = intent.choice, 1 / len(intent.choice.classes)
        leading = max(
            own for name, own in zip(choice.classes, intent.evidence, strict=True) if name in choice.actions
        )
        return float(np.clip((leading - even) / (choice.threshold - even), 0, 1))

    def _for_operator(self) -> dict[str, Any]:
        loop, control = self._loop, self._loop.control
        faults = dict.fromkeys(self._names, "")
        for decoding in loop.decoders.all:
            for place in np.flatnonzero(decoding.channels.codes | decoding.left_out):
                faults[decoding.names[place]] = (
                    "left out" if decoding.left_out[place] else FAULTS[decoding.channels.codes[place]]
                )
        outputs = [
            (name, value if math.isfinite(value) else None, own.kind != "continuous")
            for own in loop.decoders.all
            for name, value in zip(own.output_names, own.latest.tolist(), strict=True)
        ]
        can = {
            "start": loop.held or loop.is_pausing,
            "pause": not (loop.held or loop.is_pausing),
            "switch": control and not loop.held and loop.switch.kind != "cue",
            "gain": control and len(control.next_gain),
            "reject": loop.can_reject,
            "without": loop.fault
            and loop.fault.channels
            and loop.decoders.can_do_without(loop.fault.channels),
            "unplug": self._dead is not None,
            "end": True,
        }
        latencies = sorted(self._latencies)
        return {
            "step": self._screen.step or loop.stream.name,
            "notes": self._screen.notes,
            "state": self._state(),
            "is_stopped": bool(loop.held or loop.fault),
            "fault": loop.fault.message if loop.fault else None,
            "simulated": [
                name
                for name, own in (("participant", loop.simulated), ("hand", loop.has_simulated_hand))
                if own
            ],
            "trials": [loop.n_done, loop.n_wanted],
            "sees_participant": self._screen.is_seen("participant"),
            "verdicts": self._verdicts,
            "outputs": outputs[:_MOST_OUTPUTS],
            "score": self._scored(),
            "faults": list(faults.values()),
            "hand": control.hand.command.tolist() if control else None,
            "gain": control.next_gain.tolist() if control else [],
            "latency": [1e3 * latencies[len(latencies) // 2], 1e3 * latencies[-1]] if latencies else None,
            "lost": loop.stamps.n_lost,
            "news": list(self._news),
            "can": [name for name, own in can.items() if own],
        }

    def _state(self) -> str:
        loop = self._loop
        if loop.held or loop.is_pausing:
            return (
                loop.held + (_START_MOVES if loop.control else "")
                if loop.held
                else "Pausing after this trial."
            )
        if loop.fault:
            return "Stopped by a fault."
        if loop.decoders.seconds_to_settle:
            return f"The filters settle in {loop.decoders.seconds_to_settle:.0f} s."
        if self._cue:
            return f"Cue: {self._cue.label}"
        return f"The hand: {loop.control.protocol.phase}" if loop.control else "Recording"

    def _scored(self) -> dict[str, Any] | None:
        """Return the running score, which is worked out only when a trial has changed it."""
        loop = self._loop
        updates = loop.learning.updates if loop.learning else []
        key = len(updates), len(self._hits), loop.outcomes["success"], loop.outcomes["failure"]
        if key != self._score[0]:
            entries = standing([own._asdict() for own in updates])
            learnt = scored_trials(entries)
            trials = [own[:2] for own in learnt] if loop.learning else list(self._hits.values())
            score: dict[str, Any] = {"right": key[2], "of": key[2] + key[3], "chance": None}
            if self._classifier and trials:
                chance = guessing_level([label for label, _ in trials], len(self._classifier.output_names))
                score = {
                    "right": sum(is_right for _, is_right in trials),
                    "of": len(trials),
                    "chance": chance,
                }
                score["p"] = float(binom.sf(score["right"] - 1, len(trials), chance))
            if loop.learning:
                score["unlearnt"] = sum(own[2] for own in learnt) if learnt else None
                score["updates"] = [
                    sum(own["outcome"] == name for own in entries) for name in ("kept", "rolled back")
                ]
            self._score = key, score
        return self._score[1]


def _places(names: list[str]) -> list[list[float]] | None:
    """Return where each electrode lies on a head of radius one, seen from above, if all are known."""
    known = scalp_positions([*names, "T7", "T8", "Fpz", "Oz"])
    if not set(names) <= set(known):
        return None
    centre = np.mean([known[name] for name in ("T7", "T8", "Fpz", "Oz")], axis=0)
    x, y, z = np.transpose([known[name] - centre for name in names])
    radius = 0.85 * np.arctan2(np.hypot(x, y), z) / (np.pi / 2) / np.maximum(np.hypot(x, y), 1e-9)
    return [[float(a), float(b)] for a, b in zip(radius * x, radius * y, strict=True)]
