"""One-against-one support vector machines that share their kernel weights."""

from torch import Tensor

from cortigrasp.solvers.kernel._mkl import solve_mkl
from cortigrasp.solvers.kernel._pairwise import Machines, class_pairs


def fit_svms(
    kernels: Tensor,
    labels: Tensor,
    costs: Tensor,
    n_classes: int,
    *,
    tol: float,
    max_iter: int,
    start: tuple[Tensor, Tensor] | None = None,
) -> Machines:
    """Fit all pairs of classes, for every problem of the batch at every penalty.

    kernels: (batch, kernels, trials, trials). labels: (batch, trials), where -1 leaves a trial out; every
    class must be there. costs: (batch, penalties, trials), each trial's C.
    start: coefficients and weights to warm-start from, shaped as in `Machines`.
    """
    n_batch, n_kernels, n_trials, _ = kernels.shape
    first, second = class_pairs(n_classes, labels.device).unsqueeze(-1)
    signs = (labels.unsqueeze(1) == first).to(kernels.dtype) - (labels.unsqueeze(1) == second).to(
        kernels.dtype
    )
    # Each pair's own trials come first. Trials of other classes pad it to the size of the largest pair.
    size = int((signs != 0).sum(-1).max())
    members = (signs == 0).argsort(dim=-1, stable=True)[..., :size]
    cells = (members.unsqueeze(-1) * n_trials + members.unsqueeze(-2)).flatten(-2).unsqueeze(2)
    every_pair = kernels.flatten(-2).unsqueeze(1).expand(-1, len(first), -1, -1)
    pair_kernels = every_pair.gather(-1, cells.expand(-1, -1, n_kernels, -1)).unflatten(-1, (size, size))
    places = members.unsqueeze(2).expand(-1, -1, costs.shape[1], -1)
    bounds = costs.unsqueeze(1).expand(-1, len(first), -1, -1).gather(-1, places)
    if start is not None:
        start = start[0].permute(0, 3, 1, 2).gather(-1, places), start[1]

    solution = solve_mkl(
        pair_kernels, signs.gather(-1, members), bounds, tol=tol, max_iter=max_iter, start=start
    )

    coefficients = kernels.new_zeros(n_batch, len(first), costs.shape[1], n_trials)
    coefficients = coefficients.scatter_(-1, places, solution.coefficients).permute(0, 2, 3, 1)
    return Machines(coefficients, solution.intercepts.mT, solution.weights, solution.objective, solution.gap)
