import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cortigrasp.evaluation.detection import (
    ScoreTrace,
    count_events,
    latencies,
    nearness,
    shifted_hits,
    tune_trigger,
)
from cortigrasp.stages import Trigger
from cortigrasp.stages.base import run_stages

WINDOW = (-0.5, 1.0)


def trace_of(score, onsets, sfreq=10.0):
    time, onsets = np.arange(len(score)) / sfreq, np.asarray(onsets, float)
    return ScoreTrace(
        np.asarray(score, float), time, np.zeros(len(time), int), onsets, (onsets * sfreq).astype(int), sfreq
    )


@given(
    st.lists(st.booleans(), min_size=1, max_size=60), st.integers(1, 4), st.integers(1, 6), st.integers(1, 9)
)
def test_the_trigger_equals_a_loop_over_the_samples(is_above, dwell, refractory, chunk):
    expected, above_for, last_on = [], 0, -np.inf
    for now, above in enumerate(is_above):
        above_for = above_for + 1 if above else 0
        expected.append(above_for >= dwell and now - last_on > refractory)
        last_on = now if above_for >= dwell else last_on
    score = torch.tensor(is_above).double().unsqueeze(1)
    outputs = run_stages([Trigger(0.5, dwell, refractory, 2.0, -1.0)], score.split(chunk))
    assert outputs[:, 2].bool().tolist() == expected
    assert trace_of(is_above, []).detect(np.array([0.5]), dwell, refractory)[:, 0].tolist() == expected
    assert torch.allclose(outputs[:, 1], torch.sigmoid(2 * score[:, 0] - 1))


def test_a_detection_hits_one_onset_and_an_onset_takes_one_detection():
    detections = np.array([4.4, 9.5, 10.8, 20.6, 31.0, 41.1])
    found = latencies(detections, np.array([5.0, 10.0, 20.0, 20.5, 30.0, 40.0]), WINDOW)
    assert found == pytest.approx([np.nan, -0.5, 0.6, np.nan, 1.0, np.nan], nan_ok=True)


def test_shifted_onsets_are_hit_as_often_as_the_windows_cover_the_time():
    trace = trace_of(np.zeros(6000), np.arange(10, 590, 11.37))
    detections = np.arange(5, 600, 10.0)
    hits = shifted_hits([trace], [detections], WINDOW, 2000, seed=0)
    assert hits.mean() / len(trace.onsets) == pytest.approx(1.5 / 10, abs=0.01)


def test_a_tuned_trigger_keeps_to_its_rate_on_new_data():
    def noisy(seed):
        rng = np.random.default_rng(seed)
        onsets = np.arange(5, 3000, 10) + rng.uniform(0, 3, 300)
        return trace_of(
            2.5 * nearness(np.arange(30_000) / 10, onsets, WINDOW) + rng.standard_normal(30_000), onsets
        )

    rates = []
    for allowed in (0.3, 2.0):
        stage = tune_trigger([noisy(0)], WINDOW, allowed, [1, 2], [10]).stage
        hits, false = count_events(
            [noisy(1)], np.array([stage.threshold]), stage.dwell, stage.refractory, WINDOW
        )
        assert false[0] / 50 < 1.5 * allowed
        rates.append(hits[0] / 300)
    assert 0.5 < rates[0] < rates[1]
