import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import cortigrasp as cg
from cortigrasp.features.front_ends import (
    BANDS,
    band_power_front_end,
    passthrough_front_end,
    time_domain_front_end,
)
from cortigrasp.stages.base import run_stages

NAMES = list("abcd")


def noise(n_samples):
    return np.random.default_rng(0).standard_normal((n_samples, 4)).cumsum(axis=0) + 100 * np.arange(4)


def transform(front_end, x):
    return front_end.transform(lambda start, stop: x[start:stop], len(x)).numpy()


def from_rest(sections, x):
    return signal.sosfilt(sections, x, axis=0, zi=signal.sosfilt_zi(sections)[..., None] * x[0])[0]


def band(order, sfreq, highpass=0.3):
    return np.vstack(
        [
            signal.butter(order, f, kind, fs=sfreq, output="sos")
            for f, kind in ((highpass, "high"), (1, "low"))
        ]
    )


@pytest.mark.parametrize("sfreq", [1000, 2048])
def test_band_power_equals_scipy(sfreq):
    x = noise(5 * sfreq)
    notches = [np.concatenate(signal.iirnotch(60 * k, 30 * k, sfreq)) for k in range(1, 6)]
    clean = from_rest(np.array(notches), x - x.mean(axis=1, keepdims=True))
    window, step = round(0.256 * sfreq), round(0.1 * sfreq)
    freqs, _, density = signal.spectrogram(clean.T, sfreq, "hann", window, window - step)
    means = np.lib.stride_tricks.sliding_window_view(clean, window, axis=0)[::step].mean(axis=2)
    powers = [np.log(density[:, (freqs >= low) & (freqs < high)].mean(axis=1)).T for low, high in BANDS]
    front_end = band_power_front_end(NAMES, sfreq, notch=60)
    np.testing.assert_allclose(transform(front_end, x), np.hstack([means, *powers]), atol=1e-8)
    assert front_end.clock.positions(2).tolist() == [window - 1, window - 1 + step]


def test_a_band_past_nyquist_is_left_out():
    with pytest.warns(cg.CortigraspWarning, match="200-300 Hz was left out"):
        assert transform(band_power_front_end(NAMES, 500), noise(1000)).shape[1] == 5 * 4


@pytest.mark.parametrize(("sfreq", "order"), [(100, 2), (160, 3), (1000, 4)])
def test_causal_filters_resampling_derivative_and_delay_equal_scipy(sfreq, order):
    x = noise(60 * sfreq)
    filtered = from_rest(band(order, sfreq, 0.1), x)
    places = np.arange(0, len(x) - 1 + 1e-6, sfreq / 100)
    resampled = np.transpose([np.interp(places, np.arange(len(x)), column) for column in filtered.T])
    front_end = time_domain_front_end(
        NAMES, sfreq, highpass=0.1, order=order, causal=True, delay=0.1, dropped=["b"]
    )
    expected = 100 * np.diff(resampled[:-10, [0, 2, 3]], axis=0)
    np.testing.assert_allclose(
        transform(front_end, x)[front_end.history :], expected, atol=1e-7 * expected.std()
    )


@pytest.mark.parametrize("n_samples", [300, 30_000])
def test_zero_phase_filters_equal_scipy(n_samples):
    x = noise(n_samples)
    front_end = time_domain_front_end(NAMES, 200, differentiate=False)
    pad = min(front_end.stages[0].settle, n_samples - 1)
    expected = signal.sosfiltfilt(band(4, 200), signal.detrend(x, axis=0), axis=0, padtype="even", padlen=pad)
    np.testing.assert_allclose(transform(front_end, x), expected[::2], atol=1e-8)
    np.testing.assert_array_equal(x, noise(n_samples))
    assert not front_end.causal


def test_resampling_with_no_low_pass_does_not_alias():
    tone = np.sin(2 * np.pi * 99 * np.arange(5000) / 1000)[:, None]
    front_end = time_domain_front_end(["a"], 1000, highpass=None, lowpass=None, differentiate=False)
    assert np.abs(transform(front_end, tone)[50:-50]).max() < 0.01


FRONT_ENDS = [
    band_power_front_end(NAMES, 1000, notch=50, highpass=1.0),
    time_domain_front_end(NAMES, 256, causal=True, delay=0.05, average_reference=True),
    time_domain_front_end(NAMES, 1000, causal=True, highpass=None),
]


@given(front_end=st.sampled_from(FRONT_ENDS), cuts=st.lists(st.integers(0, 900), max_size=30))
def test_any_chunking_gives_the_same_features(front_end, cuts):
    x = noise(900)
    chunks = [torch.from_numpy(chunk) for chunk in np.split(x, sorted(cuts))]
    np.testing.assert_allclose(run_stages(front_end.stages, chunks), transform(front_end, x), atol=1e-8)


@given(front_end=st.sampled_from(FRONT_ENDS), now=st.integers(300, 899))
def test_the_future_never_changes_the_past(front_end, now):
    x = noise(900)
    before = transform(front_end, x)
    x[now:, 0] += 1e3
    past = front_end.clock.positions(len(before)) <= now - 1
    np.testing.assert_array_equal(transform(front_end, x)[past], before[past])


def test_feature_names_give_electrodes_and_bands_only_where_they_form_a_grid():
    grid = passthrough_front_end(["E_1_beta", "E_1_gamma", "E_2_beta", "E_2_gamma"], 10)
    assert (grid.feature_channels[1], grid.feature_bands[1]) == ("E_1", "gamma")
    numbered = ["LEFT_0", "LEFT_1", "RIGHT_0", "RIGHT_1"]
    assert passthrough_front_end(numbered, 10).feature_channels == numbered


@pytest.mark.parametrize("n_channels", [1, 6, 35, 72])
def test_long_chunks_of_many_channels_keep_their_order(n_channels):
    x = np.random.default_rng(0).standard_normal((5000, n_channels))
    freqs, _, density = signal.spectrogram(x.T, 1000, "hann", 256, 156)
    powers = [np.log(density[:, (freqs >= low) & (freqs < high)].mean(axis=1)).T for low, high in BANDS]
    front_end = band_power_front_end(
        list(map(str, range(n_channels))), 1000, average_reference=False, lmp=False
    )
    np.testing.assert_allclose(transform(front_end, x), np.hstack(powers), atol=1e-8)


@pytest.mark.parametrize("rate", [100, 128, None])
def test_a_long_stretch_is_filtered_by_channel_as_a_short_one_is(rate, monkeypatch):
    x, front_end = noise(30_000), time_domain_front_end(NAMES, 500, notch=50, rate=rate)
    together = transform(front_end, x)
    monkeypatch.setattr("cortigrasp.features.front_end._LONG", 30_000)
    monkeypatch.setattr(front_end.stages[0], "zero_phase", None)
    np.testing.assert_allclose(transform(front_end, x), together, rtol=0, atol=1e-9 * together.std())
    np.testing.assert_array_equal(x, noise(30_000))
