"""Some blocks of a data set, as a decoder sees them: scaled, selected, and summed into moments."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Indices
from cortigrasp.solvers.devices import fits_in_batch, once, side_by_side, upload
from cortigrasp.solvers.moments import (
    NARROW,
    Block,
    BlockTargets,
    LaggedDesign,
    Piece,
    Stretches,
    expand_gram,
    join_rows,
    piece_rows,
    total,
)

if TYPE_CHECKING:
    from cortigrasp.solvers.shared_ridge import SharedRidge

_TILED_COPIES = 3  # of the features: a design holds them, and their transform of twice the size
_SPARSE = 0.3  # the share of samples in which a sparse feature leaves its floor, at most


class GramPanels:
    """The lower block triangle of a centred Gram matrix: panel j has lag j's columns, from the diagonal down.

    `head` is the uncentred first block column, (lags, features, features), and `edges` are the pieces' own.
    `mean` has the design's column means. Each panel comes with its uncentred diagonal, and must not be
    changed. Panels are column-major, in which their products are fastest.
    """

    def __init__(self, head: Tensor, edges: Sequence[Tensor], mean: Tensor, n_rows: int) -> None:
        self._head, self._edges, self._mean, self._n_rows = head, edges, mean, n_rows
        # Panels that are too large to keep are cheap to make again, beside the work of factorising them.
        n_bytes = head.nbytes * len(head) // 2
        self._kept = list(self._make()) if fits_in_batch(n_bytes, head.device) else None

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return self._make() if self._kept is None else iter(self._kept)

    def _make(self) -> Iterator[tuple[Tensor, Tensor]]:
        n_lags, n_features, _ = self._head.shape
        uncentred = self._head.flatten(0, 1).T.clone(memory_format=torch.contiguous_format).T
        for lag in range(n_lags):
            if lag:
                uncentred = uncentred[:-n_features]
                self._slide(uncentred, (lag - 1) * n_features)
            mean = self._mean[lag * n_features :]
            centred = uncentred.clone().addr_(mean, mean[:n_features], alpha=-self._n_rows)
            yield centred, uncentred.diagonal().clone()

    def _slide(self, panel: Tensor, first: int) -> None:
        """Move a panel on by one lag: add what enters the runs, and take away what leaves them."""
        for some in self._edges:
            for samples, sign in zip(some.flatten(2)[:, :, first:], (1, -1), strict=True):
                panel.addmm_(samples.T, samples[:, : panel.shape[1]], alpha=sign)


@dataclass(frozen=True)
class Split:
    """Rows of features (x[columns] - centre) * gain and of targets y @ mixing + shift.

    Folds, channel subsets, scaling and synergies are all such views, and share their blocks' moments.
    The design has `n_lags * n_features` columns, ordered as in `_moments`. Moments are centred.
    """

    parts: tuple[BlockTargets, ...]
    offset: Tensor  # what the blocks have had subtracted, (all features,)
    columns: Tensor | None = None
    centre: Tensor | None = None
    gain: Tensor | None = None
    mixing: Tensor | None = None
    shift: Tensor | None = None
    shared: SharedRidge | None = None  # solves this fold together with the others
    enough_rows: int | None = None  # for the few parameters that moments cannot give; see `sampled`
    drift_allowance: float = 0.0  # the FVAF that a fit may give up, to hold better on data that will drift
    designs: dict[tuple[Block, ...], list[LaggedDesign]] | None = None  # see `keeping_designs`

    @classmethod
    def of(
        cls,
        x: Tensor | Stretches,
        y: Tensor | Stretches,
        blocks: Sequence[Indices],
        n_lags: int,
        lengths: Sequence[int] = (),
    ) -> Split:
        """Take blocks of rows, each given by its times; every time needs `n_lags - 1` samples before it.

        `lengths` are those of the stretches laid end to end in x. No run reaches from one into the next.
        """
        x, y = (values if isinstance(values, Stretches) else Stretches(values) for values in (x, y))
        offset, cuts = _typical(x, blocks), np.cumsum(lengths, dtype=np.int64)
        parts = (BlockTargets(Block(x, offset, times, n_lags, cuts), y, y.n_columns) for times in blocks)
        return cls(tuple(parts), offset)

    def with_features(self, x: Tensor | Stretches) -> Split:
        """Return the same blocks and targets with other features, all of them and as they are."""
        x = x if isinstance(x, Stretches) else Stretches(x)
        offset = _typical(x, [block.times for block in self.blocks])
        parts = (
            BlockTargets(Block(x, offset, block.times, self.n_lags, block.cuts), part.y, part.n_targets)
            for block, part in zip(self.blocks, self.parts, strict=True)
        )
        return Split(tuple(parts), offset)

    def take(self, blocks: Iterable[int]) -> Split:
        return replace(self, parts=tuple(self.parts[index] for index in blocks))

    def sampled(self) -> Split:
        """Return evenly spaced blocks, two or more, that hold about `enough_rows`. With no limit, all."""
        n_blocks = len(self.parts)
        if self.enough_rows is None:
            return self
        count = max(-(-n_blocks * self.enough_rows // self.n_rows), 2)
        if count >= n_blocks:
            return self
        return self.take((2 * number + 1) * n_blocks // (2 * count) for number in range(count))

    def row_range(self, start: int, stop: int) -> Split:
        """Return the rows start <= row < stop. A block that lies wholly inside keeps its moments."""
        parts, first = [], 0
        for part in self.parts:
            block = part.block
            inside = slice(max(start - first, 0), max(stop - first, 0))
            times = block.times[inside]
            if len(times) == block.n_rows:
                parts.append(part)
            elif len(times):
                cut = Block(block.x, block.offset, times, block.n_lags, block.cuts)
                parts.append(BlockTargets(cut, part.y[inside], part.n_targets))
            first += block.n_rows
        return replace(self, parts=tuple(parts))

    def seen_as(self, other: Split) -> Split:
        """Return these rows with the other split's selection, scaling and mixing."""
        return replace(other, parts=self.parts)

    def __add__(self, other: Split) -> Split:
        return replace(self, parts=self.parts + other.parts)

    def select(self, features: Tensor) -> Split:
        """Keep some of this split's features."""
        return replace(
            self,
            designs=None,
            columns=features if self.columns is None else self.columns[features],
            centre=None if self.centre is None else self.centre[features],
            gain=None if self.gain is None else self.gain[features],
        )

    def with_targets(self, y: Tensor) -> Split:
        """Swap in other targets before mixing, (rows, sets * targets)."""
        pieces = y.split([part.block.n_rows for part in self.parts])
        parts = (
            BlockTargets(p.block, piece, p.n_targets) for p, piece in zip(self.parts, pieces, strict=True)
        )
        return replace(self, parts=tuple(parts))

    def keeping_designs(self, n_views: int) -> Split:
        """Return this view for many products with its design, if so many views can keep theirs at once.

        Rows that are seen as it keep their designs too.
        """
        n_bytes = n_views * _TILED_COPIES * self.n_rows * self.offset.nbytes
        return replace(self, designs={}) if fits_in_batch(n_bytes, self.offset.device) else self

    def is_same(self, other: Split) -> bool:
        """Say whether the other is this very view of these very rows, whoever shares it."""
        views = (field.name for field in fields(self) if field.name not in ("shared", "designs"))
        return all(getattr(self, name) is getattr(other, name) for name in views)

    @property
    def chosen(self) -> Tensor:
        """The features' places among all."""
        return (
            torch.arange(len(self.offset), device=self.offset.device)
            if self.columns is None
            else self.columns
        )

    @property
    def blocks(self) -> list[Block]:
        return [part.block for part in self.parts]

    @property
    def n_lags(self) -> int:
        return self.parts[0].block.n_lags

    @property
    def n_rows(self) -> int:
        return sum(block.n_rows for block in self.blocks)

    @property
    def n_features(self) -> int:
        return len(self.offset if self.columns is None else self.columns)

    @property
    def width(self) -> int:
        return self.n_lags * self.n_features

    @property
    def n_targets(self) -> int:
        return self.parts[0].n_targets if self.mixing is None else self.mixing.shape[1]

    @property
    def times(self) -> Indices:
        """Each row's place in the data that the blocks came from."""
        return np.concatenate([block.times for block in self.blocks])

    def targets(self) -> Tensor:
        """Return (rows, targets)."""
        return self._mix(join_rows([part.y for part in self.parts]), shifted=True)

    def as_outputs(self, y: Tensor) -> Tensor:
        """Return other values of the data's targets, (rows, targets), mixed as this split's are."""
        return self._mix(y, shifted=True)

    def lag(self, position: int) -> Tensor:
        """Return (rows, features) at one position of the window; the last is the rows' own time."""
        return self._view(torch.cat([piece.lag(position) for piece in self._pieces()])) + self.origin

    def sequences(self) -> list[tuple[Tensor, Tensor]]:
        """Return each unbroken run's features, which start `n_lags - 1` samples early, and its targets."""
        lengths = np.concatenate([block.run_lengths for block in self.blocks])
        x = self.samples()[0] + self.origin
        return list(
            zip(
                x.split((lengths + self.n_lags - 1).tolist()),
                self.targets().split(lengths.tolist()),
                strict=True,
            )
        )

    def samples(self) -> tuple[Tensor, Tensor]:
        """Return the features that the windows cover, less a constant, and where each row's window starts."""
        x, starts = self._joined([block.whole() for block in self.blocks])
        return self._scale(x), starts

    @once
    def x_mean(self) -> Tensor:
        """The design's column means, (lags, features)."""
        return self.stored_mean + self.origin

    @once
    def y_mean(self) -> Tensor:
        return self._mix(self._unmixed_mean, shifted=True)

    def x_variance(self) -> Tensor:
        """Each feature's variance at the rows' own times."""
        return self.column_variance()[-1]

    def column_variance(self) -> Tensor:
        """The design's column variances, (lags, features); zero where rounding alone would leave some."""
        squares = self._scale(self._view(total(block.squares for block in self.blocks))) / self.n_rows
        variance = squares - self.stored_mean**2
        return variance * (variance > 1e-12 * squares)

    def y_scatter(self) -> Tensor:
        """Return the targets' centred products, (sets, targets, targets)."""
        apart = self._means_apart() * self._block_rows.sqrt()
        apart = apart.unflatten(1, (-1, self.parts[0].n_targets)).transpose(0, 1)
        scatter = total(part.scatter for part in self.parts) + apart.mT @ apart
        return scatter if self.mixing is None else self.mixing.T @ scatter @ self.mixing

    def y_squares(self) -> Tensor:
        """Return each target's centred sum of squares; zero for one that is constant but for rounding."""
        squares = self.y_scatter().diagonal(dim1=1, dim2=2).flatten()
        return squares * (squares > 1e-24 * self.n_rows * self.y_mean**2)

    def gather_moments(self) -> None:
        """Compute the blocks' moments side by side, for work that would else each ask for them at once."""

        def gather(part: BlockTargets) -> list[Tensor]:
            return [part.cross, part.block.sums, part.block.gram if self._is_narrow else part.block.head]

        list(side_by_side(gather, self.parts, self.offset.device))

    def gram(self) -> tuple[Tensor, Tensor]:
        """Return the centred design' @ design, and its uncentred diagonal, which bounds its rounding."""
        if self._is_narrow:
            gram = total(block.gram for block in self.blocks)
            gram = gram.clone() if len(self.parts) == 1 else gram
            if self.gain is not None:
                gain = self.gain.repeat(self.n_lags)
                gram.mul_(gain).mul_(gain[:, None])
        else:
            gram = expand_gram(self._head(), self._edges())
        magnitude = gram.diagonal().clone()
        mean = self.stored_mean.flatten()
        return gram.addr_(mean, mean, alpha=-self.n_rows), magnitude

    def gram_panels(self) -> GramPanels:
        """Return the same as `gram`, for a design so wide that it is better taken a lag at a time."""
        return GramPanels(self._head(), list(self._edges()), self.stored_mean.flatten(), self.n_rows)

    def cross(self) -> Tensor:
        """Return the centred design' @ targets, (width, sets * targets)."""
        sums = torch.stack([block.sums for block in self.blocks], dim=-1)
        apart, crosses = self._means_apart(), [part.cross for part in self.parts]
        if self.columns is None or 2 * self.n_features > len(self.offset) or sums.device.type != "cpu":
            return self._mix(self._view_rows(total([sums @ apart, *crosses])))
        cross = sums.index_select(1, self.columns) @ apart  # of few features, so the others are never read
        for of_block in crosses:
            cross += of_block.index_select(1, self.columns)
        return self._mix(self._scale(cross.mT).mT.flatten(0, 1))

    def row_gram(self) -> Tensor:
        """Return the centred design @ design', (rows, rows)."""
        gram = self.offset.new_zeros(self.n_rows, self.n_rows)
        for position in range(self.n_lags):
            centred = self._view(torch.cat([piece.lag(position) for piece in self._pieces()]))
            centred -= self.stored_mean[position]
            gram.addmm_(centred, centred.T)
        return gram

    def correlate(self, values: Tensor) -> Tensor:
        """Return the centred design' @ values, (width, m)."""
        centred = values - values.mean(0)

        def by_group() -> Iterator[Tensor]:
            first = 0
            for design in self._designs():
                yield design.correlate(centred[first : first + design.n_rows])
                first += design.n_rows

        return self._scale(total(by_group()).mT).mT.flatten(0, 1)

    def convolve(self, weights: Tensor, about: Tensor) -> Tensor:
        """Return (design - about) @ weights, for weights of (width, m) and `about` of (lags, features)."""
        taps = weights.unflatten(0, (self.n_lags, -1))
        taps = taps if self.gain is None else taps * self.gain[:, None]
        parts = [design.convolve(taps) for design in self._designs()]
        outputs = parts[0] if len(parts) == 1 else join_rows(parts)
        return outputs.add_((self.origin - about).flatten() @ weights)

    @property
    def _is_narrow(self) -> bool:
        return self.columns is None and self.width <= NARROW

    def _head(self) -> Tensor:
        """Return the uncentred Gram matrix's first block column, (lags, features, features)."""
        head = total(block.head for block in self.blocks)
        head = head if self.columns is None else head.index_select(1, self.columns)
        return self._scale(self._view(head).mT).mT

    def _edges(self) -> Iterator[Tensor]:
        for group in self._groups():
            yield self._view(torch.cat([piece.edges for piece in group], dim=1))

    def _pieces(self) -> Iterator[Piece]:
        return (piece for block in self.blocks for piece in block.pieces())

    def _groups(self) -> Iterable[list[Piece]]:
        """Short blocks go together, since one large matrix product is faster than many small ones."""
        if self.n_rows <= piece_rows(self.offset.device):
            return [list(self._pieces())]
        return ([piece] for piece in self._pieces())

    def _designs(self) -> Iterable[LaggedDesign]:
        made = (LaggedDesign(x, self.n_lags, starts) for x, starts in map(self._joined, self._groups()))
        if self.designs is None:
            return made
        blocks = tuple(self.blocks)
        if blocks not in self.designs:
            self.designs[blocks] = list(made)
        return self.designs[blocks]

    def _joined(self, pieces: Sequence[Piece]) -> tuple[Tensor, Tensor]:
        """Return the pieces' chosen features, unscaled, and where each row's window starts."""
        if len(pieces) == 1:
            return self._pick(pieces[0].x), pieces[0].windows
        firsts = np.cumsum([0] + [len(piece.x) for piece in pieces[:-1]])
        starts = torch.cat([piece.windows for piece in pieces])
        starts += upload(np.repeat(firsts, [piece.n_rows for piece in pieces]), starts.device)
        return torch.cat([self._pick(piece.x) for piece in pieces]), starts

    @once
    def stored_mean(self) -> Tensor:
        """The design's column means, less `origin`."""
        return self._view(total(block.sums for block in self.blocks)) / self.n_rows

    @once
    def _unmixed_mean(self) -> Tensor:
        means = torch.stack([part.mean for part in self.parts])
        return (means * (self._block_rows / self.n_rows)).sum(0)

    def _means_apart(self) -> Tensor:
        """Return how far each block's targets lie from the mean of all, (blocks, sets * targets)."""
        return torch.stack([part.mean for part in self.parts]) - self._unmixed_mean

    @once
    def _block_rows(self) -> Tensor:
        return upload([[block.n_rows] for block in self.blocks], self.offset.device, self.offset.dtype)

    @once
    def origin(self) -> Tensor:
        """The features' values where the stored ones are zero."""
        offset = self._pick(self.offset)
        return self._scale(offset if self.centre is None else offset - self.centre)

    def _pick(self, values: Tensor) -> Tensor:
        return values if self.columns is None else values[..., self.columns]

    def _scale(self, values: Tensor) -> Tensor:
        return values if self.gain is None else values * self.gain

    def _view(self, values: Tensor) -> Tensor:
        return self._scale(self._pick(values))

    def _view_rows(self, values: Tensor) -> Tensor:
        """Take (lags, all features, m) to (width, m)."""
        picked = values if self.columns is None else values.index_select(1, self.columns)
        return self._scale(picked.mT).mT.flatten(0, 1)

    def _mix(self, values: Tensor, shifted: bool = False) -> Tensor:
        if self.mixing is None:
            return values
        mixed = values.unflatten(-1, (-1, len(self.mixing))) @ self.mixing
        return (mixed + self.shift if shifted and self.shift is not None else mixed).flatten(-2)


def _typical(x: Stretches, blocks: Sequence[Indices]) -> Tensor:
    """Centring first keeps large offsets from cancelling in the moments. An artefact cannot move a median."""
    times = np.concatenate(blocks)
    return x.take(times[:: max(len(times) // 100, 1)]).median(0).values


def standardising_gain(split: Split) -> Tensor:
    """Return one over each feature's standard deviation; 0 for a constant, and less for a sparse feature.

    A unit that fired twice in training has a tiny deviation. Scaled by that, each later spike would be an
    outlier with a full-sized weight. So a sparse feature is scaled as if it left its floor more often.
    """
    variance = split.x_variance()
    lowest, counts = torch.stack([block.floor for block in split.blocks]).unbind(1)
    at_floor = (counts * (lowest == lowest.amin(0))).sum(0)[split.chosen]
    active = (1 - at_floor / split.n_rows).clamp(min=1 / split.n_rows)
    variance = variance * (_SPARSE / active).clamp(min=1.0)
    return torch.where(variance > 0, variance.rsqrt(), 0.0)
