"""When to move, and how: from cues, a switch, a detector and a classifier to a decision."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.grasps import CUE_SECONDS, GRASPS, PAUSE_SECONDS, POSTURES, is_rest
from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.io.matching import match_channels
from cortigrasp.realtime.hand import ReadTime
from cortigrasp.realtime.stream import StreamDescription, is_marker, last_part

DEFAULT_SWITCH = "marker:switch"
_THRESHOLD = 0.5
_LEAD_IN_SECONDS = 15.0  # for the filters of the decoder that will be fitted
_CALM_SECONDS, _BREAK_SECONDS = 2.0, 20.0
_REPEATS_IN_BLOCK = 3
_LATEST_LEAD = 0.85  # of a cue
ACTIONS = (*GRASPS, *POSTURES)
_NO_ACTION = "none"


def parse_switch(rule: str) -> tuple[str, str]:
    """Return the kind of switch, and the marker, channel or file that it names."""
    kind, _, name = rule.partition(":")
    if rule not in ("key", "cue") and not (kind in ("marker", "rise", "fall", "decoder") and name):
        raise CortigraspError(
            f"--switch {rule} is none of marker:LABEL, rise:CHANNEL, fall:CHANNEL, decoder:FILE, cue and key."
        )
    return kind, name


def detector_file(rule: str) -> Path | None:
    """Return the FILE of the rule decoder:FILE, or None for any other rule."""
    kind, name = parse_switch(rule)
    return Path(name).expanduser() if kind == "decoder" else None


class Switch:
    """The marker, channel or key of a rule. `press` works with each; the loop itself runs a detector."""

    def __init__(self, rule: str, stream: StreamDescription) -> None:
        self.kind, self._name = parse_switch(rule)
        self.channel: int | None = None
        if self.kind in ("rise", "fall"):
            (self.channel,) = match_channels(
                [self._name], stream.channel_names, f"the stream {stream.name!r}"
            )
        self._was_on = True  # a switch that is on from the start has not been pressed
        self._pressed = False

    def press(self) -> None:
        self._pressed = True

    def is_its_marker(self, label: str) -> bool:
        return self.kind == "marker" and is_marker(label, self._name)

    def pressed(self, samples: Array) -> bool:
        """Whether the key was pressed, or the channel crossed 0.5, since the last call."""
        pressed, self._pressed = self._pressed, False
        if self.channel is not None:
            values = samples[:, self.channel]
            high = values[np.isfinite(values)] > _THRESHOLD
            on = np.concatenate(([self._was_on], high if self.kind == "rise" else ~high))
            self._was_on = bool(on[-1])
            pressed |= bool((on[1:] & ~on[:-1]).any())
        return pressed


@dataclass(frozen=True)
class CueSettings:
    """Cues last `seconds`. With `from_markers` another program gives them, by markers named for a class.

    Where cues are the switch, each that is not rest presses it `lead` seconds after its start. With
    `break_every`, a break follows so many cues.
    """

    classes: Sequence[str]
    seconds: float = CUE_SECONDS
    from_markers: bool = False
    lead: float = 0.0
    break_every: int = 0


class Cue(NamedTuple):
    """Samples start <= t < stop. It is not `complete` where a fault or the run's end cut it short."""

    label: str
    start: int
    stop: int
    complete: bool = True


class CueProtocol:
    """The classes come equally often, in random order and after pauses of random length.

    With `waits_for_screen`, a cue is only `proposed` until `shown` says when it was drawn.
    """

    def __init__(
        self,
        settings: CueSettings,
        sfreq: float,
        rng: np.random.Generator,
        on_cue: Callable[[Cue], None],
        n_cues: int | None = None,
    ) -> None:
        self.settings = settings
        self.current: Cue | None = None
        self._sfreq = sfreq
        self._rng = rng
        self._on_cue = on_cue
        self._upcoming: list[str] = []
        self._n_unplanned = n_cues or 0
        self._next_at = _LEAD_IN_SECONDS * sfreq
        self._pressed_by: Cue | None = None
        self.waits_for_screen = False
        self.proposed: str | None = None
        self.n_proposed = self._n_complete = self.break_until = 0

    def hear(self, label: str, sample: int) -> bool:
        """Take a marker for a cue if it is one, and say whether it was."""
        named = [name for name in self.settings.classes if is_marker(label, name)]
        if not (named and self.settings.from_markers):
            return False
        if self.current is not None:
            stop = min(self.current.stop, sample)
            self._end(self.current._replace(stop=stop, complete=stop > self.current.start))
        self._begin(max(named, key=len), sample)
        return True

    def step(self, n_samples: int, n_in_transit: int, may_begin: bool) -> None:
        """Move on to `n_samples`. A cue shown now falls `n_in_transit` samples after the newest."""
        if self.current is not None:
            if n_samples >= self.current.stop:
                self._end(self.current)
        elif may_begin and not (self.settings.from_markers or self.proposed) and n_samples >= self._next_at:
            if not self._upcoming:
                self._upcoming = self._next_block()
            self.proposed, self.n_proposed = self._upcoming.pop(), self.n_proposed + 1
            if not self.waits_for_screen:
                self.shown(n_samples - 1 + n_in_transit)

    def shown(self, sample: int) -> None:
        """Begin the proposed cue."""
        if self.proposed:
            self._begin(self.proposed, sample)
            self.proposed = None

    def postpone(self, n_samples: int) -> None:
        """Keep the next cue away for a moment from now."""
        self._next_at = max(self._next_at, n_samples + _CALM_SECONDS * self._sfreq)

    def repeat(self, label: str) -> None:
        """Let a class come once more, so that the classes stay balanced."""
        self._upcoming.insert(int(self._rng.integers(len(self._upcoming) + 1)), label)

    def is_due(self, n_samples: int) -> bool:
        """Say whether the cue presses the switch now, which it does once."""
        cue, lead = self.current, min(self.settings.lead, _LATEST_LEAD * self.settings.seconds)
        if (
            cue is None
            or cue == self._pressed_by
            or is_rest(cue.label)
            or n_samples < cue.start + lead * self._sfreq
        ):
            return False
        self._pressed_by = cue
        return True

    def interrupt(self, n_samples: int) -> None:
        """Cut the cue short. Its class comes again."""
        if self.proposed:
            self.repeat(self.proposed)
            self.proposed = None
        cue = self.current
        if cue is not None:
            self.repeat(cue.label)
            self._end(cue._replace(start=min(cue.start, n_samples), stop=n_samples, complete=False))

    def _next_block(self) -> list[str]:
        """The last block is cut to the cues that are left before it is shuffled, so it is balanced too."""
        block = [*self.settings.classes] * _REPEATS_IN_BLOCK
        if self._n_unplanned > 0:
            block = block[: self._n_unplanned]
            self._n_unplanned -= len(block)
        return self._rng.permutation(block).tolist()

    def _begin(self, label: str, start: int) -> None:
        self.current = Cue(label, start, start + round(self.settings.seconds * self._sfreq))

    def _end(self, cue: Cue) -> None:
        self.current = None
        self._next_at = cue.stop + self._rng.uniform(*PAUSE_SECONDS) * self._sfreq
        self._n_complete += cue.complete
        if cue.complete and self.settings.break_every and not self._n_complete % self.settings.break_every:
            self.break_until = round(self._next_at + _BREAK_SECONDS * self._sfreq)
            self._next_at = self.break_until + _CALM_SECONDS * self._sfreq
        self._on_cue(cue)


class Prompt(NamedTuple):
    """A press of the switch, or a detected onset with its probability."""

    source: Literal["switch", "detector"]
    probability: float | None = None


class Decision(NamedTuple):
    """What was decided, and why. `action` is None where the classifier stayed unsure, or a fault came.

    `seconds` passed since the trigger. `evidence` is each class's at that moment.
    """

    trigger: str
    outcome: Literal["acted", "unsure", "aborted"]
    action: str | None
    chosen_class: str | None
    seconds: float
    onset_probability: float | None
    evidence: dict[str, float]


@dataclass(frozen=True)
class ChoiceSettings:
    """How a classifier's outputs, `output_sfreq` a second, become actions.

    Evidence is each class's probability, averaged with a `memory` in seconds and starting from an even
    share. A class in `actions` is chosen once its evidence reaches `threshold`. That must happen within
    `patience` seconds of a trigger, unless the classifier is `always_on` and needs none.
    """

    classes: Sequence[str]
    actions: Mapping[str, str]
    output_sfreq: float
    threshold: float = 0.7
    memory: float = 1.0
    patience: float = 4.0
    always_on: bool = False


def class_names(output_names: Sequence[str]) -> list[str]:
    """Return a classifier's classes. A run calls the probability of each p(CLASS)."""
    return [re.sub(r"^p\((.*)\)$", r"\1", name) for name in output_names]


def class_actions(rules: Sequence[str], classes: Sequence[str]) -> dict[str, str]:
    """Return the action of each class that has one: by the rules CLASS:ACTION, or else by its own name.

    Examples
    --------
    >>> class_actions(["T1:open"], ["T0", "T1", "Cue/close"])
    {'Cue/close': 'close', 'T1': 'open'}
    """
    actions = {name: last_part(name) for name in classes if last_part(name) in ACTIONS}
    for rule in rules:
        given, _, action = rule.rpartition(":")
        if not given or action not in (*ACTIONS, _NO_ACTION):
            raise CortigraspError(
                f"--action {rule} is not CLASS:ACTION. The actions are {listing([*ACTIONS, _NO_ACTION])}."
            )
        matches = [given] if given in classes else [name for name in classes if is_marker(name, given)]
        if len(matches) != 1:
            raise CortigraspError(
                f"--action names the class {given!r}.{suggest(given, classes)} "
                f"The classifier's classes are {listing(classes)}."
            )
        actions[matches[0]] = action
    return {name: action for name, action in actions.items() if action != _NO_ACTION}


class Intent:
    """Turns triggers and class probabilities into actions. With no classifier, a trigger is enough.

    It is stepped only with fresh outputs of settled filters. Anything else must `interrupt` it.
    """

    evidence: Array
    _last_chosen: str | None

    def __init__(
        self, choice: ChoiceSettings | None, clock: ReadTime, on_decision: Callable[[Decision], None]
    ) -> None:
        self.choice = choice
        self._clock = clock
        self._on_decision = on_decision
        self._trigger: Prompt | None = None
        self._triggered_at = 0.0
        self._forget()

    @property
    def is_choosing(self) -> bool:
        """Whether a trigger has come, and evidence is being gathered."""
        return self._trigger is not None

    def step(self, trigger: Prompt | None, probabilities: Array, next_grasp: str) -> str | None:
        """Return the action to take now, if any. `probabilities` is (new outputs, classes)."""
        choice = self.choice
        if choice is None:
            if trigger is None:
                return None
            if trigger.source == "detector":
                self._on_decision(
                    Decision("detector", "acted", next_grasp, None, 0.0, trigger.probability, {})
                )
            return next_grasp
        if trigger is not None and not choice.always_on:
            self._trigger, self._triggered_at = trigger, self._clock()
        if not (choice.always_on or self.is_choosing):
            return None
        chosen = self._gather(choice, probabilities)
        if chosen is not None:
            self._conclude("acted", chosen)
            return choice.actions[chosen]
        if self.is_choosing and self._clock() - self._triggered_at >= choice.patience:
            self._conclude("unsure")
        return None

    def interrupt(self) -> None:
        """Drop the trigger and all evidence."""
        if self.is_choosing:
            self._conclude("aborted")
        elif self.choice is not None:
            self._forget()

    def _gather(self, choice: ChoiceSettings, probabilities: Array) -> str | None:
        weight = 1 - math.exp(-1 / (choice.output_sfreq * choice.memory))
        for row in probabilities:
            self.evidence = self.evidence + weight * (row - self.evidence)
            best = int(self.evidence.argmax())
            name = choice.classes[best]
            if name != self._last_chosen:
                self._last_chosen = None
            is_new = self._last_chosen is None
            if is_new and name in choice.actions and self.evidence[best] >= choice.threshold:
                return name
        return None

    def _conclude(self, outcome: Literal["acted", "unsure", "aborted"], chosen: str | None = None) -> None:
        assert self.choice is not None
        evidence = dict(zip(self.choice.classes, self.evidence.tolist(), strict=True))
        action = None if chosen is None else self.choice.actions[chosen]
        trigger = self._trigger
        if trigger is None:
            decision = Decision("classifier", outcome, action, chosen, 0.0, None, evidence)
            # One sustained thought is one decision: another class must lead before this one counts again.
            self._last_chosen = chosen
        else:
            seconds = self._clock() - self._triggered_at
            decision = Decision(
                trigger.source, outcome, action, chosen, seconds, trigger.probability, evidence
            )
            self._forget()
        self._on_decision(decision)

    def _forget(self) -> None:
        n_classes = 0 if self.choice is None else len(self.choice.classes)
        self.evidence = np.ones(n_classes) / max(n_classes, 1)
        self._last_chosen = None
        self._trigger = None
