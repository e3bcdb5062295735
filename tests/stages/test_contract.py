"""What every stage must do, alone and behind every other."""

import json
import os
from functools import cache
from importlib import import_module

import pytest
import torch
from torch import nn

from cortigrasp import decoders, stages
from cortigrasp.errors import CortigraspError
from cortigrasp.stages import Sequential, Stage
from cortigrasp.stages.base import OutputClock, run_stages
from cortigrasp.stages.filters import butterworth
from cortigrasp.storage import KINDS, build_module, class_of, describe_module
from cortigrasp.testing import check_stage

SECTIONS = butterworth("lowpass", 10, 3, 100, "")


def on_covariances(n_inputs, *later):
    """Put what makes covariances of two channels in front of stages that need them."""
    window = [stages.SpatialFilter(n_inputs, 2), stages.SlidingWindow(8, 1, [0, 1])]
    return Sequential([*window, stages.BandCovariances(8, 2, 100, [(1, 50, 0, 8)], 0.1), *later])


def small_trees(n_inputs):
    stage = decoders.TreeSums(2, 4, 2)
    stage.columns.random_(n_inputs)
    stage.thresholds.uniform_(0, 4)
    return stage


# Stored name -> a small stage for n inputs. A new stage adds a line here.
SAMPLES = {
    "parallel": lambda n: stages.Parallel([Sequential([]), stages.Difference(2, n), stages.Delay(2, n)]),
    "rowwise": lambda n: stages.Rowwise(decoders.KernelClassifier(n, 2, 3, 1, 1, 1)),
    "sequential": lambda n: Sequential([stages.MeanPower(3, 2, n), stages.IIRFilter(SECTIONS, n)]),
    "average_reference": lambda n: stages.AverageReference(),
    "band_power": lambda n: stages.BandPower(4, 2, n, 100, [[20, 51]], lmp=True),
    "delay": lambda n: stages.Delay(3, n),
    "difference": lambda n: stages.Difference(2, n),
    "iir_filter": lambda n: stages.IIRFilter(SECTIONS, n),
    "lags": lambda n: stages.Lags(2, n),
    "mean_power": lambda n: stages.MeanPower(5, 3, n),
    "moving_averages": lambda n: stages.MovingAverages([1, 4.5], n),
    "resample": lambda n: stages.Resample(2, 1, n),
    "resample by a fraction": lambda n: stages.Resample(8, 5, n),
    "spatial_filter": lambda n: stages.SpatialFilter(n, 2),
    "trigger": lambda n: stages.Trigger(3.0, 2, 3, 1.0, -3.0),
    "standardise": lambda n: stages.Standardise(n),
    "running_adaptation": lambda n: stages.RunningAdaptation(n, 10),
    "sliding_window": lambda n: stages.SlidingWindow(3, 2, range(n)),
    "window_map": lambda n: stages.WindowMap(1, 2, n),
    "whiten_potentials": lambda n: Sequential(
        [stages.SpatialFilter(n, 2), stages.WhitenPotentials(1, 1, 0.1)]
    ),
    "whiten_channels": lambda n: stages.WhitenChannels(1, n, 0.1),
    "band_covariances": lambda n: on_covariances(n),
    "common_spatial_patterns": lambda n: on_covariances(n, stages.CommonSpatialPatterns(1, 2, 2)),
    "tangent_space": lambda n: on_covariances(n, stages.TangentSpace(1, 2)),
    "running_covariance": lambda n: on_covariances(n, stages.RunningCovariance(1, 2, 3, 0.9)),
    "recentre": lambda n: on_covariances(n, stages.RunningCovariance(1, 2, 3, 0.9), stages.Recentre(1, 2, 2)),
    "recentred_logarithm": lambda n: on_covariances(
        n, stages.RunningCovariance(1, 2, 3, 0.9), stages.RecentredLogarithm(1, 2)
    ),
    "recentre_waveform": lambda n: Sequential(
        [
            stages.SlidingWindow(6, 2, [0, n - 1]),
            stages.Parallel([stages.BandCovariances(6, 2, 6, [(0, 3, 0, 6)], 0.1), Sequential([])]),
            stages.RecentreWaveform(6, 2, 2),
        ]
    ),
    "banded_filter": lambda n: decoders.BandedFilter(n, 2, 3, 1),
    "blend": lambda n: decoders.Blend(["member"] * n, 1),
    "clip": lambda n: decoders.Clip(3.5),
    "lstm_ensemble": lambda n: decoders.LSTMEnsemble(2, n, 2, 2, 3),
    "perceptron_ensemble": lambda n: decoders.PerceptronEnsemble(2, n, 2, 4, 8, [1, 3]),
    "kalman_stage": lambda n: decoders.KalmanStage(n, 2, 3),
    "lagged_filter": lambda n: decoders.LaggedFilter(n, 2, 3),
    "network": lambda n: decoders.NetworkStage(n, 2, 3, 2, "gru", {"hidden": 3}),
    "polynomial_filter": lambda n: decoders.PolynomialFilter(n, 2, 3, 2),
    "tree_sums": small_trees,
}
RAW = 3 + torch.randn(150, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
# The first chunks are too short for any window, so a later stage's first input comes late.
CUTS = [0, 1, 1, 2, 7, 40, 41, 110]


@cache
def sample(name, n_inputs):
    """Return the stage, with every stored number moved off its default."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        stage = SAMPLES[name](n_inputs).eval().requires_grad_(False)
    generator = torch.Generator().manual_seed(0)
    for values in stage.state_dict().values():
        if values.is_floating_point():
            values += 0.3 * torch.rand(values.shape, generator=generator)
    stage.load_state_dict(stage.state_dict())
    return stage


def behind(first, name):
    return [first, sample(name, run_stages([first], [RAW]).shape[1])]


def assert_any_chunking_gives(expected, steps, label=""):
    assert expected.isfinite().all(), label
    torch.testing.assert_close(
        run_stages(steps, RAW.tensor_split(CUTS)),
        expected,
        rtol=1e-9,
        atol=1e-9,
        msg=lambda text: f"{label} {text}",
    )


def test_no_stage_is_left_out():
    registered = {kind for kind in KINDS if issubclass(class_of(kind), Stage)}
    assert registered - SAMPLES.keys() == set()
    assert all(class_of(kind) in map(type, SAMPLES[kind](3).modules()) for kind in registered)
    for package in (import_module(f"cortigrasp.{name}") for name in ("stages", "decoders")):
        exported = (getattr(package, name) for name in package.__all__)
        kinds = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, Stage)}
        assert kinds - {Stage, stages.FittedStage} <= {class_of(kind) for kind in registered}


@pytest.mark.parametrize("name", SAMPLES)
def test_every_stage_keeps_the_contract(name):
    assert run_stages([sample(name, 3)], [RAW]).std(0).max() > 0
    check_stage(sample(name, 3), 3)


@pytest.mark.parametrize("name", SAMPLES)
def test_any_chunking_in_pairs(name):
    """A change of rate comes before every stage, and every stage before those that start on a first sample.

    CORTIGRASP_TEST_ALL=1 takes all pairs.
    """
    before_all = sample(name, 3).clock() or os.environ.get("CORTIGRASP_TEST_ALL")
    for other in SAMPLES if before_all else ["iir_filter", "difference", "mean_power"]:
        pair = behind(sample(name, 3), other)
        assert_any_chunking_gives(run_stages(pair, [RAW]), pair, other)


@pytest.mark.parametrize("name", SAMPLES)
def test_stored_and_scripted_behind_a_window(name):
    steps = [sample(name, 3)]
    if (steps[0].clock() or OutputClock()).denominator == 1:  # else the two rates do not divide
        steps = behind(sample("mean_power", 3), name)
    joined = Sequential(steps)
    rebuilt = build_module(json.loads(json.dumps(describe_module(joined))))
    rebuilt.load_state_dict(joined.state_dict())
    with torch.no_grad():
        assert_any_chunking_gives(run_stages(steps, [RAW]), [torch.jit.script(rebuilt.eval())])


def test_branches_side_by_side_equal_the_branches_alone():
    branches = [sample(name, 3) for name in ("iir_filter", "kalman_stage", "lags")]
    expected = torch.cat([run_stages([branch], [RAW]) for branch in branches], dim=1)
    assert_any_chunking_gives(expected, [stages.Parallel(branches)])


def test_clocks_that_cannot_be_joined_are_refused():
    with pytest.raises(CortigraspError, match="same times"):
        stages.Parallel([sample("delay", 3), sample("mean_power", 3)])
    with pytest.raises(CortigraspError, match="divide each other"):
        Sequential([stages.Resample(5, 2, 3), stages.Resample(5, 3, 3)]).clock()


def test_a_module_that_is_not_registered_is_not_stored():
    with pytest.raises(CortigraspError, match="cannot hold a torch.nn.modules.activation.Tanh"):
        describe_module(stages.Rowwise(nn.Tanh()))
