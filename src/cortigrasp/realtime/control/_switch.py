"""What starts a trial: a marker, a channel or a key."""

import numpy as np
from numpy.typing import NDArray

from cortigrasp.chain import match_channels
from cortigrasp.errors import CortigraspError
from cortigrasp.realtime.streams._stream import StreamDescription

DEFAULT_SWITCH = "marker:switch"
_THRESHOLD = 0.5


def is_marker(label: str, name: str) -> bool:
    """Files put a marker's type before its name, as in `Comment/switch`."""
    return label == name or label.endswith(f"/{name}")


class Switch:
    """One of marker:LABEL, rise:CHANNEL, fall:CHANNEL and key. `press` works with each."""

    def __init__(self, rule: str, description: StreamDescription) -> None:
        self._kind, _, self._name = rule.partition(":")
        if rule != "key" and not (self._kind in ("marker", "rise", "fall") and self._name):
            raise CortigraspError(
                f"--switch {rule} is none of marker:LABEL, rise:CHANNEL, fall:CHANNEL and key."
            )
        self.channel: int | None = None
        if self._kind in ("rise", "fall"):
            (self.channel,) = match_channels(
                [self._name], description.channel_names, f"the stream {description.name!r}"
            )
        self._was_on = True  # a switch that is on from the start has not been pressed
        self._pressed = False

    def press(self) -> None:
        self._pressed = True

    def marked(self, labels: list[str]) -> bool:
        return self._kind == "marker" and any(is_marker(label, self._name) for label in labels)

    def pressed(self, samples: NDArray[np.float64]) -> bool:
        """Whether the key was pressed, or the channel crossed 0.5, since the last call."""
        pressed, self._pressed = self._pressed, False
        if self.channel is not None:
            values = samples[:, self.channel]
            high = values[np.isfinite(values)] > _THRESHOLD
            on = np.concatenate(([self._was_on], high if self._kind == "rise" else ~high))
            self._was_on = bool(on[-1])
            pressed |= bool((on[1:] & ~on[:-1]).any())
        return pressed
