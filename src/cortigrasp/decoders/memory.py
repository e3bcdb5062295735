"""What a fitted decoder keeps in order to learn more: moments, and never a trial or a sample.

Any decoder learns in the same way. Beside its outputs it has a *design*, some columns that a linear map can
read, and what it learns is such a map, added to the outputs.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from cortigrasp.decoders.feature_runs import FeatureRuns
from cortigrasp.errors import CortigraspError
from cortigrasp.solvers.devices import upload
from cortigrasp.solvers.split import Split
from cortigrasp.stages import MovingAverages, Parallel, Sequential, Stage, Standardise
from cortigrasp.stages.linear import lagged_rows, last_rows

MOST_COLUMNS = 600  # of a regressor's design, which bounds an update's time and the file's size
_MOST_AXES = 128  # of a classifier's scatter
_FEWEST_SCALES, _MOST_SCALES = 3, 5  # bins of lags, or spans of moving averages
_LONGEST_SPAN, _LONGEST_SECONDS = 32, 1.6  # in samples, or in seconds where that is longer
_LEAD_IN = 3  # longest spans
_SAMPLE_PIECES, _SAMPLE_ROWS, _SAMPLE_TRIALS = 12, 250, 1000
_USUAL_PENALTY = 600.0  # rows
_CLASS_PENALTY = 3.0  # trials
_SCORE_GAIN = 0.14  # of log odds in a classifier's design, whose features have a length of one
# What each kind of design is clipped to, and its constant column. A large constant escapes the penalty.
_LIMITS = {"lags": math.inf, "averages": 6.0, "classes": 3.0}
_CONSTANTS = {"lags": 1e4, "averages": 1e4, "classes": 0.15}
Kind = Literal["lags", "averages", "classes"]


class ReadOut(Stage):
    """Add a linear map of the design to a decoder's outputs. An input row is the outputs, then the rest.

    A classifier's outputs come as log odds, and leave as probabilities.
    """

    centre: Tensor
    gain: Tensor
    weights: Tensor

    def __init__(self, n_columns: int, n_outputs: int, kind: Kind) -> None:
        super().__init__(n_columns=n_columns, n_outputs=n_outputs, kind=kind)
        self.n_outputs, self.classifies = n_outputs, kind == "classes"
        self.limit, self.constant = min(_LIMITS[kind], 1e300), _CONSTANTS[kind]
        self.keep("centre", torch.zeros(n_columns), stored=True)
        self.keep("gain", torch.zeros(n_columns), stored=True)
        self.keep("weights", torch.zeros(n_columns + 1, n_outputs), stored=True)

    def design(self, rows: Tensor) -> Tensor:
        scaled = ((rows - self.centre) * self.gain).clamp(-self.limit, self.limit)
        return torch.cat([scaled, rows.new_full((rows.shape[0], 1), self.constant)], 1)

    def corrected(self, rows: Tensor) -> Tensor:
        outputs = torch.addmm(rows.narrow(1, 0, self.n_outputs), self.design(rows), self.weights)
        return outputs.softmax(1) if self.classifies else outputs

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        return self.corrected(x), state


class LagBins(Stage):
    """Give the sums of some features over bins of their lags, by `basis` (lags, bins), oldest bin first."""

    basis: Tensor

    def __init__(self, n_features: int, n_lags: int, n_bins: int) -> None:
        super().__init__((n_lags, n_features), n_lags - 1)
        members = (torch.arange(n_lags)[:, None] * n_bins // n_lags == torch.arange(n_bins)).double()
        self.keep("basis", members / members.sum(0).sqrt())

    def forward(self, x: Tensor, state: Tensor, seen: int) -> tuple[Tensor, Tensor]:
        joined, n_lags = torch.cat([state, x]), self.history + 1
        windows = lagged_rows(joined, x.shape[0], n_lags).unflatten(1, (n_lags, x.shape[1]))
        return (self.basis.t() @ windows).flatten(1), last_rows(joined, n_lags)


class Memory(nn.Module):
    """The `scatter` of a decoder's design over `count` rows, and the `read_out` that it has learnt since.

    A regressor's design has its `features` at several `scales`: bins of a linear filter's lags, or else
    moving averages. A classifier's may be thousands wide, so its scatter is kept as the largest principal
    axes, one a row. `penalty` is the ridge under which more data count as if they had been fitted too.
    """

    scatter: Tensor
    count: Tensor
    penalty: Tensor

    def __init__(
        self,
        n_columns: int,
        n_outputs: int,
        kind: Kind,
        features: Sequence[int] = (),
        scales: Sequence[float] = (),
        has_learnt: bool = False,
    ) -> None:
        super().__init__()
        self.kind, self.features, self.scales, self.has_learnt = (
            kind,
            list(features),
            list(scales),
            has_learnt,
        )
        self.read_out = ReadOut(n_columns, n_outputs, kind)
        height = min(n_columns + 1, _MOST_AXES) if kind == "classes" else n_columns + 1
        for name, shape in {"scatter": (height, n_columns + 1), "count": (), "penalty": ()}.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("features", "scales", "has_learnt")}
        return self.read_out.settings() | own

    def sources(self, model: Any) -> Stage:
        """Return the stage from a regressor's features to the rows that the read-out takes."""
        return _sources(model, self.kind, self.features, self.scales)

    @torch.no_grad()
    def fold_into(self, model: Any) -> None:
        """Move what a linear filter has learnt into its own weights."""
        read_out, n_outputs = self.read_out, self.read_out.n_outputs
        scaled = read_out.weights[:-1] * read_out.gain[:, None]
        basis = LagBins(1, model.history + 1, len(self.scales)).basis.to(scaled.device)
        by_lag = torch.einsum("lb,bft->tfl", basis, scaled[n_outputs:].unflatten(0, (len(self.scales), -1)))
        model.weight.index_add_(1, upload(self.features, scaled.device), by_lag)
        model.bias += read_out.constant * read_out.weights[-1] - read_out.centre @ scaled
        read_out.weights.zero_()
        self.has_learnt = False


def _sources(model: Any, kind: Kind, features: list[int], scales: list[float]) -> Stage:
    device = model.initial_state.device
    columns, ones = upload(features, device), model.initial_state.new_ones(len(features))
    if kind == "lags":
        bins = LagBins(len(features), model.history + 1, len(scales))
        return Parallel(
            [model, Sequential([Standardise.of(columns, model.centre[columns], ones), bins.to(device)])]
        )
    if isinstance(model, Sequential) and hasattr(model.stages[-1], "members"):  # a blend learns their weights
        model = Sequential([*model.stages[:-1], Parallel([model.stages[-1], Sequential([]).to(device)])])
    averages = MovingAverages(scales, len(features)).to(device)
    return Parallel([model, Sequential([Standardise.of(columns, 0 * ones, ones), averages])])


def longest_span(sfreq: float | None) -> float:
    """Return the samples that the slowest moving average spans, for features at this rate."""
    return max(_LONGEST_SPAN, _LONGEST_SECONDS * (sfreq or 0))


def lead_in_at(sfreq: float | None) -> int:
    """Return the samples after which the slowest moving average has forgotten its start."""
    return round(_LEAD_IN * longest_span(sfreq))


@torch.no_grad()
def regressor_memory(model: Any, is_linear: bool, train: Split, sfreq: float | None) -> Memory:
    """Sum a design over the training rows: all of them for a narrow linear filter, and else a sample."""
    most = train.n_lags if is_linear else _MOST_SCALES
    n_scales = min(max(MOST_COLUMNS // train.n_features, _FEWEST_SCALES), most)
    kind: Kind = "lags" if is_linear else "averages"
    scales = np.geomspace(1, longest_span(sfreq), n_scales).round(3).tolist()
    scales = list(range(n_scales)) if is_linear else scales
    features, n_outputs = list(range(train.n_features)), train.n_targets
    if is_linear and train.width <= MOST_COLUMNS:
        centre = nn.functional.pad((train.x_mean - model.centre).flatten(), (n_outputs, 0))
        scatter = nn.functional.pad(train.gram()[0], (n_outputs, 0, n_outputs, 0))
    else:
        runs, y = _sample(train, lead_in_at(sfreq))
        if n_scales * train.n_features > MOST_COLUMNS:
            features = _most_telling(runs.at_rows(runs.x), y, MOST_COLUMNS // n_scales)
        rows = runs.outputs(_sources(model, kind, features, scales))
        centre = rows.mean(0)
        scatter = (rows - centre).T @ (rows - centre) * (train.n_rows / len(rows))

    memory = Memory(len(centre), n_outputs, kind, features, scales).to(centre.device)
    variance = scatter.diagonal() / train.n_rows
    memory.penalty += _USUAL_PENALTY
    if is_linear:  # one gain for all, so that the filter's own penalty means what it did
        variance = nn.functional.pad(
            variance[n_outputs:].mean().expand(len(centre) - n_outputs), (n_outputs, 0)
        )
        own = model.alpha.median() / variance[-1].clamp(min=1e-200)
        memory.penalty.copy_(own.clamp(min=1e-9 * train.n_rows))
    gain = torch.where(variance > 1e-18 * centre.square() + 1e-200, variance.rsqrt(), 0.0)
    memory.read_out.centre, memory.read_out.gain = centre, gain
    memory.scatter[:-1, :-1] = scatter * gain * gain[:, None]
    memory.scatter[-1, -1] += train.n_rows * memory.read_out.constant**2
    memory.count += train.n_rows
    return memory


def _sample(train: Split, lead_in: int) -> tuple[FeatureRuns, Tensor]:
    """Return pieces from all over the split, and their targets."""
    runs, y = FeatureRuns.of(train, lead_in), train.targets()
    if train.n_rows <= _SAMPLE_PIECES * _SAMPLE_ROWS:
        return runs, y
    firsts = np.linspace(0, train.n_rows - _SAMPLE_ROWS, _SAMPLE_PIECES).astype(int)
    chosen = (firsts[:, None] + np.arange(_SAMPLE_ROWS)).ravel()
    return runs.around(chosen, lead_in), y.index_select(0, upload(chosen, y.device))


def _most_telling(x: Tensor, y: Tensor, count: int) -> list[int]:
    x, y = (nn.functional.normalize(values - values.mean(0), dim=0) for values in (x, y))
    return sorted((x.T @ y).square().sum(1).topk(count).indices.tolist())


@torch.no_grad()
def classifier_memory(sources: Stage, x: Tensor, n_classes: int, n_scores: int) -> Memory:
    """Sum a design over training trials. The first `n_scores` columns of `sources` are log odds."""
    some = x[:: math.ceil(len(x) / _SAMPLE_TRIALS)]
    rows = torch.cat([sources(part, sources.initial_state, 0)[0] for part in some.split(128)])
    memory = Memory(rows.shape[1], n_classes, "classes")
    read_out, features = memory.read_out, rows[:, n_scores:]
    read_out.gain += _SCORE_GAIN
    read_out.centre[n_scores:] = features.mean(0)
    read_out.gain[n_scores:] = (features - features.mean(0)).square().mean(0).sum().clamp(min=1e-100).rsqrt()
    design = read_out.design(rows) * (len(x) / len(rows)) ** 0.5
    design[:, :n_scores] = 0  # on its own training trials, any classifier is far too sure
    axes = principal_rows(design)[0][: len(memory.scatter)]
    memory.scatter[: len(axes)] = axes
    memory.count += len(x)
    memory.penalty += _CLASS_PENALTY
    return memory


def principal_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return orthogonal rows with the same scatter, the longest first, and their squared lengths."""
    is_wide = rows.shape[1] >= len(rows)
    squares, vectors = torch.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    squares, vectors = squares.flip(0).clamp(min=0), vectors.flip(1).T
    return vectors @ rows if is_wide else vectors * squares.sqrt()[:, None], squares


class Learns:
    """What regressors, classifiers and detectors have in common: a `model`, and a `memory` beside it."""

    model: Any
    memory: Memory

    def sources(self) -> Stage:
        """Return the stage from features to the rows that `memory.read_out` takes."""
        return self.remembered().sources(self._scoring_model)

    @property
    def _scoring_model(self) -> Any:
        return self.model

    @property
    def has_learnt(self) -> bool:
        """Whether its outputs are no longer those of `model` alone."""
        return hasattr(self, "memory") and self.memory.has_learnt

    def step(self) -> Stage:
        """Return the stage from features to outputs, with what it has learnt."""
        return Sequential([self.sources(), self.memory.read_out]) if self.has_learnt else self._scoring_model

    def remembered(self) -> Memory:
        if not hasattr(self, "memory"):
            raise CortigraspError(
                "This decoder lacks the moments that learning goes on from, since an earlier release saved "
                "it or it is not fitted. It can still be scored and used as it is. To let it learn, fit it "
                "again."
            )
        return self.memory
