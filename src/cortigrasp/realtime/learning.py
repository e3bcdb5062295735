"""Learning during a live run, from what the cues asked for and never from what the hand did.

The loop only keeps rows and swaps weights. A thread does the sums, with the `Learner` of offline runs.
"""

import copy
import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.chain.chain import Chain
from cortigrasp.chain.export import export
from cortigrasp.chain.streaming import scripted
from cortigrasp.data.grasps import GRASP_SECONDS, grasp_posture, is_rest
from cortigrasp.decoders.learner import Learner, Pace
from cortigrasp.decoders.memory import Kind, ReadOut
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.evaluation.detection import nearness
from cortigrasp.features.targets import MOTORS_TO_SYNERGIES, SYNERGY_NAMES
from cortigrasp.realtime.decoding import LONGEST_UNSEEN, Decoding
from cortigrasp.realtime.intent import Cue
from cortigrasp.realtime.stream import is_marker
from cortigrasp.storage import save

_KEPT_SECONDS = {"classifier": 20.0, "continuous": 20.0, "detector": 120.0}
_USUAL_WINDOW = (-0.5, 1.0)  # of a detector that does not say


class Tap(ReadOut):
    """A read-out that shows the rows of its last step."""

    rows: Tensor

    def __init__(self, n_columns: int, n_outputs: int, kind: Kind) -> None:
        super().__init__(n_columns, n_outputs, kind)
        self.keep("rows", torch.zeros(0, n_columns))

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        self.rows = x
        return self.corrected(x), state


class Lesson(NamedTuple):
    """The outputs from sample `first` to `last` are to be learnt from. `targets` takes those samples."""

    label: str
    first: int
    last: int
    targets: Callable[[Indices], Array]


class Update(NamedTuple):
    """One entry of the log. The errors are those on this trial, before it was learnt from.

    A classifier's `error` is 0 or 1. `error_of_start` is what the decoder would have had without learning.
    """

    decoder: str
    label: str
    at: int
    outcome: str  # "kept", "rolled back", "skipped" or "rejected"
    error: float | None = None
    error_of_start: float | None = None
    outputs: list[float] | None = None
    milliseconds: float | None = None


def standing(updates: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Return a log's updates, less those that a rejection has taken back."""
    rejected = {(own["decoder"], own["at"]) for own in updates if own["outcome"] == "rejected"}
    return [
        own for own in updates if own["outcome"] == "rejected" or (own["decoder"], own["at"]) not in rejected
    ]


def scored_trials(updates: Sequence[Mapping[str, Any]]) -> list[tuple[str, bool, bool]]:
    """Return each trial's cue, and whether the classifier was right, with learning and without."""
    return [
        (own["label"], not own["error"], not own["error_of_start"])
        for own in standing(updates)
        if own["outputs"]
    ]


class LearningDecoder:
    """A chain as the loop steps it, which is `step`, and its learner. The chain's file is never touched."""

    def __init__(self, chain: Chain) -> None:
        memory = chain.decoder.remembered()
        if chain.kind == "continuous" and sorted(chain.target_names) != sorted(SYNERGY_NAMES):
            raise CortigraspError(
                f"No cue says what {listing(chain.target_names)} should be, so --learn cannot learn that. "
                "Use a "
                "decoder of study=closed_loop, or record the targets and give the recording to start=RUN."
            )
        self.chain, self.kind = chain, chain.kind
        self._learner = Learner(
            chain.decoder, Pace.at(None if chain.kind == "classifier" else chain.output_sfreq)
        )
        self._before = self._learner
        tapped = copy.deepcopy(chain)
        tapped.decoder.memory.read_out, tapped.decoder.memory.has_learnt = (
            Tap(**memory.read_out.settings()),
            True,
        )
        tapped.decoder.memory.read_out.load_state_dict(memory.read_out.state_dict())
        self.step = scripted(tapped)
        self._tap = next(part for part in self.step.modules() if part.original_name == Tap.__name__)
        self._rows: deque[tuple[Indices, Tensor]] = deque()
        self._onsets: deque[float] = deque(maxlen=2)
        self._learnt_to = -1

    def keep(self, samples: Indices) -> None:
        """Note the rows of the last step, whose outputs stand at these samples."""
        self._rows.append((samples, self._tap.rows))
        while samples[-1] - self._rows[0][0][-1] > _KEPT_SECONDS[self.kind] * self.chain.sfreq:
            self._rows.popleft()

    def forget_rows(self) -> None:
        self._rows.clear()

    def lesson_of_cue(self, cue: Cue) -> Lesson | None:
        sfreq, recipe = self.chain.sfreq, self.chain.facts.recipe
        if self.kind == "classifier":
            classes = self.chain.decoder.classes_.tolist()
            is_cued = np.array([[is_marker(name, cue.label) for name in classes]], float)
            decision = cue.start + math.floor(recipe["decision"] * sfreq - 1 + 1e-6)
            first = decision - math.ceil(self.chain.clock.step) + 1
            return Lesson(cue.label, first, decision, lambda _: is_cued) if is_cued.sum() == 1 else None
        if self.kind == "continuous" or is_rest(cue.label):
            return None
        self._onsets.append(cue.start / sfreq)
        window, onsets = recipe.get("window", _USUAL_WINDOW), np.array(self._onsets)
        first, self._learnt_to = self._learnt_to + 1, cue.start + math.floor(window[1] * sfreq + 1e-6)
        return Lesson(
            cue.label, first, self._learnt_to, lambda at: nearness(at / sfreq, onsets, window)[:, None]
        )

    def lesson_of_grasp(self, grasp: str, onset: int) -> Lesson | None:
        if self.kind != "continuous":
            return None
        sfreq = self.chain.sfreq
        synergies = MOTORS_TO_SYNERGIES[:, [SYNERGY_NAMES.index(name) for name in self.chain.target_names]]
        last = onset + round(GRASP_SECONDS * sfreq) - 1
        return Lesson(grasp, onset, last, lambda at: grasp_posture(grasp, (at - onset) / sfreq) @ synergies)

    def material(self) -> list[tuple[Indices, Tensor]]:
        return list(self._rows)

    def learn(self, lesson: Lesson, material: list[tuple[Indices, Tensor]]) -> tuple[Update, Tensor]:
        """Return what came of a lesson, and the weights to use from now on. This is the thread's work."""
        began, update = time.perf_counter(), Update(self.kind, lesson.label, lesson.last, "skipped")
        samples = np.concatenate([np.zeros(0, int), *(own for own, _ in material)])
        chosen = np.flatnonzero((lesson.first <= samples) & (samples <= lesson.last))
        chosen = chosen[-1:] if self.kind == "classifier" else chosen
        self._before = self._learner.copy()
        if not len(chosen):
            return update, self._learner.weights
        rows = torch.cat([own for _, own in material])[chosen]
        targets = torch.from_numpy(lesson.targets(samples[chosen]))[:, None]
        outputs = torch.stack([self._learner.predict(rows, learnt) for learnt in (True, False)])
        errors = (outputs - targets).square().mean((1, 2, 3))
        if self.kind == "classifier":
            errors = (outputs.argmax(3) != targets.argmax(2)).flatten().double()
            update = update._replace(outputs=outputs[0].flatten().tolist())
        outcome = "kept" if self._learner.learn(rows, targets) else "rolled back"
        error, of_start, milliseconds = *errors.tolist(), round(1e3 * (time.perf_counter() - began), 1)
        update = update._replace(
            outcome=outcome, error=error, error_of_start=of_start, milliseconds=milliseconds
        )
        return update, self._learner.weights

    def unlearn(self, lesson: Lesson) -> tuple[Update, Tensor]:
        """Take back the last lesson."""
        self._learner = self._before.copy()
        return Update(self.kind, lesson.label, lesson.last, "rejected"), self._learner.weights

    def use(self, weights: Tensor) -> None:
        self._tap.weights = weights

    def save(self, file: Path, simulated: bool, marks: Sequence[str]) -> None:
        """Write the decoder as it is now, and its export beside it. It can learn no more."""
        self._learner.commit()
        facts = self.chain.facts
        recipe = facts.recipe | {"marks": [*facts.recipe.get("marks", []), *marks]}
        self.chain.facts = replace(facts, simulated=facts.simulated or simulated, recipe=recipe)
        save(self.chain, file)
        export(self.chain, file.with_suffix(".ts"))


class Learning:
    """Holds each lesson back until a fault that began in it would have shown, and then hands it over.

    With `waits`, the loop waits for each update, as it may for a replay that runs faster than real time.
    """

    def __init__(
        self, decoders: Sequence[LearningDecoder], sfreq: float, waits: bool, log: Callable[..., None]
    ) -> None:
        self.updates: list[Update] = []
        self._decoders, self._waits, self._log = decoders, waits, log
        self._grace = round(LONGEST_UNSEEN * sfreq)
        self._pool = ThreadPoolExecutor(1, "learning")
        self._waiting: list[tuple[LearningDecoder, Lesson]] = []
        self._working: deque[tuple[LearningDecoder, Future[tuple[Update, Tensor]]]] = deque()
        self._latest: dict[LearningDecoder, Lesson] = {}
        self._was_spoilt = False

    def observe(self, decodings: Sequence[Any], start: int, n_samples: int) -> None:
        """Keep the rows of a step that had no fault. After one, only those of settled filters count."""
        for decoder in self._decoders:
            decoding: Decoding = next(own for own in decodings if own.kind == decoder.kind)
            if len(decoding.new) and (decoding.is_settled or not self._was_spoilt):
                decoder.keep(start + decoding.new_rows(n_samples))

    def spoil(self) -> None:
        """Forget all that has not been learnt yet."""
        self._was_spoilt = True
        for decoder in self._decoders:
            decoder.forget_rows()

    def hear_cue(self, cue: Cue) -> None:
        if cue.complete:
            self._add([(decoder, decoder.lesson_of_cue(cue)) for decoder in self._decoders])
        else:
            self.spoil()

    def hear_grasp(self, grasp: str, onset: int) -> None:
        self._add([(decoder, decoder.lesson_of_grasp(grasp, onset)) for decoder in self._decoders])

    def reject_since(self, sample: int) -> None:
        """Learn nothing from the last trial, which began at this sample, or take back what was learnt."""
        for decoder, lesson in self._latest.items():
            if lesson.last < sample:
                continue
            if (decoder, lesson) in self._waiting:
                self._waiting.remove((decoder, lesson))
                self._record(Update(decoder.kind, lesson.label, lesson.last, "rejected"))
            else:
                self._working.append((decoder, self._pool.submit(decoder.unlearn, lesson)))
        self._latest = {}

    def step(self, n_samples: float, is_between_trials: bool) -> None:
        while self._waiting and n_samples > self._waiting[0][1].last + self._grace:
            decoder, lesson = self._waiting.pop(0)
            self._working.append((decoder, self._pool.submit(decoder.learn, lesson, decoder.material())))
        while is_between_trials and self._working and (self._waits or self._working[0][1].done()):
            decoder, work = self._working.popleft()
            update, weights = work.result()
            decoder.use(weights)
            self._record(update)

    def close(self, n_samples: int) -> None:
        """Learn what is complete. The run has ended, so no fault can show any more."""
        self._waiting = [own for own in self._waiting if own[1].last < n_samples]
        self._waits = True
        self.step(math.inf, is_between_trials=True)
        self._pool.shutdown()

    def _add(self, lessons: list[tuple[LearningDecoder, Lesson | None]]) -> None:
        own = {decoder: lesson for decoder, lesson in lessons if lesson}
        self._latest |= own
        self._waiting += own.items()

    def _record(self, update: Update) -> None:
        self.updates.append(update)
        self._log("learn", **update._asdict())
