"""Functions and means of symmetric matrices, batched, and safe where a matrix has lost rank."""

import torch
from torch import Tensor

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
