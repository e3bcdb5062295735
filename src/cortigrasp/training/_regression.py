"""A fold of a continuous target, as a job."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from cortigrasp.decoders import Regressor
from cortigrasp.evaluation import Fold, FoldedData, FoldResult, fit_fold, run_folds, score_fold
from cortigrasp.solvers import Driver
from cortigrasp.training._jobs import SimpleJob


@dataclass(frozen=True)
class RegressionJob:
    """Fits a fresh copy of the decoder on fold `index`, and logs each target's r and FVAF."""

    decoder: Regressor
    folds: FoldedData
    index: int
    target_names: Sequence[str]

    def fit(self, drive: Driver) -> tuple[Regressor, Fold]:
        return fit_fold(self.decoder, self.folds, self.index, drive)

    def score(self, fitted: tuple[Regressor, Fold]) -> FoldResult:
        return score_fold(*fitted)

    def numbers(self, scored: FoldResult) -> dict[str, float | Tensor]:
        return _numbers(scored, self.target_names)


def all_folds_job(decoder: Regressor, folds: FoldedData, target_names: Sequence[str]) -> SimpleJob:
    """Return one job for all folds, which can then be fitted side by side."""
    return SimpleJob(
        fit=lambda drive: run_folds(decoder, folds),
        numbers=lambda results: [_numbers(scored, target_names) for scored in results],
    )


def _numbers(scored: FoldResult, target_names: Sequence[str]) -> dict[str, float | Tensor]:
    own = scored.decoder.fold_numbers()
    numbers: dict[str, float | Tensor] = {f"fold/{name}": value for name, value in own.items()}
    for score, values in {"r": scored.r, "fvaf": scored.fvaf}.items():
        for name, value in zip(target_names, values.unbind(), strict=True):
            numbers[f"fold/{score}/{name}"] = value
    return numbers
