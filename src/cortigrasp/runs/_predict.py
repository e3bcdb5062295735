"""Applying a fitted decoder to another recording."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from cortigrasp.chain import describe, load_chain, open_decoder
from cortigrasp.data import Dataset
from cortigrasp.errors import CortigraspError
from cortigrasp.features import Features, FrontEnd, extract, survey
from cortigrasp.io import RATE_TOLERANCE
from cortigrasp.runs._decoder_inputs import compare_scale, load_for_decoder
from cortigrasp.runs._inputs import is_simulated
from cortigrasp.stages import CHUNK, OutputClock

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
    dataset, names = load_for_decoder(data, facts, source)
    if abs(dataset.sfreq / facts["sfreq"] - 1) > RATE_TOLERANCE:
        raise CortigraspError(
            f"{source} has a sampling rate of {dataset.sfreq:g} Hz, but the decoder was fitted at "
            f"{facts['sfreq']:g} Hz. Resample the recording, or fit a decoder at its rate."
        )
    found = survey(dataset, names, may_drop=False)
    compare_scale(found, dataset, facts, source, strict=check_scale)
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
