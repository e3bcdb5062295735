"""The benchmark's job on the cost of a classifier's chance level."""

from functools import partial

import numpy as np
import torch
from measure import measure

from cortigrasp.decoders import ShrinkageLDA
from cortigrasp.decoders.classifiers.pipeline import TrialPipeline
from cortigrasp.evaluation.classification.fits import PipelineFits, TrialWindows, predict_held_out
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.splitters import Unit, make_splitter
from cortigrasp.features.extract import Features
from cortigrasp.features.rhythms import rhythm_front_end

BANDS = [[low, low + 4] for low in range(4, 36, 4)]


def imagery_fits(n_trials=300, n_channels=64, n_samples=400):
    """Cut trials of 4 s at 100 Hz in 8 bands and 5 folds. One class weakens a channel."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.arange(n_trials) % 2)
    trials = rng.standard_normal((n_trials, n_samples, n_channels))
    trials[labels == 1, :, 0] *= 0.7
    features = Features(
        torch.from_numpy(trials).flatten(0, 1),
        [n_samples] * n_trials,
        np.repeat(np.arange(n_trials), n_samples),
        np.tile(np.arange(n_samples, dtype=float), n_trials),
    )
    front_end = rhythm_front_end(list(map(str, range(n_channels))), 100, bands=BANDS, spans=[[0, 4]])
    ends = n_samples * np.arange(1, n_trials + 1) - 1
    windows = TrialWindows(TrialPipeline(front_end, ShrinkageLDA(), n_samples), features, ends[None])
    folds = TrialFolds(
        [Unit(label=str(label)) for label in labels], make_splitter("block", 5, pooled="stratified")
    )
    return PipelineFits(windows, folds), folds


def permutations_and_one_validation(count=1000, **sizes):
    """Return the cost of each. Both start from the covariances, so their shared cost flatters neither."""
    fits, folds = imagery_fits(**sizes)
    fits.windows.rows(0)
    once = measure(partial(predict_held_out, fits, folds, folds.shuffles(0)))
    many = measure(lambda: predict_held_out(fits, folds, folds.shuffles(count), closed_form_only=True))
    np.testing.assert_array_equal(many.result.predictions, once.result.predictions)
    refitted = predict_held_out(fits, folds, many.result.shuffles[:1], refit=True)
    np.testing.assert_array_equal(many.result.shuffled_predictions[:1], refitted.shuffled_predictions)
    return many, once
