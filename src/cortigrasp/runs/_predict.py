"""Applying a fitted decoder to another recording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from cortigrasp.chain._exported import load_chain, open_decoder
from cortigrasp.chain._streaming import describe, state_after_break
from cortigrasp.data._dataset import Dataset
from cortigrasp.data._origin import Origin
from cortigrasp.errors import CortigraspError
from cortigrasp.features._extract import Features, extract
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.features._later import compare_scales, extract_later, training_levels
from cortigrasp.features._survey import survey
from cortigrasp.io._limits import RATE_TOLERANCE
from cortigrasp.runs._decoder_inputs import load_for_decoder, scale_remedy
from cortigrasp.runs._inputs import is_simulated
from cortigrasp.stages._iir import CHUNK
from cortigrasp.stages._stage import OutputClock

_FACTS = ("channel_names", "sfreq", "units", "input_scale", "target_names", "simulated")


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

    def later(front_end: FrontEnd, levels: torch.Tensor | None) -> Features:
        scale = facts["input_scale"]
        return extract_later(dataset, front_end, scale, levels, warm_only=False, unit_remedy=remedy).features

    features = None
    with torch.no_grad():
        if exported:
            found = survey(dataset, dataset.neural, may_drop=False)
            compare_scales(found.channels, found.scale, facts["input_scale"], source, remedy)
            origins = [dataset.segments[stretch.segment].origin for stretch in found.stretches]
            outputs = extract(dataset, found.stretches, _Streamed(decoder, origins), warm_only=False)
        elif decoder.kind == "classifier":
            # Its features are whole windows, too wide to keep, so they are decoded as they come.
            outputs = later(decoder.front_end.followed_by(decoder.back_end, 1), None)
        else:
            features = later(decoder.front_end, training_levels(decoder.front_end, decoder.scaler))
            outputs = replace(
                features, x=torch.cat([decoder.decode(x) for x in features.x.split(features.lengths)])
            )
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

    def transform(self, read: Any, n_samples: int) -> torch.Tensor:
        origin, outputs = next(self._origins), []
        state = state_after_break(self.decoder, self._states.get(origin) or self.decoder.initial_state())
        for start in range(0, n_samples, CHUNK):
            output, state = self.decoder(torch.as_tensor(read(start, min(start + CHUNK, n_samples))), state)
            outputs.append(output)
        self._states[origin] = state
        return torch.cat(outputs)
