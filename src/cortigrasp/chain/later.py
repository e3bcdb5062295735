"""Applying a fitted chain to later recordings. `test.path`, `predict` and `days` all come here."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch

from cortigrasp.chain.chain import Chain
from cortigrasp.data.dataset import Dataset
from cortigrasp.features.extract import Features
from cortigrasp.features.later import LaterFeatures, extract_later, training_levels, without_channels


class LaterOutputs(NamedTuple):
    """A chain's `outputs`, placed in the recordings as `features` are. A classifier shows none of those."""

    outputs: Features
    features: Features | None


@torch.no_grad()
def decode_later(
    chain: Chain, dataset: Dataset, known: LaterFeatures | None = None, **options: Any
) -> LaterOutputs:
    """Start from rest on each clean stretch, and go on without the channels that a file has lost.

    `known` are the front end's features, where a run has them already. `options` are `extract_later`'s.
    """
    front_end, scale = chain.front_end, chain.facts.input_scale
    options["calibration"] = chain.facts.calibration
    if chain.kind == "classifier":
        # Its features are whole windows, too wide to keep, so they are decoded as they come.
        whole = front_end.followed_by(chain.back_end, 1)
        return LaterOutputs(extract_later(dataset, whole, scale, **options).features, None)
    later = known or extract_later(dataset, front_end, scale, **options)
    levels = training_levels(front_end, chain.scaler)
    features = without_channels(dataset, later.features, front_end, later.absent, levels)
    outputs = torch.cat([chain.decode(x) for x in features.x.split(features.lengths)])
    return LaterOutputs(replace(features, x=outputs), features)
