"""The terminal during a live run: fingers, trial, latency and lost samples, and the keys."""

import os
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

from cortigrasp.data.grasps import CLOSED, MOTORS
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.realtime.guard import Fault
from cortigrasp.realtime.loop import Loop

_REDRAW_SECONDS = 0.1
_BAR = 32
_MOST_OUTPUTS = 6


@contextmanager
def keyboard() -> Iterator[Callable[[], str]]:
    """Yield a function that returns the keys pressed since its last call; none where there is no terminal."""
    if not sys.stdin.isatty():
        yield lambda: ""
    elif sys.platform == "win32":
        import msvcrt

        yield lambda: msvcrt.getwch() if msvcrt.kbhit() else ""
    else:
        import select
        import termios
        import tty

        terminal = sys.stdin.fileno()
        before = termios.tcgetattr(terminal)
        tty.setcbreak(terminal)

        def pressed() -> str:
            is_waiting = select.select([terminal], [], [], 0)[0]
            return os.read(terminal, 64).decode("latin-1") if is_waiting else ""

        try:
            yield pressed
        finally:
            with suppress(termios.error):  # the terminal may have been closed
                termios.tcsetattr(terminal, termios.TCSAFLUSH, before)


class Display:
    """Drawn between ticks, not by a thread, which would hold up commands. A pipe gets the news lines only."""

    def __init__(self, loop: Loop, verdicts: Sequence[tuple[str, str]] = ()) -> None:
        self._verdicts = verdicts
        self._loop = loop
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._latencies: deque[float] = deque(maxlen=500)
        self._drawn_at = 0.0
        self._fault: Fault | None = None
        self._outcomes: Counter[str] = Counter()
        self._told: set[tuple[str, ...]] = set()
        self._n_decisions = 0
        self._cue: str | None = None
        self._held: str | None = None

    def __enter__(self) -> Self:
        loop, stream = self._loop, self._loop.stream
        label = ", simulated" if stream.simulated else ""
        self._say(
            f"Reading {stream.name!r}: {len(stream.channel_names)} channels at {stream.sfreq:g} Hz{label}. "
            f"Recording to {loop.path}."
        )
        read = set(loop.decoders.picks.tolist())
        others = [name for index, name in enumerate(stream.channel_names) if index not in read]
        if others:
            self._say(f"Recorded, and neither checked nor decoded: {listing(others)}.")
        with ExitStack() as stack:
            self._keys = stack.enter_context(keyboard())
            if self._console.is_terminal:
                stack.enter_context(self._live)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def update(self) -> None:
        for key in self._keys():
            self._obey(key)
        self._tell_news()
        if self._loop.latency is not None:
            self._latencies.append(self._loop.latency)
        if self._console.is_terminal and time.monotonic() - self._drawn_at >= _REDRAW_SECONDS:
            self._drawn_at = time.monotonic()
            self._live.update(Text("\n".join(self._lines())), refresh=True)

    def _obey(self, key: str) -> None:
        control = self._loop.control
        if key == " ":
            self._loop.switch.press()
        elif key == "p":
            self._loop.go() if self._loop.held or self._loop.is_pausing else self._loop.pause()
        elif key == "s":
            self._loop.hold("Stopped by the operator.")
        elif key == "q":
            self._loop.finish("q was pressed")
        elif key == "x" and self._loop.fault and self._loop.fault.channels:
            self._go_on_without(self._loop.fault.channels)
        elif key in "+=-" and control:
            control.change_gain(is_up=key != "-")

    def _go_on_without(self, channels: tuple[str, ...]) -> None:
        try:
            self._loop.go_on_without(channels)
        except CortigraspError as error:
            self._say(str(error))
        else:
            self._say(f"Going on without {listing(channels)}, once the filters have settled.")

    def _tell_news(self) -> None:
        loop = self._loop
        cue = loop.cues.current.label if loop.cues and loop.cues.current else None
        if cue != self._cue:
            self._cue = cue
            self._drawn_at = 0.0  # the participant must see it now
            if cue and not self._console.is_terminal:
                self._say(f"Cue: {cue}")
        for decision in loop.decisions[self._n_decisions :]:
            self._n_decisions += 1
            self._say(f"Decision at {loop.clock():.1f} s: {decision.action or decision.outcome}.")
        if loop.outcomes != self._outcomes:
            for outcome in loop.outcomes - self._outcomes:
                if loop.cues and outcome != "cued":  # a cue and its grasp are one trial
                    self._say(f"At {loop.clock():.1f} s: {outcome}.")
                else:
                    self._say(f"Trial {loop.n_done if loop.cues else loop.outcomes.total()}: {outcome}.")
            self._outcomes = loop.outcomes.copy()
        if loop.held != self._held:
            self._held = loop.held
            self._say(loop.held or "Started.")
        if loop.fault != self._fault:
            self._fault = loop.fault
            self._say(f"Stopped at {loop.clock():.1f} s. {loop.fault.message}" if loop.fault else "Going on.")
        if loop.harmless_fault and loop.harmless_fault.channels not in self._told:
            self._told.add(loop.harmless_fault.channels)
            self._say(f"{loop.harmless_fault.message} No decoder uses that, so the run goes on.")

    def _say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def _lines(self) -> list[str]:
        loop = self._loop
        rows = [("state", self._state()), *self._verdicts]
        rows += [
            ("channels", fault.message)
            for fault in (loop.fault, loop.harmless_fault)
            if fault and fault.channels
        ]
        if loop.cues:
            # Only the cue changes on the screen: numbers that flicker would draw the eyes.
            rows.append(("cue", f">>>  {self._cue.upper()}  <<<" if self._cue else "+"))
        if loop.control or not loop.cues:
            rows += self._hand_rows() + self._signal_rows()
        keys = (
            "space: switch   + -: gain   " if loop.control else ""
        ) + "p: pause or start   s: stop   q: quit"
        if loop.fault and loop.fault.channels:
            keys += "   x: go on without them"
        return [*(f"{name:<15} {text}" for name, text in rows), keys]

    def _hand_rows(self) -> list[tuple[str, str]]:
        loop, control = self._loop, self._loop.control
        if control is None:
            return []
        rows = []
        for motor, position in zip(MOTORS, control.hand.command, strict=True):
            rows.append((motor, f"{_bar(position / CLOSED)} {position:3.0f}"))
        counts = ", ".join(f"{n} {outcome}" for outcome, n in sorted(loop.outcomes.items())) or "none yet"
        rows.append(
            ("trials", f"{counts} (simulated)" if loop.simulated or loop.has_simulated_hand else counts)
        )
        if len(control.next_gain):
            rows.append(("gain", " ".join(f"{gain:.2f}" for gain in control.next_gain)))
        if control.intent.choice is not None:
            for name, evidence in zip(control.intent.choice.classes, control.intent.evidence, strict=True):
                rows.append((name, f"{_bar(evidence)} {evidence:.2f}"))
        return rows

    def _signal_rows(self) -> list[tuple[str, str]]:
        loop, rows = self._loop, []
        for decoding in loop.decoders.all:
            for name, value in zip(decoding.output_names[:_MOST_OUTPUTS], decoding.latest, strict=False):
                rows.append((name, f"{value:.4g}"))
        if self._latencies:
            median, high = 1e3 * np.percentile(self._latencies, [50, 99])
            rows.append(("latency", f"{median:.1f} ms, 99% under {high:.1f} ms"))
        return [*rows, ("lost samples", f"{loop.stamps.n_lost} in {loop.clock():.0f} s")]

    def _state(self) -> str:
        loop, control = self._loop, self._loop.control
        if not loop.clock.n_samples:
            return "waiting for the first sample"
        if loop.held:
            return loop.held
        stopped = f"STOPPED ({loop.fault.kind})" if loop.fault else ""
        if loop.decoders.seconds_to_settle:
            return f"{stopped} filters settle in {loop.decoders.seconds_to_settle:.0f} s".strip()
        if stopped or control is None:
            return stopped or "recording"
        protocol = control.protocol
        if control.intent.is_choosing:
            return "gathering evidence"
        if protocol.mode == "continuous":
            return protocol.phase
        if protocol.phase in ("move", "control", "hold", "release"):
            return f"{protocol.phase}, {protocol.grasp} grasp"
        if control.intent.choice is not None:
            return protocol.phase
        return f"{protocol.phase}, next: {protocol.next_grasp} grasp"


def _bar(share: float) -> str:
    return ("#" * round(_BAR * share)).ljust(_BAR, ".")
