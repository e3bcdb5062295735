"""Scoring a decoder that was fitted elsewhere."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cortigrasp.evaluation.chance._significance import Chance
from cortigrasp.evaluation.chance._surrogates import Trials, phase_scrambler
from cortigrasp.evaluation.scoring._baseline import mean_trajectory
from cortigrasp.evaluation.scoring._scores import scores

Pair = tuple[NDArray[np.float64], NDArray[np.float64]]


def score_fixed(
    outputs: Tensor, scored: Tensor, measured: Tensor, trials: Trials | None, n_surrogates: int = 200
) -> tuple[Pair, Pair, Chance]:
    """Return r and FVAF, each (1, targets), the baseline's, and chance from outputs with scrambled phases.

    `scored` marks the outputs that `measured` belongs to. The baseline is this recording's own mean
    trajectory, or mean, which favours it over the decoder.
    """

    def pair(guess: Tensor, truth: Tensor) -> Pair:
        r, fvaf = torch.stack(scores(guess, truth)).cpu().numpy()[:, None]
        return r, fvaf.round(15) + 0.0  # the mean itself accounts for none, not for 1e-33

    typical = measured.mean(0).expand_as(measured)
    if trials:
        typical = mean_trajectory(trials, measured, np.arange(len(trials.lengths)), trials.progress)
    scramble = phase_scrambler(outputs)
    r, fvaf = np.hstack(
        [pair(scramble([rng])[scored], measured) for rng in np.random.default_rng(0).spawn(n_surrogates)]
    )
    own = pair(outputs[scored], measured)
    return own, pair(typical, measured), Chance("phase", own[0][0], r, fvaf)
