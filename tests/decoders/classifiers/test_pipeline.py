from dataclasses import replace

import numpy as np
import pytest
import torch

from cortigrasp.decoders import ConvNetClassifier, ShrinkageLDA
from cortigrasp.decoders.classifiers.pipeline import TrialPipeline
from cortigrasp.errors import CortigraspError, CortigraspWarning
from cortigrasp.features.front_end import TrialWindow
from cortigrasp.features.rhythms import FilterBank, rhythm_front_end
from cortigrasp.stages import CommonSpatialPatterns, FittedStage

CHANNELS = ["C3", "Cz", "C4", "Pz"]


class BestColumn(FittedStage):
    """Keeps the column that goes best with the labels: on test trials that would be a gross leak."""

    def __init__(self, n_inputs):
        super().__init__(1, n_inputs=n_inputs)
        self.keep("choice", torch.zeros(n_inputs, 1), stored=True)

    def fit(self, x, labels):
        self.choice[(x[labels == 0].mean(0) - x[labels == 1].mean(0)).abs().argmax()] = 1
        return self

    def transform(self, x):
        return x @ self.choice


def described(planted, classifier=None, front=None, **options):
    front_end = rhythm_front_end(CHANNELS, 100, **(front or {}))
    features, ends = planted.through(front_end)
    pipeline = TrialPipeline(front_end, classifier or ShrinkageLDA(), 150, **options)
    return pipeline, pipeline.describe(features, ends), features, ends


def test_each_fit_has_its_own_copy_of_a_users_stage(plant):
    planted = plant(n_classes=2)
    pipeline, rows, *_ = described(planted, fitted_stages=[BestColumn])
    first = pipeline.fit(rows[:40], planted.labels[:40])
    before = first.probabilities(rows[40:])
    pipeline.fit(rows[20:], np.arange(40) % 2)
    assert first.classifier.n_features_in_ == 1
    assert torch.equal(first.probabilities(rows[40:]), before)
    assert np.mean(before.argmax(1).numpy() == planted.labels[40:]) > 0.85


@pytest.mark.parametrize("stages", [[], [BestColumn]])
def test_permutations_equal_refits(plant, stages):
    planted = plant()
    pipeline, rows, *_ = described(planted, adapt="running", fitted_stages=stages)
    assert pipeline.permutes_exactly
    labellings = np.random.default_rng(0).permuted(np.tile(planted.labels[:40], (4, 1)), axis=1)
    refits = [pipeline.fit(rows[:40], labels).probabilities(rows[40:]).argmax(1) for labels in labellings]
    np.testing.assert_array_equal(pipeline.predict_permuted(rows[:40], labellings, rows[40:]), refits)


def test_csp_is_not_refitted_for_each_permutation(plant, monkeypatch):
    planted = plant()
    pipeline, rows, *_ = described(planted, front={"spatial": "csp"})
    own = pipeline.fit(rows[:40], planted.labels[:40]).probabilities(rows[40:]).argmax(1).numpy()
    monkeypatch.delattr(CommonSpatialPatterns, "fit")
    stand_in = pipeline.predict_permuted(rows[:40], planted.labels[None, :40], rows[40:])
    assert not pipeline.permutes_exactly
    assert min(np.mean(found == planted.labels[40:]) for found in (own, stand_in)) > 0.85


@pytest.mark.parametrize("signal", [{"power": 0.4}, {"power": 1.0, "ramp": 1.5}])
def test_a_networks_stand_in_sees_both_rhythms_and_slow_potentials(plant, signal):
    planted = plant(**signal)
    pipeline, rows, *_ = described(planted, ConvNetClassifier(), {"highpass": None})
    predicted = pipeline.predict_permuted(rows[:40], planted.labels[None, :40], rows[40:])
    assert np.mean(predicted == planted.labels[40:]) > 0.85


def test_bands_and_patterns_show_where_the_class_lies(plant):
    planted = plant(n_classes=2, power=1.0)
    rhythm = 1e-5 * np.sin(2 * np.pi * 0.1 * np.arange(len(planted.raw)))
    planted.raw[:, 2] += rhythm * planted.labels.repeat(150)
    pipeline, rows, features, ends = described(planted, front={"bands": [[8, 13], [20, 30]]})
    by_band = pipeline.predict_by_band(rows[:30], planted.labels[:30], rows[30:])
    assert np.mean(by_band["8-13 Hz"] == planted.labels[30:]) > 0.9
    assert np.mean(by_band["20-30 Hz"] == planted.labels[30:]) < 0.75
    patterns = pipeline.patterns(features, ends, np.eye(2)[planted.labels])
    assert patterns["8-13 Hz"][1, 2] > 4 * np.abs(patterns["20-30 Hz"]).max()


def test_windows_end_on_the_streams_grid_within_their_stretch(plant):
    pipeline, _, features, _ = described(plant(n_trials=4))
    features = replace(features, lengths=[205, 395])
    rows = np.array([-1, 148, 149, 204, 300, 354, 363, 364])
    assert pipeline.window_ends(features, rows).tolist() == [-1, -1, 149, 199, -1, 354, 354, 364]


def test_the_running_mean_passes_through_cut_trials_and_starts_anew_with_each_file(plant):
    pipeline, joined, features, ends = described(plant(n_trials=20), adapt="running")
    cut = replace(features, lengths=[150] * 20, segment=np.arange(20).repeat(150))
    torch.testing.assert_close(pipeline.describe(cut, ends, [0] * 20), joined)
    second = replace(cut, x=cut.x[1500:], lengths=[150] * 10, segment=cut.segment[:1500])
    two_files = pipeline.describe(cut, ends, [0] * 10 + [1] * 10)
    torch.testing.assert_close(two_files[10:], pipeline.describe(second, ends[:10]))
    assert not torch.allclose(two_files[10:], joined[10:])


@pytest.mark.parametrize("n_channels", [1, 3, 22, 64, 256])
@pytest.mark.parametrize("n_samples", [25, 100, 400])
def test_the_automatic_bank_always_holds_mu_and_beta(n_channels, n_samples):
    tiles = FilterBank().tiles(TrialWindow(n_samples, n_channels, 100.0))
    assert any(low <= 10 < high for low, high, *_ in tiles)
    assert any(low <= 22 < high for low, high, *_ in tiles)
    assert len(tiles) * n_channels**2 < 200_000


def test_bands_that_cannot_be_had_are_named():
    with pytest.warns(CortigraspWarning, match="60-80 Hz were left out"):
        FilterBank([[8, 13], [60, 80]]).tiles(TrialWindow(100, 3, 100.0))
    with pytest.raises(CortigraspError, match=r"Raise features\.lowpass to 80"):
        rhythm_front_end(CHANNELS, 500, bands=[[60, 80]])
    with pytest.raises(CortigraspError, match="within the window of 1 s"):
        FilterBank(spans=[[0.5, 2.5]]).tiles(TrialWindow(100, 3, 100.0))
    with pytest.raises(CortigraspError, match="rising pairs"):
        FilterBank([8, 30])
