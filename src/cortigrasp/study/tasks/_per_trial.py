"""What the two tasks with one sample a trial have in common."""

import torch
from torch import Tensor

from cortigrasp.errors import CortigraspError
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.stages import Standardise
from cortigrasp.study._job import Job
from cortigrasp.study.inputs._channels import features_of


def chosen_features(job: Job, front_end: FrontEnd) -> list[int]:
    if isinstance(job.settings.channels, int):
        raise CortigraspError(
            "The best N channels are ranked for continuous targets only. Give channels a set or a list."
        )
    return features_of(front_end, job.settings.channels, "channels")


def windows(x: Tensor, ends: Tensor, count: int) -> Tensor:
    """Return the `count` rows that end at each of `ends`, as (*ends.shape, count, features)."""
    return x[ends.unsqueeze(-1) + torch.arange(1 - count, 1, device=x.device)]


def lagged_scaler(rows: Tensor, features: list[int], n_features: int) -> Standardise:
    """Return what picks `features` from each lag of a full row, and scales them as `rows` need."""
    lags = torch.arange(rows.shape[1] // len(features)) * n_features
    spread = rows.std(0, correction=0)
    columns = (lags[:, None] + torch.tensor(features)).flatten().to(rows.device)
    return Standardise.of(columns, rows.mean(0), torch.where(spread > 0, 1 / spread, 0.0))
