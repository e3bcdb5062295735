"""What starts a trial: a marker, a channel, a key or a detected onset."""

from pathlib import Path

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.chain._matching import match_channels
from cortigrasp.errors import CortigraspError
from cortigrasp.realtime.streams._stream import StreamDescription, is_marker

DEFAULT_SWITCH = "marker:switch"
_THRESHOLD = 0.5


def parse_switch(rule: str) -> tuple[str, str]:
    """Return the kind of switch, and the marker, channel or file that it names."""
    kind, _, name = rule.partition(":")
    if rule != "key" and not (kind in ("marker", "rise", "fall", "decoder") and name):
        raise CortigraspError(
            f"--switch {rule} is none of marker:LABEL, rise:CHANNEL, fall:CHANNEL, decoder:FILE and key."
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
