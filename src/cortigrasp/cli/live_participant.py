"""A simulated participant in an amplifier's place, who follows the loop's cues and sees its feedback."""

import time
from collections.abc import Sequence

import numpy as np

from cortigrasp.realtime.hand import TICK_SECONDS
from cortigrasp.realtime.intent import Cue, class_names
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.stream import Packet, StreamDescription, is_marker
from cortigrasp.simulation.grasping import SFREQ
from cortigrasp.simulation.imagery import MOTOR_CAP, REACTION_SECONDS, Participant

_NOISE_SECONDS = 1800.0


class ParticipantSource:
    """Gives the EEG of one `person` on one `day`, at `speed` times real time or as fast as the loop goes.

    The channels in `dead` give zeros, so that an operator can practise.
    """

    has_markers = is_replay = False

    def __init__(
        self, person: int, day: int, classes: Sequence[str], speed: float, rng: np.random.Generator
    ) -> None:
        self._rng = rng
        self.participant = Participant(classes, MOTOR_CAP, _NOISE_SECONDS, SFREQ, 1.0, rng, person, day)
        ones, name = np.ones(len(MOTOR_CAP)), f"simulated participant {person}"
        self.description = StreamDescription(
            name, list(MOTOR_CAP), SFREQ, ones, ones > 0, speed, simulated=True
        )
        self.dead: set[str] = set()
        self._rate, self._tick = SFREQ * speed, round(TICK_SECONDS * SFREQ)
        self._n_sent, self._began = 0, 0.0
        self._cue: Cue | None = None

    def now(self) -> float:
        is_real_time = self.description.speed == 1
        return time.perf_counter() if is_real_time else self._began + (self._n_sent - 1) / self._rate

    def pull(self) -> Packet:
        self._began = self._began or time.perf_counter()
        start, stop = self._n_sent, self._n_sent + self._tick
        time.sleep(max(self._began + (stop - 1) / self._rate - time.perf_counter(), 0))
        if self.description.speed == 1:
            stop = max(stop, int((time.perf_counter() - self._began) * self._rate) + 1)
        self._n_sent = stop
        samples = self.participant.read(start, stop) * [name not in self.dead for name in MOTOR_CAP]
        return Packet(samples, self._began + np.arange(start, stop) / self._rate, [])

    def watch(self, loop: Loop) -> None:
        """Begin to imagine at a new cue, and at its end see whether the classifier agreed."""
        cue, before = loop.cues.current if loop.cues else None, self._cue
        if cue == before:
            return
        self._cue = cue
        for decoding in loop.decoders.all:
            if before and decoding.kind == "classifier" and decoding.is_settled:
                named = class_names(decoding.output_names)[int(decoding.latest.argmax())]
                self.participant.feel(is_marker(named, before.label))
        if cue and cue.label in self.participant.imagined:
            onset = self._n_sent / SFREQ + self._rng.uniform(*REACTION_SECONDS)
            self.participant.attempt(cue.label, onset, self._rng.uniform(0.8, 1.2))

    def close(self) -> None:
        """There is nothing to let go of."""
