"""From a window to covariances in bands, and on to features: the tangent space, CSP and whitening."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from cortigrasp.stages.base import FittedStage, Stage
from cortigrasp.stages.windows import cosine_basis

MEANS = ("euclid", "logeuclid", "riemann")
_RIEMANN_TOLERANCE = 1e-6
_RIEMANN_STEPS = 50


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and eigenvectors of any number of matrices.

    On a GPU, torch gives cuSOLVER a whole batch at once, and that refuses more than about 31,000 matrices.
    """
    most = 16_384
    if matrices.device.type == "cpu" or matrices.numel() <= most * matrices.shape[-1] ** 2:
        return torch.linalg.eigh(matrices)
    parts = [torch.linalg.eigh(some) for some in matrices.flatten(0, -3).split(most)]
    values, vectors = torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def with_eigenvalues(vectors: Tensor, values: Tensor) -> Tensor:
    """Return the symmetric matrices that have these eigenvectors, in columns, and eigenvalues."""
    return (vectors * values.unsqueeze(-2)) @ vectors.transpose(-1, -2)


def in_range(values: Tensor) -> Tensor:
    """Mark the eigenvalues that are more than rounding error, that of float32 samples included."""
    return values > 1e-11 * values.amax(-1, keepdim=True).clamp(min=1e-200)


def whitener(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return each matrix's inverse square root on its range, and the projector on what it lacks.

    `W @ C @ W + projector` then has full rank, and its logarithm is zero in the missing directions.
    """
    values, vectors = eigh(matrices)
    kept = in_range(values)
    gains = values.clamp(min=1e-200).rsqrt() * kept
    return with_eigenvalues(vectors, gains), with_eigenvalues(vectors, (~kept).to(values.dtype))


def logarithm(whitened: Tensor) -> Tensor:
    """Return the matrix logarithm. A direction with no power counts as a millionth of the reference's."""
    values, vectors = eigh(whitened)
    return with_eigenvalues(vectors, values.clamp(min=1e-6).log())


def exponential(matrices: Tensor) -> Tensor:
    values, vectors = eigh(matrices)
    return with_eigenvalues(vectors, values.exp())


def square_root(matrices: Tensor) -> Tensor:
    values, vectors = eigh(matrices)
    return with_eigenvalues(vectors, values.clamp(min=0).sqrt() * in_range(values))


def traces(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)


def robust_mean(matrices: Tensor) -> Tensor:
    """Return the arithmetic mean over the first axis, with no trial counted above 10 times the median."""
    power = traces(matrices)
    limit = 10 * power.median(0).values
    weights = torch.where((power > limit) & (limit > 0), limit / power, 1.0)
    return (matrices * weights[..., None, None]).mean(0)


def mean_covariance(matrices: Tensor, kind: str) -> Tensor:
    """Return the mean of (trials, channels, channels), of one of the kinds in `MEANS`."""
    mean = robust_mean(matrices)
    if kind == "euclid":
        return mean
    if kind == "riemann":
        return _riemann_mean(matrices, mean)
    _, missing = whitener(mean)
    scale = traces(mean).clamp(min=1e-200) / len(mean)
    return (exponential(logarithm(matrices / scale + missing).mean(0)) - missing) * scale


def _riemann_mean(matrices: Tensor, arithmetic: Tensor) -> Tensor:
    """Newton's method on the summed squared distances. From a good start it takes about two steps.

    Whitened matrices are well conditioned, and their rounding averages out, so float32 serves for them.
    """
    mean = _midway_to_harmonic(matrices, arithmetic)
    for _ in range(_RIEMANN_STEPS):
        inverse_root, missing = whitener(mean)
        whitened = inverse_root @ matrices @ inverse_root + missing
        values, vectors = eigh(whitened.float())
        logs = values.clamp(min=1e-6).log()
        gradient = with_eigenvalues(vectors, logs).mean(0)
        step = _newton_step(vectors, logs, gradient).to(mean.dtype)
        root = square_root(mean)
        mean = root @ exponential(step) @ root
        # The step just taken has left a thousandth of this error, or less.
        if gradient.square().sum() / len(mean) < _RIEMANN_TOLERANCE:
            break
    return mean


def _midway_to_harmonic(matrices: Tensor, arithmetic: Tensor) -> Tensor:
    """The Riemannian mean lies between the arithmetic and the harmonic one, which take no decomposition."""
    inverse_root, missing = whitener(arithmetic)
    whitened = inverse_root @ matrices @ inverse_root + missing
    whitened.diagonal(dim1=1, dim2=2).add_(1e-3)  # a flat trial must not rule the harmonic mean
    towards_harmonic, _ = whitener(torch.linalg.inv_ex(whitened.float())[0].mean(0).to(whitened.dtype))
    root = square_root(arithmetic)
    return root @ towards_harmonic @ root


def _newton_step(vectors: Tensor, logs: Tensor, gradient: Tensor) -> Tensor:
    """Solve by conjugate gradients. In a trial's eigenvectors, the Hessian scales entries by d coth d."""
    half_gaps = (logs.unsqueeze(-1) - logs.unsqueeze(-2)).abs().clamp(min=1e-4) / 2
    curvature = half_gaps / half_gaps.tanh()
    step = torch.zeros_like(gradient)
    residual = direction = gradient
    size = residual.square().sum()
    for _ in range(3):
        bent = (vectors @ (vectors.mT @ direction @ vectors * curvature) @ vectors.mT).mean(0)
        length = size / (direction * bent).sum().clamp(min=1e-30)
        step = step + length * direction
        residual = residual - length * bent
        previous, size = size, residual.square().sum()
        if size / len(gradient) < 1e-12:
            break
        direction = residual + size / previous.clamp(min=1e-30) * direction
    return step


def cosines_in(band: Sequence[float], n_samples: int, sfreq: float) -> range:
    """Return the rows of `cosine_basis` with low <= frequency < high. The mean is in no band."""
    inside = [k for k in range(1, n_samples) if band[0] <= k * sfreq / (2 * n_samples) < band[1]]
    return range(inside[0], inside[-1] + 1) if inside else range(0)


class BandCovariances(Stage):
    """Give the channels' shrunk covariance in each tile of frequency and time of a window.

    A band is cut out of the span's cosine transform. So the filter has no delay and no transient, sees
    nothing outside the window, and takes one matrix product for the whole bank.

    Parameters
    ----------
    n_samples, n_channels : int
        The window's size. An input row is (samples * channels), oldest sample first.
    sfreq : float
        Its sampling rate, in Hz.
    tiles : list of (low, high, start, stop)
        A band in Hz, and a span of the window in samples. An output row is (tiles * channels * channels).
    shrinkage : float or 'auto'
        The share of a covariance that is replaced by the identity times its mean variance. 'auto' takes
        0.003, and more where a tile has fewer independent values than channels.

    Examples
    --------
    >>> time = torch.arange(200).double() / 100
    >>> alpha = torch.cos(2 * torch.pi * 10 * (time + 0.005))
    >>> stage = BandCovariances(200, 1, 100, [(8, 12, 0, 200), (12, 30, 0, 200)], 0.0)
    >>> stage(alpha[None], stage.initial_state, 0)[0].round(decimals=6).tolist()
    [[0.5, 0.0]]
    """

    basis: Tensor
    shrinkage: Tensor
    identity: Tensor

    def __init__(
        self,
        n_samples: int,
        n_channels: int,
        sfreq: float,
        tiles: Sequence[tuple[float, float, int, int]],
        shrinkage: float | str,
    ) -> None:
        super().__init__(
            n_samples=n_samples,
            n_channels=n_channels,
            sfreq=sfreq,
            tiles=[list(tile) for tile in tiles],
            shrinkage=shrinkage,
        )
        self.n_samples = n_samples
        self.n_channels = n_channels
        lengths = {stop - start for _, _, start, stop in tiles}
        cosines = {length: cosine_basis(length) / length**0.5 for length in lengths}
        blocks = []
        for low, high, start, stop in tiles:
            rows = list(cosines_in((low, high), stop - start, sfreq))
            blocks.append(torch.nn.functional.pad(cosines[stop - start][rows], (start, n_samples - stop)))
        self.sizes = [len(block) for block in blocks]
        self.keep("basis", torch.cat(blocks))
        shares = [_share(shrinkage, n_channels, size) for size in self.sizes]
        # Stored, so that a file keeps its meaning if the automatic rule changes.
        self.keep("shrinkage", [[[share]] for share in shares], stored=True)
        self.keep("identity", torch.eye(n_channels))

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        windows = x.unflatten(1, (self.n_samples, self.n_channels))
        # Without its first sample's level, a flat channel gives exact zeros.
        coefficients = torch.bmm(self.basis.expand(x.shape[0], -1, -1), windows - windows[:, :1])
        parts = coefficients.split_with_sizes(self.sizes, 1)
        matrices = torch.stack([torch.bmm(part.transpose(1, 2), part) for part in parts], 1)
        variance = traces(matrices)[:, :, None, None] / self.n_channels
        shrunk = matrices * (1 - self.shrinkage) + variance * self.shrinkage * self.identity
        return shrunk.flatten(1), state


def _share(shrinkage: float | str, n_channels: int, n_values: int) -> float:
    if shrinkage == "auto":
        # Little is best: the hand's sources lie in EEG's weak directions, which shrinkage drowns.
        return 0.003 + 0.02 * max(1 - n_values / n_channels, 0)
    return float(shrinkage)


class TangentSpace(FittedStage):
    """Whiten each covariance by the training trials' mean, and give the upper triangle of its logarithm.

    Entries off the diagonal are multiplied by the root of 2, so that a vector's length is the Riemannian
    distance to the mean. Directions that the training data lack, as after an average reference, give zeros.

    Parameters
    ----------
    n_matrices, n_channels : int
        An input row is (matrices * channels * channels). Each matrix has its own mean.
    mean : {'euclid', 'logeuclid', 'riemann'}
        The kind of mean. The first takes no iteration; it limits a trial to 10 times the median power.

    References
    ----------
    Barachant et al. (2012), IEEE Transactions on Biomedical Engineering 59:920.

    Examples
    --------
    >>> variances = torch.tensor([[1.0], [4.0]]).double()
    >>> stage = TangentSpace(1, 1, "riemann").fit(variances, torch.tensor([0, 1]))
    >>> stage.transform(variances).exp().round(decimals=6).tolist()
    [[0.5], [2.0]]
    """

    uses_labels = False
    whitener: Tensor
    missing: Tensor
    upper: Tensor
    weights: Tensor

    def __init__(self, n_matrices: int, n_channels: int, mean: str = "euclid") -> None:
        row, column = torch.triu_indices(n_channels, n_channels)
        super().__init__(n_matrices * len(row), n_matrices=n_matrices, n_channels=n_channels, mean=mean)
        self.mean = mean
        self.keep("whitener", torch.eye(n_channels).repeat(n_matrices, 1, 1), stored=True)
        self.keep("missing", torch.zeros_like(self.whitener), stored=True)
        self.keep("weights", (row != column).double() * (math.sqrt(2) - 1) + 1)
        self.register_buffer("upper", row * n_channels + column, persistent=False)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        stacks = x.unflatten(1, self.whitener.shape).unbind(1)
        means = torch.stack([mean_covariance(stack, self.mean) for stack in stacks])
        self.whitener, self.missing = whitener(means)
        return self

    def transform(self, x: Tensor) -> Tensor:
        matrices = x.unflatten(1, self.whitener.shape)
        logs = logarithm(self.whitener @ matrices @ self.whitener + self.missing)
        return (logs.flatten(2).index_select(2, self.upper) * self.weights).flatten(1)


class CommonSpatialPatterns(FittedStage):
    """Give the log variance of the spatial filters whose power differs most between the classes.

    Two classes share one set of filters, ordered by how far a class's share of the power lies from a half.
    With more classes, each is set against the mean of the others, and their best filters are taken in turn.
    Filters lie in the range of the training data; any beyond its rank give zeros.

    Parameters
    ----------
    n_matrices, n_channels : int
        An input row is (matrices * channels * channels). Each matrix has its own filters.
    n_filters : int
        How many to keep for each matrix.

    Attributes
    ----------
    filters : Tensor, (matrices, channels, filters)

    References
    ----------
    Ramoser et al. (2000), IEEE Transactions on Rehabilitation Engineering 8:441.

    Examples
    --------
    >>> x = torch.tensor([[9.0, 0, 0, 1], [1.0, 0, 0, 1]]).double()
    >>> stage = CommonSpatialPatterns(1, 2, 1).fit(x, torch.tensor([0, 1]))
    >>> stage.transform(x).exp().round(decimals=6).tolist()
    [[0.9], [0.1]]
    """

    filters: Tensor

    def __init__(self, n_matrices: int, n_channels: int, n_filters: int) -> None:
        super().__init__(
            n_matrices * n_filters, n_matrices=n_matrices, n_channels=n_channels, n_filters=n_filters
        )
        self.shape = [n_matrices, n_channels, n_channels]
        self.keep("filters", torch.zeros(n_matrices, n_channels, n_filters), stored=True)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        matrices = x.unflatten(1, self.shape)
        means = torch.stack([robust_mean(matrices[labels == label]) for label in labels.unique()])
        others = (means.sum(0) - means) / (len(means) - 1)
        n_sets = 1 if len(means) == 2 else len(means)
        ranked = _ranked_filters(means[:n_sets], others[:n_sets])
        in_turn = ranked.permute(1, 2, 3, 0).flatten(2)
        self.filters = in_turn[..., : self.filters.shape[2]].contiguous()
        return self

    def transform(self, x: Tensor) -> Tensor:
        power = (x.unflatten(1, self.shape) @ self.filters * self.filters).sum(2)
        used = self.filters.abs().amax(1) > 0
        return (power.clamp(min=1e-6).log() * used).flatten(1)


def _ranked_filters(own: Tensor, others: Tensor) -> Tensor:
    """Return (..., channels, filters), the best first, scaled to a summed power of one."""
    values, vectors = eigh(own + others)
    kept = in_range(values)
    whitening = vectors * (values.clamp(min=1e-200).rsqrt() * kept).unsqueeze(-2)
    # A missing direction is given a share of -1, which keeps it apart from the real ones.
    whitened = whitening.mT @ own @ whitening - torch.diag_embed((~kept).to(own.dtype))
    shares, rotation = eigh(whitened)
    real = shares > -0.5
    order = torch.where(real, (shares - 0.5).abs(), -1.0).argsort(dim=-1, descending=True, stable=True)
    filters = whitening @ rotation * real.unsqueeze(-2)
    return filters.take_along_dim(order.unsqueeze(-2), -1)


class WhitenChannels(FittedStage):
    """Whiten by the channels' shrunk covariance over all times and training trials, and clip artefacts.

    Slow EEG is ruled by a few sources that all channels share. Without this step they would rule a classifier
    that has few trials to learn from.

    Parameters
    ----------
    n_times, n_channels : int
        A row is (times * channels).
    shrinkage : float
        The share of the covariance that is replaced by the identity times its mean variance.
    """

    uses_labels = False
    whitener: Tensor

    def __init__(self, n_times: int, n_channels: int, shrinkage: float) -> None:
        super().__init__(n_times * n_channels, n_times=n_times, n_channels=n_channels, shrinkage=shrinkage)
        self.shape = [n_times, n_channels]
        self.shrinkage = shrinkage
        self.keep("whitener", torch.eye(n_channels), stored=True)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        trials = x.unflatten(1, self.shape)
        covariance = robust_mean(trials.mT @ trials) / trials.shape[1]
        variance = traces(covariance) / len(covariance)
        target = variance * torch.eye(len(covariance), dtype=x.dtype, device=x.device)
        self.whitener, _ = whitener(torch.lerp(covariance, target, self.shrinkage))
        return self

    def transform(self, x: Tensor) -> Tensor:
        whitened = x.unflatten(1, self.shape) @ self.whitener
        return whitened.clamp(-6.0, 6.0).flatten(1)


class WhitenPotentials(FittedStage):
    """Whiten a window's course and its level apart, since offsets and drift would drown the course.

    A row is `n_bins` of the course and then the level, each with `n_channels`. See `WhitenChannels`.
    """

    uses_labels = False
    centre: Tensor

    def __init__(self, n_bins: int, n_channels: int, shrinkage: float) -> None:
        super().__init__((n_bins + 1) * n_channels, n_bins=n_bins, n_channels=n_channels, shrinkage=shrinkage)
        self.width = n_bins * n_channels
        self.course = WhitenChannels(n_bins, n_channels, shrinkage)
        self.level = WhitenChannels(1, n_channels, shrinkage)
        self.keep("centre", torch.zeros(n_channels), stored=True)

    def fit(self, x: Tensor, labels: Tensor) -> Self:
        self.centre = x[:, self.width :].mean(0)
        self.course.fit(x[:, : self.width], labels)
        self.level.fit(x[:, self.width :] - self.centre, labels)
        return self

    def transform(self, x: Tensor) -> Tensor:
        course = self.course.transform(x[:, : self.width])
        return torch.cat([course, self.level.transform(x[:, self.width :] - self.centre)], 1)
