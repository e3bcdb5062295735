"""A decoder on a stream: its channels, units and rate checked, its state kept clean."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cortigrasp.chain import match_channels
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.realtime.hands._hand import TICK_SECONDS
from cortigrasp.realtime.streams._guard import Fault, Limits, SignalGuard
from cortigrasp.realtime.streams._stream import StreamDescription

_RATE_TOLERANCE = 1e-4
_USUAL_SPREAD = 100e-6  # volts, where no decoder says
_QUIET_SPREAD = 20e-6
_UNIT_REMEDY = "Give it with --unit V, --unit mV or --unit uV."


class StreamDecoder(Protocol):
    """What `open_decoder` returns."""

    channel_names: list[str]
    sfreq: float
    units: list[str]
    target_names: list[str]
    output_sfreq: float
    settle_seconds: float
    input_scale: list[float]
    output_scale: list[float]

    def initial_state(self) -> Any: ...

    def __call__(self, chunk: Any, state: Any) -> tuple[Any, Any]: ...


class Monitoring:
    """Checks the neural channels and decodes nothing, as in calibration."""

    output_names: Sequence[str] = ()
    settle_seconds = 0.0

    def __init__(self, description: StreamDescription, limits: Limits) -> None:
        picks = np.flatnonzero(description.neural & (description.volts > 0))
        if not len(picks):
            raise CortigraspError(
                f"The stream {description.name!r} has no EEG or ECoG channel in volts. {_UNIT_REMEDY}"
            )
        self._watch(description, picks, description.volts[picks], [_USUAL_SPREAD] * len(picks), limits)

    def _watch(
        self,
        description: StreamDescription,
        picks: NDArray[np.intp],
        factors: NDArray[np.float64],
        spread: list[float],
        limits: Limits,
    ) -> None:
        self.picks = picks
        self._factors = factors
        names = [description.channel_names[pick] for pick in picks]
        # A blink on a quiet channel is many times its spread, and no fault.
        large = np.maximum(spread, _QUIET_SPREAD * (description.volts[picks] == factors))
        self._guard = SignalGuard(names, np.array(spread), limits.amplitude * large, description.sfreq)
        self._sfreq = description.sfreq
        self.reset()

    def reset(self) -> None:
        self._n_clean = 0

    def rehearse(self) -> None:
        """Prepare for samples that are about to come."""

    @property
    def seconds_to_settle(self) -> float:
        return max(0.0, self.settle_seconds - self._n_clean / self._sfreq)

    def step(self, samples: NDArray[np.float64]) -> NDArray[np.float64] | Fault:
        """Return the new outputs. After a fault, settling starts afresh with the next samples."""
        chunk = samples[:, self.picks] * self._factors
        result = self._guard.check(chunk) or self._decode(chunk)
        self._n_clean += len(chunk)
        if isinstance(result, Fault):
            self.reset()
        return result

    def _decode(self, chunk: NDArray[np.float64]) -> NDArray[np.float64] | Fault:
        return np.empty((0, 0))


class Decoding(Monitoring):
    """Checks the decoder's channels and decodes them."""

    def __init__(self, decoder: StreamDecoder, description: StreamDescription, limits: Limits) -> None:
        import torch  # calibration starts seconds sooner without it

        if abs(description.sfreq / decoder.sfreq - 1) > _RATE_TOLERANCE:
            raise CortigraspError(
                f"The stream {description.name!r} runs at {description.sfreq:g} Hz and the decoder needs "
                f"{decoder.sfreq:g} Hz. Set the amplifier to that rate, or calibrate at this one."
            )
        names = list(decoder.channel_names)
        picks = np.array(match_channels(names, description.channel_names, f"the stream {description.name!r}"))
        in_volts, volts = np.array(decoder.units) == "V", description.volts[picks]
        if (unknown := in_volts & (volts == 0)).any():
            raise CortigraspError(
                f"The stream {description.name!r} gives no unit of voltage for "
                f"{listing(np.array(names)[unknown], 4)}. {_UNIT_REMEDY}"
            )
        if (~in_volts & (volts > 0)).any():
            notice("The decoder was fitted on values of unknown unit. It gets the stream's numbers unscaled.")
        self._torch = torch
        self._decoder = decoder
        self.output_names = list(decoder.target_names)
        self.settle_seconds = decoder.settle_seconds
        self._warm_up(len(names))
        self._scratch = torch.zeros(
            max(1, round(TICK_SECONDS * description.sfreq)), len(names), dtype=torch.float64
        )
        self._scratch_state = decoder.initial_state()
        self._watch(description, picks, np.where(in_volts, volts, 1.0), list(decoder.input_scale), limits)

    def _warm_up(self, n_channels: int) -> None:
        """TorchScript compiles during its first calls, which would otherwise be a backlog."""
        self.reset()
        for n_samples in (1, 2, 20, round(self._decoder.sfreq)) * 4:
            self._decode(np.zeros((n_samples, n_channels)))

    def rehearse(self) -> None:
        """A tick of idling empties the processor's caches, and makes the next step several times slower."""
        with self._torch.no_grad():
            self._decoder(self._scratch, self._scratch_state)

    def reset(self) -> None:
        super().reset()
        self._state = self._decoder.initial_state()

    def _decode(self, chunk: NDArray[np.float64]) -> NDArray[np.float64] | Fault:
        with self._torch.no_grad():
            decoded, self._state = self._decoder(self._torch.from_numpy(chunk), self._state)
        outputs = decoded.numpy()
        return outputs if np.isfinite(outputs).all() else Fault("nan", "The decoder gave NaN or infinity.")
