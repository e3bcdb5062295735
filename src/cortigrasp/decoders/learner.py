"""Learning from one trial or block after another, by recursive ridge regression on a decoder's design.

`partial_fit`, `start`, `adapt=supervised` and `live --learn` all come here.
"""

import copy
import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.decoders.memory import Learns, principal_rows

BLOCK_SECONDS = 10.0  # from one update to the next, where there are no trials
_FIRST_TRUST = 0.7
_CURVATURE = 0.8  # of the log loss, over the number of classes
_WILD = 100.0  # times the mean square of a usual row
_RECENT_TRIALS, _RECENT_BLOCKS = 20, 3
# An update is undone if it adds more than this: to the mean log loss, or as a share of the squared error.
_WORSE_LOSS, _WORSE_ERROR = 0.05, 0.1


@dataclass(frozen=True)
class Pace:
    """How quickly a decoder learns in use. All are in rows, which for a classifier are trials.

    What it was fitted on counts as `start` rows, and `ridge` holds it near the weights that it began with.
    It forgets over `memory` rows, and takes `doubt` rows of evidence to trust what it has learnt more or
    less.
    """

    start: float
    ridge: float
    memory: float
    doubt: float

    @classmethod
    def at(cls, sfreq: float | None) -> "Pace":
        """Return the pace for features at this rate, or with None, for trials."""
        return cls(20, 1, 300, 1) if sfreq is None else cls(60 * sfreq, 30 * sfreq, 600 * sfreq, 2 * sfreq)


class Learner:
    """Learns a correction to a decoder, which is itself untouched until `commit`.

    With no `pace`, new rows count as much as those of the fit, as if all had been fitted together. With one,
    the correction is used only as far as it has helped on rows that it had not yet learnt from, and an update
    that harms the recent rows is rolled back. It can learn `n_sets` of targets side by side, for surrogates.
    Targets and outputs are (rows, sets, outputs), and a class is a one among zeros.

    Examples
    --------
    >>> from cortigrasp.decoders import WienerFilter
    >>> x = torch.randn(400, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    >>> decoder = WienerFilter(1, 0.0).fit(x[:200], x[:200])
    >>> learner, sources = Learner(decoder), decoder.sources()
    >>> learner.learn(sources(x[200:], sources.initial_state, 0)[0], 3 * x[200:, None])
    True
    >>> learner.commit()
    >>> round(float(decoder.coef_[0, 0, 0]))
    2
    """

    def __init__(self, decoder: Learns, pace: Pace | None = None, n_sets: int = 1) -> None:
        self.decoder, self.pace, memory = decoder, pace, decoder.remembered()
        self._read_out = memory.read_out
        self._classifies = memory.read_out.classifies
        self._scatter, self._count = memory.scatter, memory.count
        self._ridge: Any = pace.ridge if pace else memory.penalty
        if pace:
            self._fade((pace.start / memory.count).clamp(max=1))
        n_columns, n_outputs = memory.read_out.weights.shape
        self._change = memory.scatter.new_zeros(n_columns, n_sets, n_outputs)
        # How much the change has helped, how large it was, the squared error without it, and the rows.
        self._evidence = memory.scatter.new_zeros(4, n_sets, 1 if self._classifies else n_outputs)
        self._recent: deque[tuple[Tensor, Tensor, Tensor]] = deque(
            maxlen=_RECENT_TRIALS if self._classifies else _RECENT_BLOCKS
        )

    @property
    def trust(self) -> Tensor:
        """The share of the change that is used, from 0 to 1, for each set and target."""
        helped, size, error, n_rows = self._evidence
        if self.pace is None:
            return torch.ones_like(size)
        doubt = self.pace.doubt * (1.0 if self._classifies else error / n_rows.clamp(min=1)) + 1e-200
        return ((helped + _FIRST_TRUST * doubt) / (size + doubt)).clamp(0, 1)

    @property
    def weights(self) -> Tensor:
        """What the decoder's read-out is to have now."""
        return self._read_out.weights + (self.trust * self._change)[:, 0]

    def predict(self, rows: Tensor, learnt: bool = True) -> Tensor:
        """Return the outputs for rows of the decoder's `sources`, with or without what has been `learnt`."""
        design, start = self._read(rows)
        return self._link(start + learnt * self.trust * torch.tensordot(design, self._change, 1))

    @torch.no_grad()
    def learn(self, rows: Tensor, targets: Tensor) -> bool:
        """Update on one trial or block. Return False if the first set's update was rolled back."""
        design, start = self._read(rows)
        if self.pace:  # an artefact would leave its mark on the scatter for hours
            is_usual = (design[:, :-1].square().mean(1) < _WILD)[:, None]
            design, targets = design * is_usual, torch.where(is_usual[..., None], targets, self._link(start))
        added = torch.tensordot(design, self._change, 1)
        errors = targets - self._link(start + added)
        if self._classifies:
            errors = errors * (errors.shape[2] / _CURVATURE)
        kept = math.exp(-len(rows) / self.pace.memory) if self.pace else 1.0
        self._fade(kept)
        self._count = self._count + len(rows)
        # As the scatter fades, the ridge draws the change back to zero.
        pull = design.T @ errors.flatten(1) - (1 - kept) * self._ridge * self._change.flatten(1)
        step = self._solve(design, pull).view_as(self._change)
        if self.pace is None:
            self._change = self._change + step
            return True
        self._weigh(start, added, targets, kept**3)
        is_harmful = self._harms(step)
        self._change = self._change + torch.where(is_harmful[:, None], 0.0, step)
        self._recent.append((design, start, targets))
        return not bool(is_harmful[0])

    def copy(self) -> "Learner":
        """Return one that stays as this one is now. An update replaces tensors, and changes none."""
        other = copy.copy(self)
        other._recent = self._recent.copy()
        return other

    def commit(self) -> None:
        """Put what was learnt into the decoder. This learner is then spent."""
        memory = self.decoder.memory
        memory.read_out.weights, memory.has_learnt = self.weights, True
        memory.scatter, memory.count = self._scatter.contiguous(), self._count
        if memory.kind == "lags":
            memory.fold_into(self.decoder._scoring_model)

    def _read(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the design, and the outputs of the decoder as it started."""
        design = self._read_out.design(rows)
        return design, (rows[:, : self._read_out.n_outputs] + design @ self._read_out.weights)[:, None]

    def _link(self, outputs: Tensor) -> Tensor:
        return outputs.softmax(2) if self._classifies else outputs

    def _fade(self, share: Any) -> None:
        self._scatter = self._scatter * (share**0.5 if self._classifies else share)
        self._count = self._count * share

    def _solve(self, design: Tensor, right: Tensor) -> Tensor:
        """Add the design to the scatter, and return (scatter + ridge)^-1 @ right."""
        if self._classifies:
            axes, squares = principal_rows(torch.cat([self._scatter, design]))
            self._scatter = axes[: len(self._scatter)]
            return (right - axes.T @ (axes @ right / (squares + self._ridge)[:, None])) / self._ridge
        self._scatter = self._scatter.addmm(design.T, design)
        system = self._scatter.clone()
        system.diagonal().add_(self._ridge)
        return torch.cholesky_solve(right, torch.linalg.cholesky_ex(system)[0])

    def _weigh(self, start: Tensor, added: Tensor, targets: Tensor, kept: float) -> None:
        """Note what the change did for rows that it had not yet seen."""
        if self._classifies:  # a Newton step on the log loss, from the trust that was in use
            trust = self.trust
            shares = self._link(start + trust * added)
            size = (shares * (added - (shares * added).sum(2, keepdim=True)).square()).sum(2, keepdim=True)
            helped = (added * (targets - shares)).sum(2, keepdim=True) + size * trust
            parts = [helped, size, size, torch.ones_like(size)]
        else:
            errors = targets - start
            parts = [added * errors, added.square(), errors.square(), torch.ones_like(added)]
        self._evidence = kept * self._evidence + torch.stack(parts).sum(1)

    def _harms(self, step: Tensor) -> Tensor:
        """Say for each set whether the step makes the recent rows clearly worse."""
        is_harmful = ~step.sum((0, 2)).isfinite()
        if len(self._recent) < (_RECENT_TRIALS // 4 if self._classifies else 1):
            return is_harmful
        design, start, targets = (torch.cat(parts) for parts in zip(*self._recent, strict=True))
        before = start + torch.tensordot(design, self._change, 1)
        both = torch.stack([before, before + torch.tensordot(design, step, 1)])
        if self._classifies:
            losses = -(both.log_softmax(3) * targets).sum(3).mean(1)
            return is_harmful | (losses[1] > losses[0] + _WORSE_LOSS)
        errors = (both - targets).square().sum(1) + 1e-200
        return is_harmful | ((errors[1] / errors[0]).mean(1) > 1 + _WORSE_ERROR)


def block_sizes(rows: Indices, sfreq: float, trial: Indices | None = None) -> list[int]:
    """Divide rising rows into what is learnt from at once: each trial, or else blocks that end at any gap."""
    ends = np.flatnonzero(np.diff(rows) != 1 if trial is None else np.diff(trial)) + 1
    most = max(round(BLOCK_SECONDS * sfreq), 1)
    runs = np.diff(np.r_[0, ends, len(rows)]).tolist()
    return [min(most, length - done) for length in runs for done in range(0, length, most)]
