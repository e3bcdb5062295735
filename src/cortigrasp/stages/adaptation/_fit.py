"""Learning from training recordings what is usual, for the stage of `adapt=running`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cortigrasp.stages._stage import Stage, run_stages
from cortigrasp.stages.adaptation._leaky import PIECE
from cortigrasp.stages.adaptation._running import RunningAdaptation
from cortigrasp.stages.adaptation._screens import SAME, MovementBand

_TAIL = 0.005  # the share of samples at either end that may be artefacts
_LEAST_LIMIT = 7.0  # SDs
_FLAT_SECONDS = (0.2, 10.0)  # the least and the most that a feature must stand still to count as flat
_SLOW_SECONDS = 10.0
_MOST_ROWS = 20_000  # of a recording, for its quantiles


def fit_adaptation(recordings: Sequence[Tensor], sfreq: float, **settings: Any) -> RunningAdaptation:
    """Return the stage that brings features back to what they were in these recordings. It needs no labels.

    Parameters
    ----------
    recordings : list of Tensor
        Each one's finite features, (rows, features) in float64. Their levels may differ.
    sfreq : float
        The features' rate, in Hz.
    **settings
        Other arguments of `RunningAdaptation`.
    """
    stage = RunningAdaptation(recordings[0].shape[1], sfreq, **settings).to(recordings[0].device)
    _fit_ranges(stage, recordings)
    _fit_flatness(stage, recordings, sfreq)
    _fit_activity(stage, recordings, sfreq)
    _fit_statistics(stage, recordings, sfreq)
    return stage


def _run(stage: Stage, x: Tensor) -> Tensor:
    return run_stages([stage], x.split(PIECE))


def _screened(stage: RunningAdaptation, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return each sample's weight and clean step, for a recording taken about its own level."""
    z = stage.standardised(x)
    weight, _, steps = _run(stage.screen, z - _thinned(z).median(0).values).chunk(3, dim=1)
    return weight, stage.screen.clean_steps(steps, weight)


def _thinned(x: Tensor) -> Tensor:
    return x[:: len(x) // _MOST_ROWS + 1]


def _fit_ranges(stage: RunningAdaptation, recordings: Sequence[Tensor]) -> None:
    levels, variances, reaches = [], [], []
    for x in recordings:
        ordered = _thinned(x).sort(0).values
        n_tail = int(_TAIL * len(ordered))
        trimmed = ordered.clamp(ordered[n_tail], ordered[-1 - n_tail])
        # A unit that fires less often than the tail would be trimmed to nothing.
        trimmed = torch.where(trimmed[0] < trimmed[-1], trimmed, ordered)
        levels.append(trimmed.mean(0))
        variances.append(trimmed.var(0, correction=0))
        reaches.append(torch.maximum(trimmed[-1] - levels[-1], levels[-1] - trimmed[0]))
    scale = torch.stack(variances).mean(0).sqrt()
    stage.centre.copy_(torch.stack(levels).mean(0))
    stage.scale.copy_(torch.where(scale > 1e-12 * stage.centre.abs(), scale, 1.0))
    reach = torch.stack(reaches).amax(0) / stage.scale
    stage.screen.limit.copy_((2 * reach).clamp(min=_LEAST_LIMIT))


def _fit_flatness(stage: RunningAdaptation, recordings: Sequence[Tensor], sfreq: float) -> None:
    """A feature counts as flat once it has stood still three times as long as it ever did in training."""
    longest = torch.zeros_like(stage.scale)
    for x in recordings:
        rows = torch.arange(len(x), device=x.device).unsqueeze(1)
        has_moved = x.diff(dim=0, prepend=x[:1]).abs() > SAME * stage.scale
        standing = rows - (rows * has_moved).cummax(0).values
        longest = torch.maximum(longest, standing.amax(0))
    least, most = (max(seconds * sfreq, 2.0) for seconds in _FLAT_SECONDS)
    stage.screen.flat_rows.copy_((3 * longest).clamp(least, most))
    stage.screen.goes_silent.copy_(longest > least)


def _fit_activity(stage: RunningAdaptation, recordings: Sequence[Tensor], sfreq: float) -> None:
    meter = stage.meter
    band = MovementBand(stage.n_features, sfreq, meter.warm_up).to(stage.scale.device)
    steps = [_screened(stage, x)[1] for x in recordings]
    scatter = torch.zeros_like(stage.axes)
    for some in steps:
        swings = _run(band, some)
        scatter += swings.T @ swings
    meter.axes.copy_(torch.linalg.eigh(scatter).eigenvectors[:, -meter.n_axes :])
    activity = torch.cat([_run(meter, some) for some in steps])
    # The mean, since the median of a recording that is mostly rest would be the level of rest.
    meter.usual.copy_(activity.mean().clamp(min=1e-12))


def _fit_statistics(stage: RunningAdaptation, recordings: Sequence[Tensor], sfreq: float) -> None:
    """Weigh the samples as the stage will, so that its statistics come to these when nothing drifts."""
    total_weight, total, squares, variance_scatter = stage.scale.new_zeros(4, stage.n_features)
    scatter, mean_scatter = stage.axes.new_zeros(2, *stage.axes.shape)
    n_rows = 0.0
    for x in recordings:
        weight, steps = _screened(stage, x)
        weight = weight * stage.gate(_run(stage.meter, steps))
        z = stage.standardised(x)
        count = weight.sum(0).clamp(min=1e-9)
        mean = (weight * z).sum(0) / count
        deviations = (z - mean).square()
        variance = ((weight * deviations).sum(0) / count).clamp(min=1e-12)
        total_weight += count
        total += count * mean
        squares += count * variance

        span = max(min(round(_SLOW_SECONDS * sfreq), len(x) // 8), 1)
        weighted = weight * (z - mean)
        scatter += weighted.T @ weighted
        mean_sums = _window_sums(weighted, span)
        mean_scatter += mean_sums.T @ mean_sums / span
        variance_scatter += _window_sums(weight * (deviations / variance - 1), span).square().sum(0) / span
        n_rows += float(weight.amax(1).sum())
    stage.mean.copy_(total / total_weight)
    stage.variance.copy_((squares / total_weight).clamp(min=1e-6))
    noise, axes = torch.linalg.eigh(mean_scatter / max(n_rows, 1.0))
    stage.axes.copy_(axes)
    # A short recording leaves most axes with no slow change at all, which is not to be trusted.
    stage.mean_noise.copy_(noise.clamp(min=0.0) + 0.25 * noise.mean() + 1e-6)
    stage.variance_noise.copy_((variance_scatter / total_weight).clamp(min=2.0))
    _fit_own_parts(stage, scatter / max(n_rows, 1.0))
    stage.quiet_axes.copy_(_quieter_half(stage.mean_noise))
    stage.quiet_features.copy_(_quieter_half(stage.variance_noise))


def _fit_own_parts(stage: RunningAdaptation, covariance: Tensor) -> None:
    """Regress each feature on all the others, with a little ridge since an average reference removes rank."""
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    precision = torch.linalg.inv(covariance + 1e-3 * identity)
    stage.to_own_part.copy_(precision / precision.diagonal())
    stage.own_variance.copy_((stage.to_own_part * (covariance @ stage.to_own_part)).sum(0))


def _window_sums(values: Tensor, span: int) -> Tensor:
    sums = values.cumsum(0)
    return sums[span:] - sums[:-span]


def _quieter_half(noise: Tensor) -> Tensor:
    """Return the weights, (columns, 1), that average the columns with the least noise."""
    is_quiet = (noise <= noise.median()).to(noise.dtype)
    return (is_quiet / is_quiet.sum()).unsqueeze(1)
