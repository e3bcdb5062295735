import numpy as np
import torch
from scipy import signal

from cortigrasp.evaluation.classification.rhythm_maps import rhythm_maps
from cortigrasp.simulation.scenarios import simulate


def test_the_maps_equal_scipys_spectrogram():
    trials, codes = np.random.default_rng(0).normal(size=(9, 480, 2)), np.arange(9) % 2
    maps = rhythm_maps(zip(torch.from_numpy(trials), codes, strict=True), 2, sfreq=160, start=-1.0)
    frequencies, times, power = signal.spectrogram(trials.mT, 160, np.hanning(80), 80, 60, detrend="linear")
    logs = np.log(power[:, :, np.isin(frequencies, maps.frequencies)])
    at_rest = logs[..., times <= 0.75].mean(axis=(0, -1))[..., None]
    np.testing.assert_allclose(maps.times, times - 1)
    np.testing.assert_allclose(maps.change[1], 100 * np.expm1(logs[1::2].mean(axis=0) - at_rest), atol=1e-8)


def test_the_simulated_mu_rhythm_falls_opposite_the_imagined_hand():
    recording = simulate("motor_imagery", n_trials=30, sfreq=100).recording
    starts = [round(100 * event.onset) - 150 for event in recording.events]
    trials = [torch.from_numpy(recording.get(["C3", "C4"], start, start + 550)) for start in starts]
    is_right = np.array([event.label == "right_hand" for event in recording.events])
    maps = rhythm_maps(zip(trials, is_right.astype(int), strict=True), 2, sfreq=100, start=-1.5)
    (left_c3, left_c4), (right_c3, right_c4) = maps.change[:, :, 3:5][..., maps.times > 1].mean(axis=(2, 3))
    assert left_c4 < left_c3 - 8
    assert right_c3 < right_c4 - 8
