"""Decoders on a stream: their channels, units and rate checked, and their state kept."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from cortigrasp._typing import Array, Mask
from cortigrasp.chain.streaming import state_after_break
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.features.calibration import rough_limits
from cortigrasp.io.matching import match_channels
from cortigrasp.realtime.channels import ChannelWatch
from cortigrasp.realtime.guard import Fault, Limits, SignalGuard
from cortigrasp.realtime.stream import StreamDescription

_RATE_TOLERANCE = 1e-4
LONGEST_UNSEEN = 1.5  # seconds from the start of a fault until it is found
_USUAL_SPREAD = 100e-6  # volts, where no decoder says
_QUIET_SPREAD = 20e-6
_UNIT_REMEDY = "Give it with --unit V, --unit mV or --unit uV."
# Takes (outputs, names) and each output's time stamp.
Publish = Callable[[Array, Array], None]
_DETECTOR_OUTPUTS = ["rest", "onset", "detected"]
_ONSET, _DETECTED = 1, 2
_NO_OUTPUTS = np.empty((0, 0))


class StreamDecoder(Protocol):
    """What `open_decoder` returns. `kind` is "continuous", "classifier" or "detector"."""

    kind: str
    channel_names: list[str]
    sfreq: float
    units: list[str]
    target_names: list[str]
    output_sfreq: float
    clock: list[int]  # output k stands at sample first + k * numerator / denominator
    settle_seconds: float
    input_scale: list[float]
    output_scale: list[float]
    simulated: bool

    def initial_state(self) -> Any: ...

    def forward(self, chunk: Any, state: Any) -> tuple[Any, Any]: ...


class Monitoring:
    """Checks the neural channels and decodes nothing, as in calibration.

    After each `step`, `new` holds the outputs that it gave and `latest` the last one so far, or NaN.
    """

    kind = "none"
    output_names: Sequence[str] = ()
    settle_seconds = 0.0

    def __init__(self, stream: StreamDescription, limits: Limits) -> None:
        if not stream.neural.any():
            raise CortigraspError(
                f"The stream {stream.name!r} declares none of its channels ({listing(stream.channel_names)}) "
                "as EEG or ECoG. Name them with --neural A,B,... or --neural '*'."
            )
        picks = np.flatnonzero(stream.neural & (stream.volts > 0))
        if not len(picks):
            raise CortigraspError(
                f"The stream {stream.name!r} has no EEG or ECoG channel with a known unit. {_UNIT_REMEDY}"
            )
        self._watch(stream, picks, stream.volts[picks], [_USUAL_SPREAD] * len(picks), limits)
        self._used[:] = False  # so one bad electrode is named, and stops nothing

    def _watch(
        self,
        stream: StreamDescription,
        picks: NDArray[np.intp],
        factors: Array,
        spread: list[float],
        limits: Limits,
        fault_limits: Sequence[Sequence[float]] | None = None,
    ) -> None:
        self.picks = picks
        self._takes_all = np.array_equal(picks, np.arange(len(stream.channel_names)))
        self._factors = factors
        self.names = names = [stream.channel_names[pick] for pick in picks]
        self.channels = ChannelWatch(
            names, fault_limits or rough_limits(spread, stream.sfreq).tolist(), stream.sfreq
        )
        self._used = np.ones(len(picks), bool)
        self._dispensable, self.left_out = np.zeros((2, len(picks)), bool)
        # A blink on a quiet channel is many times its spread, and no fault.
        in_volts = stream.volts[picks] == factors
        large = np.maximum(spread, np.where(in_volts, _QUIET_SPREAD, 0.0))
        self._guard = SignalGuard(names, np.array(spread), limits.amplitude * large, stream.sfreq)
        self._sfreq = stream.sfreq
        self.reset()

    def reset(self) -> None:
        """Forget the past, so that settling starts afresh with the next samples."""
        self._n_clean = self._n_outputs = 0
        self.new = np.empty((0, len(self.output_names)))
        self.latest = self._before = np.full(len(self.output_names), np.nan)

    @property
    def seconds_to_settle(self) -> float:
        return max(0.0, self.settle_seconds - self._n_clean / self._sfreq)

    @property
    def is_settled(self) -> bool:
        has_output = self._n_outputs > 0 or not self.output_names
        return has_output and self._n_clean / self._sfreq >= self.settle_seconds

    def step(self, samples: Array) -> Fault | None:
        """Take (samples, the stream's channels), and return what is wrong with them or with the outputs."""
        chunk = self._inputs(samples)
        self.channels.step(chunk)
        broken = self.channels.fault(self._used)
        fault = self._guard.check(chunk)
        # Once the judge has seen enough, it says better what a wild value was the start of.
        fault = (
            (broken if fault is None or fault.kind == "amplitude" else None) or fault or self._decode(chunk)
        )
        self._n_clean += len(chunk)
        if fault:
            self._undo()
            self.reset()
        return fault

    @property
    def is_suspect(self) -> bool:
        return self.channels.is_suspect(self._used)

    @property
    def harmless_fault(self) -> Fault | None:
        """What is wrong with the channels that the decoder does not use."""
        return self.channels.fault(~self._used & ~self.left_out)

    def without(self, names: Sequence[str]) -> Mask:
        """Return the channels that would be left out with these too, or say why that cannot be."""
        left_out = self.left_out | np.isin(self.names, names)
        needed = np.array(self.names)[left_out & ~self.left_out & self._used & ~self._dispensable]
        if len(needed):
            raise CortigraspError(
                f"The {self.kind} decoder cannot do without {listing(needed)}. Mend the electrode, or fit a "
                "decoder on the others."
            )
        if 2 * left_out.sum() > len(left_out):
            raise CortigraspError("No decoder can do without more than half of its channels.")
        return left_out

    def leave_out(self, channels: Mask) -> None:
        """From now on these are zero, which a decoder takes for dead."""
        self.left_out, self._used = channels, self._used & ~channels
        self._guard.forget_level()
        self.reset()

    def _undo(self) -> None:
        """Forget what was learnt from samples that have turned out to be broken."""

    def new_rows(self, n_samples: int) -> NDArray[np.intp]:
        """Return, for each new output, the row of the last step's `n_samples` that completed it."""
        return np.empty(0, dtype=np.intp)

    def at_each_sample(self, n_samples: int) -> Array:
        """Return the latest output at each of the last step's samples."""
        if len(self.new) == n_samples:
            return self.new
        n_so_far = np.searchsorted(self.new_rows(n_samples), np.arange(n_samples), side="right")
        return np.vstack([self._before, self.new])[n_so_far]

    def _inputs(self, samples: Array) -> Array:
        picked = samples if self._takes_all else samples.take(self.picks, axis=1)
        return np.where(self.left_out, 0.0, picked * self._factors)

    def _decode(self, chunk: Array) -> Fault | None:
        return None


class Decoding(Monitoring):
    """Checks the decoder's channels and decodes them."""

    def __init__(self, decoder: StreamDecoder, stream: StreamDescription, limits: Limits) -> None:
        if abs(stream.sfreq / decoder.sfreq - 1) > _RATE_TOLERANCE:
            raise CortigraspError(
                f"The stream {stream.name!r} runs at {stream.sfreq:g} Hz and the decoder needs "
                f"{decoder.sfreq:g} Hz. Set the amplifier to that rate, or calibrate at this one."
            )
        names = list(decoder.channel_names)
        picks = np.array(match_channels(names, stream.channel_names, f"the stream {stream.name!r}"))
        factors = _unit_factors(decoder, stream.volts[picks], stream.name)
        self._forward = decoder.forward  # looking it up, or calling the module, costs a fifth of a step
        self._decoder = decoder
        self._state = decoder.initial_state()
        self._clock = tuple(decoder.clock)
        self.kind = decoder.kind
        self.output_names = list(decoder.target_names)
        self.output_sfreq = decoder.output_sfreq
        self.settle_seconds = decoder.settle_seconds
        self._earlier: deque[Any] = deque([self._state], maxlen=2)
        self._n_since_kept = 0
        # Exports of earlier releases say nothing of their channels but their size.
        self._watch(
            stream, picks, factors, list(decoder.input_scale), limits, getattr(decoder, "fault_limits", None)
        )
        self._used = np.isin(names, getattr(decoder, "used_channels", names))
        self._dispensable = np.isin(names, getattr(decoder, "dispensable_channels", []))
        with torch.inference_mode():
            self._warm_up(len(stream.channel_names))

    def _warm_up(self, n_stream_channels: int) -> None:
        """TorchScript compiles during its first calls, which would otherwise be a backlog."""
        noise = np.zeros((max(20, math.ceil(self._sfreq)), n_stream_channels))
        spread = np.array(self._decoder.input_scale) / self._factors
        noise[:, self.picks] = spread * np.random.default_rng(0).standard_normal((len(noise), len(spread)))
        for n_samples in (1, 2, 20, len(noise)) * 4:
            self._decode(self._inputs(noise[:n_samples]))
        self._state = self._decoder.initial_state()  # running statistics must not keep the noise
        self._earlier.extend([self._state] * 2)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._state = state_after_break(self._decoder, self._state)

    def _undo(self) -> None:
        self._state = self._earlier[0]
        self._earlier.append(self._state)

    def new_rows(self, n_samples: int) -> NDArray[np.intp]:
        first, numerator, denominator = self._clock
        numbers = np.arange(self._n_outputs - len(self.new), self._n_outputs)
        completed_at = first + (numbers * numerator + denominator - 1) // denominator
        return completed_at - (self._n_clean - n_samples)

    def _apply(self, chunk: Array, state: Any) -> tuple[Array, Any]:
        decoded, state = self._forward(torch.from_numpy(chunk), state)
        return decoded.numpy(), state

    def _decode(self, chunk: Array) -> Fault | None:
        self._before = self.latest
        self._n_since_kept += len(chunk)
        if self._n_since_kept >= LONGEST_UNSEEN * self._sfreq:
            self._earlier.append(self._state)
            self._n_since_kept = 0
        self.new, self._state = self._apply(chunk, self._state)
        if not len(self.new):
            return None
        if not _are_finite(self.new):
            self._earlier.extend([self._decoder.initial_state()] * 2)  # its statistics may be the cause
            return Fault("nan", "The decoder gave NaN or infinity.")
        self.latest = self.new[-1]
        self._n_outputs += len(self.new)
        return None


def _are_finite(values: Array) -> bool:
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def _unit_factors(decoder: StreamDecoder, volts: Array, stream: str) -> Array:
    """Return what takes the stream's numbers to the decoder's units, given what each is worth in volts."""
    in_volts = np.array(decoder.units) == "V"
    unknown = in_volts & (volts == 0)
    if unknown.any():
        raise CortigraspError(
            f"The stream {stream!r} gives no unit of voltage for "
            f"{listing(np.array(decoder.channel_names)[unknown], 4)}. {_UNIT_REMEDY}"
        )
    if (~in_volts & (volts > 0)).any():
        notice("The decoder was fitted on values of unknown unit. It gets the stream's numbers unscaled.")
    return np.where(in_volts, volts, 1.0)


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

    @property
    def is_suspect(self) -> bool:
        return any(decoding.is_suspect for decoding in self.all)

    @property
    def harmless_fault(self) -> Fault | None:
        return next(filter(None, (decoding.harmless_fault for decoding in self.all)), None)

    def can_do_without(self, names: Sequence[str]) -> bool:
        try:
            return all(decoding.without(names).size for decoding in self.all)
        except CortigraspError:
            return False

    def go_on_without(self, names: Sequence[str]) -> None:
        """Leave these channels out of every decoder, or if one cannot spare them, out of none."""
        for decoding, channels in [(decoding, decoding.without(names)) for decoding in self.all]:
            if set(names) & set(decoding.names):
                decoding.leave_out(channels)
                self.is_settled = False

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
