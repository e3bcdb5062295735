"""The stage of `adapt=running`, and how it learns from training recordings what is usual."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cortigrasp.stages.base import Stage, exporting, run_stages
from cortigrasp.stages.running_statistics import (
    PIECE,
    SAME,
    ActivityMeter,
    FaultScreen,
    MovementBand,
    after_each,
    decay_per_row,
    leaky_sum,
    ramp,
)

_N_AXES = 3
_STEADY_SECONDS = 60.0  # behaviour's mean is taken to vary as much as a mean over this time does
_POSTURE_SECONDS = 3.0  # and a held posture as much as a mean over this time
_LARGEST = 1e6  # SDs; no statistic sees more of an artefact
_TAIL = 0.005  # the share of samples at either end that may be artefacts
_LEAST_LIMIT = 7.0  # SDs
_FLAT_SECONDS = (0.2, 10.0)  # the least and the most that a feature must stand still to count as flat
_SLOW_SECONDS = 10.0
_MOST_ROWS = 20_000  # of a recording, for its quantiles


def believed(deviation: Tensor, noise: Tensor, quiet: Tensor, usual_square: Tensor) -> Tensor:
    """Return the part of each deviation that is drift, given the variance `noise` that it has by chance.

    The size of the drift is judged from the columns that vary least by chance, which `quiet` averages. A
    column whose square exceeds `usual_square` is believed on its own evidence.
    """
    squares = deviation.square()
    common = (squares - noise).mm(quiet).clamp(min=0.0)
    drift = common + (squares - usual_square).clamp(min=0.0)
    return deviation * drift / (drift + noise)


class RunningAdaptation(Stage):
    """Bring each feature back to its level and spread in training, causally and without labels.

    The stage keeps a running mean and variance of each feature. It corrects only the part of their change
    that behaviour would not explain, so where nothing drifts it passes its input on almost unchanged.
    Artefacts, NaN and flat features do not enter the statistics, and nor do long rests and holds. A dead
    feature is replaced by its training mean. Make one with `fit_adaptation`.

    Parameters
    ----------
    n_features : int
        The number of inputs, and of outputs.
    sfreq : float
        Their rate, in Hz.
    memory : float
        The statistics' time constant, in seconds of usable, active signal.
    most_gain : float
        No feature is magnified or reduced by more than this factor.
    still : float
        Below this share of the training data's usual activity, the statistics stand still. They follow at
        full speed from twice this share.
    warm_up : int
        How many rows after each start are passed over, because their windows lack their past.
    copies : int
        How many times the features stand in a row, as moving averages do after them. All get the first's
        correction, since a decoder works on their differences.

    Attributes
    ----------
    centre, scale : Tensor
        A robust level and SD of each feature in training, (features,). The other attributes are in these SDs.
    mean, variance : Tensor
        What the running statistics came to in training, (features,).
    axes, mean_noise : Tensor
        The principal axes of the features' slow changes, and the variance along each of a mean over one row.
    variance_noise : Tensor
        The same for the logarithm of each feature's variance.
    to_own_part, own_variance : Tensor
        The matrix that leaves of each feature what the others do not explain, and that part's variance.

    Examples
    --------
    >>> from cortigrasp.stages.base import run_stages
    >>> day = torch.randn(2, 3000, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    >>> stage = fit_adaptation([day[0]], sfreq=10)
    >>> later = run_stages([stage], [2 * day[1] + 3])[-1000:]
    >>> round(float(later.mean().abs())), round(float(later.std()), 1)
    (0, 1.0)
    """

    centre: Tensor
    scale: Tensor
    mean: Tensor
    variance: Tensor
    axes: Tensor
    mean_noise: Tensor
    variance_noise: Tensor
    to_own_part: Tensor
    own_variance: Tensor
    quiet_axes: Tensor
    quiet_features: Tensor

    def __init__(
        self,
        n_features: int,
        sfreq: float,
        memory: float = 300.0,
        most_gain: float = 3.0,
        still: float = 0.3,
        warm_up: int = 1,
        copies: int = 1,
    ) -> None:
        n_axes = max(min(_N_AXES, n_features // 4), 1)
        sizes = [6 * n_features, 2 * (n_axes + 1), 4 * n_features]
        super().__init__(
            (sum(sizes),),
            n_features=n_features,
            sfreq=sfreq,
            memory=memory,
            most_gain=most_gain,
            still=still,
            warm_up=warm_up,
            copies=copies,
        )
        self.outlasts_breaks = True
        self.n_features, self.copies = n_features, copies
        self.state_sizes = sizes
        self.piece = PIECE
        self.steady_rows = _STEADY_SECONDS * sfreq
        self.posture_rows = _POSTURE_SECONDS * sfreq
        self.largest = _LARGEST
        self.decay = decay_per_row(memory, sfreq)
        self.most_log_gain = math.log(most_gain)
        self.still = float(still)
        self.screen = FaultScreen(n_features, sfreq, warm_up)
        self.meter = ActivityMeter(n_features, n_axes, sfreq, warm_up)
        for name in ("centre", "mean"):
            self.keep(name, torch.zeros(n_features), stored=True)
        for name in ("scale", "variance", "mean_noise", "variance_noise", "own_variance"):
            self.keep(name, torch.ones(n_features), stored=True)
        for name in ("quiet_axes", "quiet_features"):
            self.keep(name, torch.full((n_features, 1), 1 / n_features), stored=True)
        for name in ("axes", "to_own_part"):
            self.keep(name, torch.eye(n_features), stored=True)

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        if exporting() or x.shape[0] <= self.piece:
            return self._step(x, state, seen)
        outputs = []
        for piece in x.split(self.piece):
            y, state = self._step(piece, state, seen)
            outputs.append(y)
            seen += piece.shape[0]
        return torch.cat(outputs), state

    def standardised(self, x: Tensor) -> Tensor:
        """Return the features in training SDs. What is not finite counts as a huge artefact."""
        z = (x - self.centre) / self.scale
        return z.nan_to_num(nan=self.largest).clamp(-self.largest, self.largest)

    def gate(self, activity: Tensor) -> Tensor:
        """Return the weight of rows with this activity."""
        return ramp(activity, self.still, 2 * self.still + 1e-9)

    def _step(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        screen_state, meter_state, sums = state.split(self.state_sizes)
        z = self.standardised(x.narrow(1, 0, self.n_features))
        screened, screen_state = self.screen(z, screen_state.view(6, -1), seen)
        weight, is_dead, steps = screened.split(self.n_features, dim=1)
        activity, meter_state = self.meter(
            self.screen.clean_steps(steps, weight), meter_state.view(2, -1), seen
        )
        apart = z - self.mean
        own = (apart * weight).mm(self.to_own_part)
        weight = weight * self.gate(activity)

        inflow = torch.cat([weight, weight * apart, weight * apart.square(), weight * own.square()], dim=1)
        running = leaky_sum(sums, inflow, (weight * self.decay).repeat(1, 4))
        shift, gain = self._correction(after_each(running))
        level = self.centre + self.scale * self.mean
        apart = x.unflatten(1, (self.copies, self.n_features)) - level - (self.scale * shift).unsqueeze(1)
        y = level + apart * gain.unsqueeze(1)
        carried = torch.cat([screen_state.flatten(), meter_state.flatten(), running[-1]])
        return torch.where(is_dead.unsqueeze(1) > 0, level, y).flatten(1), carried

    def _correction(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """Return each feature's drift in training SDs, and the factor that restores its spread."""
        weight, total, squares, own_squares = sums.split(self.n_features, dim=1)
        count = weight.clamp(min=1.0)
        mean = total / count
        log_gain = self._log_gain(squares - total * mean, count)
        own_variance = own_squares / count - mean.mm(self.to_own_part).square()
        log_gain = self._in_proportion(log_gain, own_variance)
        return self._shift(mean, count.amax(1, keepdim=True)), log_gain.exp()

    def _in_proportion(self, log_gain: Tensor, own_variance: Tensor) -> Tensor:
        """Keep features that nearly repeat each other, as EEG channels do, in proportion.

        A decoder works on their small differences, which unequal gains would swamp. Had one's gain really
        changed, the part of it that the others do not explain would have grown by as much.
        """
        # A gain that all share shows in their own parts too, and a stronger source does not.
        own_ratio = (own_variance.clamp(min=0.0) + 1e-6) / (self.own_variance + 1e-6)
        by_own_parts = -own_ratio.log().mean(1, keepdim=True) / 2
        common = log_gain.mean(1, keepdim=True)
        common = torch.minimum(
            torch.maximum(common, by_own_parts.clamp(max=0.0)), by_own_parts.clamp(min=0.0)
        )
        grown = (own_variance * (2 * common).exp() - 2 * self.own_variance).clamp(min=1e-6).sqrt()
        limit = grown + 2 * self.most_log_gain * ramp(self.own_variance, 0.05, 0.3)
        return common + torch.maximum(torch.minimum(log_gain - common, limit), -limit)

    def _shift(self, mean: Tensor, count: Tensor) -> Tensor:
        # People do not move alike for ever, so no length of recording makes the mean of behaviour exact.
        noise = self.mean_noise * (1 / count + 1 / self.steady_rows)
        posture = 4 * (noise + self.mean_noise / self.posture_rows)
        return believed(mean.mm(self.axes), noise, self.quiet_axes, posture).mm(self.axes.t())

    def _log_gain(self, scatter: Tensor, count: Tensor) -> Tensor:
        # A feature with rare, large values needs many rows before a low variance means anything.
        ratio = (scatter / self.variance + self.variance_noise) / (count + self.variance_noise)
        noise = self.variance_noise / count
        log_ratio = believed(ratio.clamp(1e-2, 1e2).log(), noise, self.quiet_features, 4 * noise)
        return (-log_ratio / 2).clamp(-self.most_log_gain, self.most_log_gain)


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
