"""The terminal during a live run: fingers, trial, latency and lost samples, and the keys."""

import time
from collections import Counter, deque
from contextlib import ExitStack
from typing import Self

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

from cortigrasp.cli.live._keys import keyboard
from cortigrasp.data import CLOSED, MOTORS
from cortigrasp.realtime import Fault, Loop

_REDRAW_SECONDS = 0.1
_BAR = 32
_GAIN_STEP = 1.1
_MOST_OUTPUTS = 6


class Display:
    """Drawn between ticks, not by a thread, which would hold up commands. A pipe gets the news lines only."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._latencies: deque[float] = deque(maxlen=500)
        self._drawn_at = 0.0
        self._fault: Fault | None = None
        self._outcomes: Counter[str] = Counter()

    def __enter__(self) -> Self:
        loop, description = self._loop, self._loop.description
        self._say(
            f"Reading {description.name!r}: {len(description.channel_names)} channels "
            f"at {description.sfreq:g} Hz"
            f"{', simulated' if description.simulated else ''}. Recording to {loop.path}."
        )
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
        elif key == "q":
            self._loop.finish("q was pressed")
        elif key in "+=-" and control:
            control.next_gain = control.next_gain * (1 / _GAIN_STEP if key == "-" else _GAIN_STEP)

    def _tell_news(self) -> None:
        loop = self._loop
        if loop.outcomes != self._outcomes:
            for outcome in loop.outcomes - self._outcomes:
                self._say(f"Trial {loop.outcomes.total()}: {outcome}.")
            self._outcomes = loop.outcomes.copy()
        if loop.fault != self._fault:
            self._fault = loop.fault
            self._say(f"Stopped at {loop.clock():.1f} s. {loop.fault.message}" if loop.fault else "Going on.")

    def _say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def _lines(self) -> list[str]:
        loop, control = self._loop, self._loop.control
        lines = [f"{'state':<16}{self._state()}"]
        if control:
            for motor, position in zip(MOTORS, control.hand.command, strict=True):
                lines.append(f"{motor:<16}{'#' * round(_BAR * position / CLOSED):.<{_BAR}} {position:3.0f}")
            counts = ", ".join(f"{n} {outcome}" for outcome, n in sorted(loop.outcomes.items()))
            lines.append(f"{'trials':<16}{counts or 'none yet'}{' (simulated)' if loop.simulated else ''}")
            if len(control.next_gain):
                lines.append(f"{'gain':<16}{' '.join(f'{gain:.2f}' for gain in control.next_gain)}")
        outputs = zip(loop.decoding.output_names[:_MOST_OUTPUTS], loop.outputs, strict=False)
        lines += [f"{name:<15} {value:.4g}" for name, value in outputs]
        if self._latencies:
            median, high = 1e3 * np.percentile(self._latencies, [50, 99])
            lines.append(f"{'latency':<16}{median:.1f} ms, 99% under {high:.1f} ms")
        lines.append(f"{'lost samples':<16}{loop.stamps.n_lost} in {loop.clock():.0f} s")
        return [*lines, "space: switch   + -: gain   q: quit"]

    def _state(self) -> str:
        loop = self._loop
        if not loop.clock.n_samples:
            return "waiting for the first sample"
        stopped = f"STOPPED ({loop.fault.kind})" if loop.fault else ""
        if loop.decoding.seconds_to_settle:
            return f"{stopped} filters settle in {loop.decoding.seconds_to_settle:.0f} s".strip()
        if stopped or loop.control is None:
            return stopped or "decoding"
        protocol = loop.control.protocol
        if protocol.mode == "continuous":
            return protocol.phase
        return f"{protocol.phase}, {'next: ' if protocol.phase == 'rest' else ''}{protocol.grasp} grasp"
