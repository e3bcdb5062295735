"""The stage of `adapt=running`."""

import math

import torch
from torch import Tensor

from cortigrasp.stages._stage import Stage, exporting
from cortigrasp.stages.adaptation._leaky import PIECE, after_each, decay_per_row, leaky_sum, ramp
from cortigrasp.stages.adaptation._screens import ActivityMeter, FaultScreen

_N_AXES = 3
_STEADY_SECONDS = 60.0  # behaviour's mean is taken to vary as much as a mean over this time does
_POSTURE_SECONDS = 3.0  # and a held posture as much as a mean over this time
_LARGEST = 1e6  # SDs; no statistic sees more of an artefact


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
    >>> from cortigrasp.stages import fit_adaptation, run_stages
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
        )
        self.outlasts_breaks = True
        self.n_features = n_features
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
        z = self.standardised(x)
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
        y = level + (x - level - self.scale * shift) * gain
        carried = torch.cat([screen_state.flatten(), meter_state.flatten(), running[-1]])
        return torch.where(is_dead > 0, level, y), carried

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
