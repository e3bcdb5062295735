"""A Cholesky factor that is kept as its lower panels, in about half the memory of the square."""

from collections.abc import Iterable

import torch
from torch import Tensor


class PanelFactor:
    """Factorises a symmetric matrix, whose lower block triangle is given as panels that it may overwrite.

    If the matrix is not positive definite, `failed` is true and every solution is NaN.
    """

    def __init__(self, panels: Iterable[Tensor]) -> None:
        self._panels: list[Tensor] = []
        self.failed = False
        for panel in panels:
            n_rows, width = panel.shape
            for earlier in self._panels:
                rows = earlier[-n_rows:]
                panel.addmm_(rows, rows[:width].T, alpha=-1)
            corner, failed = torch.linalg.cholesky_ex(panel[:width])
            if failed:
                self.failed = True
                return
            panel[:width] = corner
            below = panel[width:]
            torch.linalg.solve_triangular(corner.T, below, upper=True, left=False, out=below)
            self._panels.append(panel)

    def solve(self, side: Tensor) -> Tensor:
        """Return the matrix's inverse times `side`, (unknowns, m)."""
        if self.failed:
            return torch.full_like(side, torch.nan)
        solved = side.T.clone(memory_format=torch.contiguous_format).T
        steps = []
        for panel in self._panels:
            n_rows, width = panel.shape
            rows = solved[-n_rows:]
            steps.append((panel[:width], panel[width:], rows[:width], rows[width:]))
        for corner, below, own, later in steps:
            torch.linalg.solve_triangular(corner, own, upper=False, out=own)
            later.addmm_(below, own, alpha=-1)
        for corner, below, own, later in reversed(steps):
            own.addmm_(below.T, later, alpha=-1)
            torch.linalg.solve_triangular(corner.T, own, upper=True, out=own)
        return solved
