"""The decoders of one run: at most one that steers, one classifier and one detector."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.realtime.control._decoding import Decoding, Monitoring, StreamDecoder
from cortigrasp.realtime.streams._guard import Fault, Limits
from cortigrasp.realtime.streams._stream import StreamDescription

# Takes (outputs, names) and each output's time stamp.
Publish = Callable[[Array, Array], None]

_DETECTOR_OUTPUTS = ["rest", "onset", "detected"]
_ONSET, _DETECTED = 1, 2
_NO_OUTPUTS = np.empty((0, 0))


class Detection(NamedTuple):
    """A detected onset: its row in the last step's samples, and the detector's probability there."""

    row: int
    probability: float


class RunningDecoders:
    """Steps every decoder on the same samples. With none, the neural channels are only checked.

    The first decoder's outputs are recorded as `decoded_NAME`, and any other's as `KIND_NAME`.
    """

    def __init__(self, decoders: Sequence[StreamDecoder], stream: StreamDescription, limits: Limits) -> None:
        self.all: list[Monitoring] = [Decoding(decoder, stream, limits) for decoder in decoders]
        by_kind = {decoding.kind: decoding for decoding in self.all}
        if len(by_kind) < len(self.all):
            raise CortigraspError(
                "A run takes one continuous decoder, one classifier and one detector at most."
            )
        self._steering = by_kind.get("continuous")
        self._classifier = by_kind.get("classifier")
        self._detector = by_kind.get("detector")
        if self._detector is not None and self._detector.output_names != _DETECTOR_OUTPUTS:
            raise CortigraspError(
                f"The detector's outputs are {listing(self._detector.output_names)}, and not "
                f"{listing(_DETECTOR_OUTPUTS)}. Use one from `cortigrasp run study=onset`."
            )
        self.output_names = []
        for decoding in self.all:
            prefix = "decoded" if decoding is self.all[0] else decoding.kind
            self.output_names += [f"{prefix}_{name}" for name in decoding.output_names]
        self.all = self.all or [Monitoring(stream, limits)]
        self._stamp_period = 1 / (stream.sfreq * stream.speed)
        self.is_settled = False
        self._was_settled = False

    @property
    def picks(self) -> NDArray[np.intp]:
        """The stream's channels that any decoder reads."""
        return np.concatenate([decoding.picks for decoding in self.all])

    @property
    def seconds_to_settle(self) -> float:
        return max(decoding.seconds_to_settle for decoding in self.all)

    @property
    def has_trusted_news(self) -> bool:
        """Whether the filters had settled before the last step, so that all its outputs can be trusted."""
        return self._was_settled and self.is_settled

    @property
    def steering(self) -> Array:
        """The continuous decoder's latest outputs."""
        return _NO_OUTPUTS if self._steering is None else self._steering.latest

    @property
    def probabilities(self) -> Array:
        """The classifier's new outputs that can be trusted, as (outputs, classes)."""
        if self._classifier is None or not self.has_trusted_news:
            return _NO_OUTPUTS
        return self._classifier.new

    def without_gradients(self) -> AbstractContextManager[Any]:
        """Return the context in which to step. It is entered once, since that takes time."""
        if not self.output_names:
            return nullcontext()
        import torch

        return torch.inference_mode()

    def step(self, samples: Array) -> Fault | None:
        """Step each decoder, and return the first fault of any."""
        first_fault = None
        self._was_settled, self.is_settled = self.is_settled, True
        for decoding in self.all:
            fault = decoding.step(samples)
            first_fault = first_fault or fault
            if fault or not decoding.is_settled:
                self.is_settled = False
        return first_fault

    def detections(self, n_samples: int) -> list[Detection]:
        """Return the onsets that the detector found in the last step's `n_samples`."""
        detector = self._detector
        if detector is None or not np.count_nonzero(detector.new[:, _DETECTED]):
            return []
        rows = detector.new_rows(n_samples)
        fired = np.flatnonzero(detector.new[:, _DETECTED] > 0.5)
        return [Detection(int(rows[index]), float(detector.new[index, _ONSET])) for index in fired]

    def publish(self, publishers: Sequence[Publish], n_samples: int, newest_stamp: float) -> None:
        """Give each decoder's new outputs to its publisher."""
        for decoding, publish in zip(self.all, publishers, strict=False):
            if len(decoding.new):
                samples_ago = n_samples - 1 - decoding.new_rows(n_samples)
                publish(decoding.new, newest_stamp - samples_ago * self._stamp_period)

    def at_each_sample(self, n_samples: int) -> Array:
        """Return (samples, `output_names`) for the last step: the latest outputs, or NaN."""
        return np.hstack([decoding.at_each_sample(n_samples) for decoding in self.all])

    def reset(self) -> None:
        self.is_settled = False
        for decoding in self.all:
            decoding.reset()
