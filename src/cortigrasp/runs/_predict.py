"""Applying a fitted decoder to another recording."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cortigrasp.chain import describe, load_chain, match_channels, open_decoder
from cortigrasp.data import Dataset
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.features import Features, FrontEnd, Survey, extract, survey
from cortigrasp.io import RATE_TOLERANCE, load_dataset
from cortigrasp.runs._inputs import is_simulated
from cortigrasp.stages import CHUNK, OutputClock

_ODD_SCALE, _WRONG_SCALE = 3.0, 30.0
_FACTS = ("channel_names", "sfreq", "units", "input_scale", "target_names", "simulated")


@dataclass(frozen=True)
class Predicted:
    """`outputs.x` holds the decoder's outputs, placed in `dataset` as features are."""

    dataset: Dataset
    outputs: Features
    names: list[str]
    simulated: bool
    features: Features | None  # an exported decoder does not show them

    def columns(self) -> dict[str, Any]:
        segment = {"segment": self.outputs.segment + 1} if len(self.dataset.segments) > 1 else {}
        place = {**segment, "time": self.outputs.position / self.dataset.sfreq}
        names = [f"{name}_predicted" if name in (*place, "simulated") else name for name in self.names]
        return {**place, **dict(zip(names, self.outputs.x.numpy().T, strict=True))}


def predict(decoder_path: Path, data: Mapping[str, Any], check_scale: bool = True) -> Predicted:
    """Decode the recording that the `data` settings name. Each clean stretch starts from rest."""
    exported = decoder_path.suffix in (".ts", ".pt2")
    decoder = open_decoder(decoder_path) if exported else load_chain(decoder_path)
    facts = {name: getattr(decoder, name) for name in _FACTS} if exported else describe(decoder)
    source = Path(str(data["path"])).name
    dataset = _load(data, facts)
    offered = dataset.segments[0].recording.channel_names
    names = [offered[index] for index in match_channels(facts["channel_names"], offered, source)]
    if abs(dataset.sfreq / facts["sfreq"] - 1) > RATE_TOLERANCE:
        raise CortigraspError(
            f"{source} has a sampling rate of {dataset.sfreq:g} Hz, but the decoder was fitted at "
            f"{facts['sfreq']:g} Hz. Resample the recording, or fit a decoder at its rate."
        )
    found = survey(dataset, names, may_drop=False)
    _check_scale(found, facts["input_scale"], source, check_scale)
    features = None
    with torch.no_grad():
        if exported:
            outputs = extract(dataset, found.stretches, _Streamed(decoder), names=names, warm_only=False)
        else:
            features = extract(dataset, found.stretches, decoder.front_end, names=names, warm_only=False)
            decoded = torch.cat([decoder.decode(x) for x in features.x.split(features.lengths)])
            outputs = Features(decoded, features.lengths, features.segment, features.position)
    if not len(outputs.x):
        raise CortigraspError(
            f"{source} is shorter than the decoder's window, so there is nothing to predict. Give more data."
        )
    return Predicted(
        dataset, outputs, list(facts["target_names"]), facts["simulated"] or is_simulated(dataset), features
    )


class _Streamed(FrontEnd):
    """An exported decoder in a front end's place: its features are its outputs."""

    def __init__(self, decoder: Any) -> None:
        super().__init__(
            [],
            sfreq=decoder.sfreq,
            channel_names=decoder.channel_names,
            feature_channels=decoder.target_names,
        )
        self.decoder = decoder

    @property
    def clock(self) -> OutputClock:
        return OutputClock(*self.decoder.clock)

    def transform(self, read: Any, n_samples: int) -> torch.Tensor:
        state, outputs = self.decoder.initial_state(), []
        for start in range(0, n_samples, CHUNK):
            output, state = self.decoder(torch.as_tensor(read(start, min(start + CHUNK, n_samples))), state)
            outputs.append(output)
        return torch.cat(outputs)


def _load(data: Mapping[str, Any], facts: Mapping[str, Any]) -> Dataset:
    """Ask for the decoder's channels and, from a file that has no rate of its own, assume the decoder's."""
    settings = {key: value for key, value in data.items() if value is not None and key != "labels"}
    settings.setdefault("neural", list(facts["channel_names"]))
    try:
        return load_dataset(**settings)
    except CortigraspError as error:
        if "data.sfreq" in str(error) and "sfreq" not in settings:
            notice(f"The file gives no sampling rate, so the decoder's {facts['sfreq']:g} Hz is assumed.")
            return _load({**data, "sfreq": facts["sfreq"]}, facts)
        if "data.neural" in str(error) and data.get("neural") is None:
            raise CortigraspError(
                f"The decoder needs the channels {listing(facts['channel_names'])}. "
                + re.sub(r"[^.]*data\.neural[^.]*\.?$", " Use a recording that has them.", str(error))
            ) from error
        raise


def _check_scale(found: Survey, trained: Sequence[float], source: str, strict: bool) -> None:
    known = (found.scale > 0) & (np.array(trained) > 0)
    ratios: NDArray[np.float64] = np.where(known, found.scale, 1) / np.where(known, trained, 1)
    typical = float(np.median(ratios))
    if strict and not 1 / _WRONG_SCALE < typical < _WRONG_SCALE:
        raise CortigraspError(
            f"The scale of {source} is {typical:.3g} times that of the decoder's training data, so its unit "
            "is probably another. Convert it or give data.unit; if the scale is right, add --any-scale."
        )
    if odd := [
        name
        for name, ratio in zip(found.channels, ratios, strict=True)
        if not 1 / _ODD_SCALE < ratio < _ODD_SCALE
    ]:
        notice(
            f"These channels' scale is over {_ODD_SCALE:g} times larger or smaller than in training: "
            f"{listing(odd)}."
        )
