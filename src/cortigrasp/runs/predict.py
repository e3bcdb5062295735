"""Applying a fitted decoder to another recording."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cortigrasp.chain.later import decode_later
from cortigrasp.chain.streaming import describe, load_chain, open_decoder, state_after_break
from cortigrasp.data.dataset import Dataset, Origin, StoredAs
from cortigrasp.errors import CortigraspError, MissingChannelError, MissingRateError, listing, notice
from cortigrasp.features.extract import Features, extract, survey
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.io.limits import RATE_TOLERANCE
from cortigrasp.io.loading.load import load_dataset
from cortigrasp.io.matching import compare_scales, match_channels, pair_names
from cortigrasp.runs.inputs import is_simulated
from cortigrasp.stages.base import OutputClock
from cortigrasp.stages.filters import CHUNK

_UNITS_A_VOLT = {"V": 1.0, "mV": 1e3, "uV": 1e6, "nV": 1e9}
_NUMBERED = re.compile(r"(ch|.+_)(\d+)")
_FACTS = ("channel_names", "sfreq", "units", "input_scale", "target_names", "simulated")


def load_for_decoder(
    data: Mapping[str, Any], facts: Mapping[str, Any], source: str, may_lack: bool = False
) -> Dataset:
    """Return the recording that the `data` settings name, with the decoder's channels as its inputs.

    They are spelled as the decoder spells them. With `may_lack`, those that the recording has will do.
    """
    wanted = list(facts["channel_names"])
    settings = {key: value for key, value in data.items() if value is not None}
    settings["for_decoder"] = True
    if set(facts["units"]) == {"spikes"} and source.lower().endswith(".nwb"):
        settings.setdefault("spike_bin", 1 / facts["sfreq"])
    try:
        dataset, own_names = _with_all_channels(settings, facts, source)
    except CortigraspError:
        if not may_lack:
            raise
        dataset = _load({"neural": wanted} | settings | {"may_lack_inputs": True}, facts)
        offered = pair_names(wanted, list(dataset.types))
        wanted = [name for name in wanted if name in offered]
        own_names = _by_name(wanted, list(dataset.types), source)
    pairs = dict(zip(wanted, own_names, strict=True))
    stored = {name: StoredAs(own) for name, own in pairs.items()}
    return replace(
        dataset,
        segments=[segment.with_channels(stored) for segment in dataset.segments],
        neural=wanted,
        units=dataset.units | {name: dataset.units[own] for name, own in pairs.items()},
    )


def _with_all_channels(
    settings: dict[str, Any], facts: Mapping[str, Any], source: str
) -> tuple[Dataset, list[str]]:
    """Return the recording, and its name for each of the decoder's channels."""
    wanted = list(facts["channel_names"])
    if "neural" in settings:
        dataset = _load(settings, facts)
        return dataset, _among_chosen(wanted, dataset, source)
    try:
        dataset = _load(settings | {"neural": wanted}, facts)
    except MissingChannelError as error:
        return _only_array(settings, facts, source, error)
    return dataset, _by_name(wanted, list(dataset.types), source)


def _load(settings: dict[str, Any], facts: Mapping[str, Any]) -> Dataset:
    try:
        return load_dataset(**settings)
    except MissingRateError:
        notice(f"The file gives no sampling rate, so the decoder's {facts['sfreq']:g} Hz is assumed.")
        return load_dataset(**settings, sfreq=facts["sfreq"])


def _by_name(wanted: list[str], offered: list[str], source: str) -> list[str]:
    return [offered[index] for index in match_channels(wanted, offered, source)]


def _among_chosen(wanted: list[str], dataset: Dataset, source: str) -> list[str]:
    """The file may also hold the array that the decoder was fitted on, and that is not what was asked for."""
    if not set(wanted) & set(dataset.neural):
        in_order = _by_position(wanted, dataset.neural, source)
        if in_order is not None:
            return in_order
        return _by_name(wanted, dataset.neural, f"data.neural of {source}")
    # A channel that is marked bad is no input of the data set, and the decoder needs it all the same.
    return _by_name(wanted, list(dataset.types), source)


def _only_array(
    settings: dict[str, Any], facts: Mapping[str, Any], source: str, error: MissingChannelError
) -> tuple[Dataset, list[str]]:
    """A file's only matrix is often named after its run, so that its columns have other names."""
    wanted = list(facts["channel_names"])
    remedy = "Use a recording that has them, or name its channels in data.channel_names."
    if _numbers_of(wanted):
        remedy = "If an array has the same columns under another name, name it in data.neural."
        try:
            dataset = _load(settings, facts)
        except CortigraspError:
            pass
        else:
            # Real names that end in numbers are not matched by position: the file would share some.
            in_order = (
                None if set(wanted) & set(dataset.types) else _by_position(wanted, dataset.neural, source)
            )
            if in_order is not None:
                return dataset, in_order
    raise CortigraspError(
        f"The decoder needs the channels {listing(wanted)}. {error.cause} {remedy}"
    ) from error


def _by_position(wanted: list[str], inputs: list[str], source: str) -> list[str] | None:
    """Match the columns of an array that has no names of its own, if it has the decoder's width."""
    if _numbers_of(inputs) != list(range(1, len(inputs) + 1)) and len(inputs) > 1:
        return None
    numbers = _numbers_of(wanted)
    if len(wanted) == len(inputs) and sorted(numbers) != list(range(1, len(inputs) + 1)):
        chosen = inputs
    elif numbers and min(numbers) > 0 and max(numbers) == len(inputs):  # some may have been left out
        chosen = [inputs[number - 1] for number in numbers]
    else:
        return None
    notice(f"{listing(chosen, 2)} of {source} are taken, in order, for the decoder's {listing(wanted, 2)}.")
    return chosen


def _numbers_of(channels: list[str]) -> list[int]:
    """Return k for each name of the form ARRAY_k or chk, or nothing unless all have one such form."""
    found = [match for match in map(_NUMBERED.fullmatch, channels) if match]
    if len(found) < len(channels) or len({match[1] for match in found}) > 1:
        return []
    return [int(match[2]) for match in found]


def scale_remedy(dataset: Dataset, facts: Mapping[str, Any], ratio: float) -> str:
    """Say what to do about signals that are `ratio` times as large as in training."""
    own_units = {dataset.units[name] for name in dataset.neural}
    remedy = _scale_remedy(ratio, own_units == {"V"}, set(facts["units"]) == {"V"})
    return f"{remedy}; if the scale is right, add --any-scale."


def _scale_remedy(ratio: float, file_in_volts: bool, decoder_in_volts: bool) -> str:
    """data.unit helps only the side that states no unit."""

    def likeliest(units_a_volt: float) -> str:
        return min(_UNITS_A_VOLT, key=lambda unit: abs(np.log(_UNITS_A_VOLT[unit] / units_a_volt)))

    if decoder_in_volts and not file_in_volts and ratio > 1:
        return f"State the file's unit, which looks like data.unit={likeliest(ratio)}"
    if file_in_volts and not decoder_in_volts and ratio < 1:
        return (
            f"The training data stated no unit: fit the decoder again with data.unit={likeliest(1 / ratio)}"
        )
    return "Convert the file to the training data's unit, or correct the unit in its header or in data.unit"


@dataclass(frozen=True)
class Predicted:
    """`outputs.x` holds the decoder's outputs, placed in `dataset` as features are."""

    dataset: Dataset
    outputs: Features
    names: list[str]
    simulated: bool
    features: Features | None  # an export or a classifier does not show them

    def columns(self) -> dict[str, Any]:
        segment = {"segment": self.outputs.segment + 1} if len(self.dataset.segments) > 1 else {}
        place = {**segment, "time": self.outputs.position / self.dataset.sfreq}
        names = [f"{name}_predicted" if name in (*place, "simulated") else name for name in self.names]
        return {**place, **dict(zip(names, self.outputs.x.numpy().T, strict=True))}


def predict(
    decoder_path: Path, data: Mapping[str, Any], check_scale: bool = True, may_lack_inputs: bool = False
) -> Predicted:
    """Decode the recording that the `data` settings name.

    Each clean stretch starts from rest, but for running statistics. A run's decoder goes on without channels
    that are dead, and with `may_lack_inputs` without those that are missing, as it does for `test.path`.
    """
    exported = decoder_path.suffix in (".ts", ".pt2")
    decoder = open_decoder(decoder_path) if exported else load_chain(decoder_path)
    facts = {name: getattr(decoder, name) for name in _FACTS} if exported else describe(decoder)
    source = Path(str(data["path"])).name
    dataset = load_for_decoder(data, facts, source, may_lack_inputs)
    if abs(dataset.sfreq / facts["sfreq"] - 1) > RATE_TOLERANCE:
        raise CortigraspError(
            f"{source} has a sampling rate of {dataset.sfreq:g} Hz, but the decoder was fitted at "
            f"{facts['sfreq']:g} Hz. Resample the recording, or fit a decoder at its rate."
        )
    remedy = partial(scale_remedy, dataset, facts) if check_scale else None

    if exported:
        found = survey(dataset, dataset.neural, may_drop=False)
        compare_scales(found.channels, found.scale, facts["input_scale"], source, remedy)
        origins = [dataset.segments[stretch.segment].origin for stretch in found.stretches]
        outputs = extract(dataset, found.stretches, _Streamed(decoder, origins), warm_only=False)
        features = None
    else:
        outputs, features = decode_later(decoder, dataset, warm_only=False, unit_remedy=remedy)
    if not len(outputs.x):
        raise CortigraspError(
            f"{source} is shorter than the decoder's window, so there is nothing to predict. Give more data."
        )
    return Predicted(
        dataset, outputs, list(facts["target_names"]), facts["simulated"] or is_simulated(dataset), features
    )


class _Streamed(FrontEnd):
    """An exported decoder in a front end's place: its features are its outputs.

    `origins` are those of the stretches that it will be given, in their order.
    """

    def __init__(self, decoder: Any, origins: Sequence[Origin]) -> None:
        super().__init__(
            [],
            sfreq=decoder.sfreq,
            channel_names=decoder.channel_names,
            feature_channels=decoder.target_names,
        )
        self.decoder = decoder
        self._origins = iter(origins)
        self._states: dict[Origin, list[torch.Tensor]] = {}

    @property
    def clock(self) -> OutputClock:
        return OutputClock(*self.decoder.clock)

    @torch.no_grad()
    def transform(self, read: Any, n_samples: int) -> torch.Tensor:
        origin, outputs = next(self._origins), []
        state = state_after_break(self.decoder, self._states.get(origin) or self.decoder.initial_state())
        for start in range(0, n_samples, CHUNK):
            output, state = self.decoder(torch.as_tensor(read(start, min(start + CHUNK, n_samples))), state)
            outputs.append(output)
        self._states[origin] = state
        return torch.cat(outputs)
