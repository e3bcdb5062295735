"""Held-out predictions of continuous targets, from the folds or from recordings that no fit saw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices, Mask
from cortigrasp.data._dataset import Dataset
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.evaluation._cross_validate import FoldResult, fold_scores
from cortigrasp.evaluation.chance._surrogates import TrialRows
from cortigrasp.evaluation.scoring._fixed import DecodedFile, fixed_scores
from cortigrasp.evaluation.splitters._blocks import run_lengths
from cortigrasp.features._adaptation import rows_by_recording
from cortigrasp.features._extract import Features
from cortigrasp.study.inputs._trials import mark_trials
from cortigrasp.study.settings._settings import Settings
from cortigrasp.study.tasks.continuous._problem import Problem
from cortigrasp.targets._trials import Trial, tell_dropped

_LEAST_ROWS = 5


@dataclass(frozen=True)
class Tested:
    """`predicted` and `measured` are (rows, outputs), fold after fold, and `scores` are r and FVAF by fold.

    `rows` has each row's place among the `features` of the `dataset`. `fold` and `trial` count from 0.
    """

    dataset: Dataset
    features: Features
    names: list[str]
    rows: Indices
    fold: Indices
    trial: Indices | None
    predicted: Tensor
    measured: Tensor
    scores: tuple[Array, Array]

    def by_file(self, columns: slice) -> dict[str, tuple[Array, Array]]:
        """Return each file's predicted and measured values."""
        predicted, measured = (values[:, columns].cpu().numpy() for values in (self.predicted, self.measured))
        files = {}
        for origin, span in rows_by_recording(self.dataset, self.features).items():
            own = (span.start <= self.rows) & (self.rows < span.stop)
            if own.any():
                files[origin.file] = predicted[own], measured[own]
        return files


def tested_in_folds(dataset: Dataset, problem: Problem, results: Sequence[FoldResult]) -> Tested:
    places = problem.folds.rows([block for result in results for block in result.fold.test_blocks])
    return Tested(
        dataset,
        problem.extracted.features,
        names=[result.fold.name for result in results],
        rows=problem.folds.whole.times[places],
        fold=np.repeat(np.arange(len(results)), [len(result.measured) for result in results]),
        trial=problem.trials.of_row[places] if problem.trials else None,
        predicted=torch.cat([result.predicted for result in results]),
        measured=torch.cat([result.measured for result in results]),
        scores=fold_scores(results),
    )


def tested_in_files(dataset: Dataset, features: Features, files: Sequence[DecodedFile]) -> Tested:
    starts = {origin.file: span.start for origin, span in rows_by_recording(dataset, features).items()}
    lengths = [file.trials.lengths for file in files if file.trials]
    trial = None
    if lengths:
        trial = np.repeat(np.arange(sum(map(len, lengths))), np.concatenate(lengths))
    return Tested(
        dataset,
        features,
        names=[file.name for file in files],
        rows=np.concatenate([starts[file.name] + file.scored for file in files]),
        fold=np.repeat(np.arange(len(files)), [len(file.scored) for file in files]),
        trial=trial,
        predicted=torch.cat([file.predicted for file in files]),
        measured=torch.cat([file.measured for file in files]),
        scores=fixed_scores(files),
    )


def decoded_files(
    dataset: Dataset,
    settings: Settings,
    outputs: Features,
    measured: Tensor,
    usable: Mask,
    trials: list[Trial] | None,
) -> list[DecodedFile]:
    """Pair a decoder's outputs with what was measured, file by file, in the `usable` rows of any trials."""
    trial = None
    if trials is not None:
        trial, kept, dropped = mark_trials(dataset, settings, outputs, trials)
        tell_dropped(dropped, len(kept))
        usable = usable & (trial >= 0)
    spans = {origin.file: span for origin, span in rows_by_recording(dataset, outputs).items()}
    files = []
    for name in dict.fromkeys(segment.origin.file for segment in dataset.segments):
        span = spans.get(name, slice(0))
        scored = np.flatnonzero(usable[span])
        if len(scored) < _LEAST_ROWS:
            notice(f"{name} was not scored: it has almost no sample with clean inputs and known targets.")
            continue
        own = None if trial is None else TrialRows(run_lengths(trial[span][scored]), measured.device)
        files.append(DecodedFile(name, outputs.x[span], scored, measured[span][scored], own))
    if not files:
        raise CortigraspError(
            "No test recording has samples to score. Check that they hold the targets, and any trials."
        )
    return files


def decode_stretches(features: Features, decode: Callable[[Tensor], Tensor]) -> Features:
    """Return the outputs of a chain's back end, started anew on each stretch, in the features' places."""
    with torch.no_grad():
        outputs = torch.cat([decode(x) for x in features.x.split(features.lengths) if len(x)])
    return Features(outputs, features.lengths, features.segment, features.position)
