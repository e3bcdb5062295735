"""Behaviour on another clock, against the planted truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset
from cortigrasp.io.pulses import match_pulses

pytestmark = pytest.mark.usefixtures("notices")


def table(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


@pytest.fixture
def neural(tmp_path, write):
    """Twenty seconds at 100 Hz."""
    return write.edf(tmp_path / "a.edf", [("C3", "uV", 100, np.arange(2000.0))])


def seen(rng, times, rate, missing, extra):
    """Return pulses as a device finds them: some lost, some added, each in the middle of a sample."""
    kept = np.concatenate([times[rng.random(len(times)) > missing], rng.uniform(times[0], times[-1], extra)])
    return np.unique((np.ceil(kept * rate) - 0.5) / rate)


@given(
    st.integers(0, 999),
    st.floats(-500, 500),
    st.sampled_from([100e-6, -100e-6, 1e-3]),
    st.sampled_from([100, 1000]),
)
def test_an_hour_aligns_within_one_sample(seed, offset, drift, other_rate):
    rng = np.random.default_rng(seed)
    truth = np.cumsum(rng.uniform(0.5, 1.5, 3600))
    other = seen(rng, (truth[300:] - offset) * (1 + drift), other_rate, 0.1, 100)
    match = match_pulses(seen(rng, truth[:-200], 2000, 0.1, 100), other, 1 / other_rate)
    ends = np.array([0, 3600])
    assert abs(match.offset + match.slope * (ends - offset) * (1 + drift) - ends).max() < 1 / 2000


@pytest.mark.parametrize("missing", [0, 0.1])
def test_evenly_spaced_pulses_are_ambiguous(missing):
    rng, truth = np.random.default_rng(0), np.arange(600.0)
    with pytest.raises(cg.CortigraspError, match="ambiguous.*data.target_offset"):
        match_pulses(seen(rng, truth, 1000, missing, 0), seen(rng, truth[5:] + 0.3, 1000, missing, 0), 1e-3)


@given(st.integers(0, 999), st.sampled_from([12, 50, 500]), st.sampled_from([1e-3, 1e-2]))
def test_unrelated_pulses_are_refused(seed, count, resolution):
    trains = np.cumsum(np.random.default_rng(seed).uniform(0.5, 1.5, (2, count)), axis=1)
    with pytest.raises(cg.CortigraspError, match="do not match|ambiguous"):
        match_pulses(*trains, resolution)


@pytest.mark.parametrize("sync", ["TTL", "pulse"])
def test_files_align_by_a_channel_or_by_events(tmp_path, write, notices, sync):
    rng = np.random.default_rng(0)
    pulses = np.cumsum(rng.uniform(0.5, 1.5, 110))

    def level(times):
        return (times - pulses[np.searchsorted(pulses, times) - 1]) % 1e6 < 0.1

    own, other = np.arange(24000) / 200, 3.21 + np.arange(55000) / 500 / 1.0005
    signals = [("C3", "uV", 200, own.round()), ("TTL", "mV", 200, 5000.0 * level(own))]
    path = write.edf(tmp_path / "a.edf", signals, [(time, 0, "pulse") for time in pulses])
    inverted = 5 - 5 * level(other) + rng.normal(0, 0.1, len(other))
    target = table(tmp_path / "b.csv", true_time=other, line=inverted)
    dataset = load_dataset(path, target_path=target, target_sfreq=500, sync=sync, target_sync="line")
    assert (dataset.neural, dataset.targets) == (["C3"], ["true_time"])
    values = dataset.segments[0].targets[:, 0]
    assert np.isnan(values[:642]).all()
    np.testing.assert_allclose(values[700:22000], own[700:22000], atol=1 / 200)
    assert float(notices().split("drift of ")[1].split()[0]) == pytest.approx(500, abs=20)
    assert "residual is" in notices()


def test_going_down_leaves_no_alias(tmp_path, neural):
    times = np.arange(20_000) / 1000
    target = table(
        tmp_path / "b.csv", time=times, y=np.sin(2 * np.pi * 3 * times) + np.sin(2 * np.pi * 97 * times)
    )
    values = load_dataset(neural, target_path=target).segments[0].targets[:, 0]
    np.testing.assert_allclose(values[50:-50], np.sin(2 * np.pi * 3 * times[::10])[50:-50], atol=1e-3)


def test_irregular_stamps_gaps_and_blank_cells(tmp_path, neural, notices):
    times = 1 + np.cumsum(np.random.default_rng(0).uniform(0.025, 0.04, 500))
    times = times[(times < 5) | (times > 7)]
    target = table(tmp_path / "b.csv", time=times, y=np.where(abs(times - 10) < 0.1, np.nan, np.sin(times)))
    values, clock = load_dataset(neural, target_path=target).segments[0].targets[:, 0], np.arange(2000) / 100
    unknown = (clock < 1) | (abs(clock - 6) < 1) | (abs(clock - 10) < 0.1) | (clock > times[-1] + 0.01)
    assert np.isnan(values[unknown]).all()
    assert np.isnan(values[~unknown]).sum() < 20
    assert np.nanmax(abs(values - np.sin(clock))) < 3e-3
    assert "aligned by its time stamps" in notices()


def test_dates_meet_the_start_time_in_the_header(tmp_path, neural):
    dates = pd.date_range("1985-01-01 00:00:02", periods=100, freq="100ms")
    neural.write_bytes(neural.read_bytes().replace(b"01.01.85", b"01.01.20"))
    target = table(tmp_path / "b.csv", date=dates + pd.DateOffset(years=35), y=2 + np.arange(100) / 10)
    values = load_dataset(neural, target_path=target).segments[0].targets[:, 0]
    np.testing.assert_allclose(values[200:1190], np.arange(200, 1190) / 100, atol=1e-5)


def test_preparation_runs_at_the_behaviours_own_rate_between_gaps(tmp_path, neural):
    calls, y = [], np.tile([-2.0, 2.0], 10_000)
    y[5000] = np.nan

    def rectify(values, sfreq):
        calls.append((values.shape, sfreq))
        return abs(values)

    target = table(tmp_path / "b.csv", y=y, z=y)
    target.write_text(target.read_text().replace("\n,\n", "\nNaN,NaN\n"))
    dataset = load_dataset(neural, target_path=target, target_sfreq=1000, prepare_targets=lambda *_: rectify)
    assert calls == [((5000, 2), 1000), ((14_999, 2), 1000)]
    assert np.nanmax(abs(dataset.segments[0].targets - 2)) < 1e-6


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"y": np.arange(1999) % 7}, {}, "1,999 samples.*2,000.*data.target_sfreq"),
        ({"y": np.arange(1999) % 7}, {"target_sfreq": 100}, "lengths differ"),
        ({"y": np.arange(2000) % 7}, {"target_sfreq": 50}, "lasts 40 s.*20 s.*data.target_offset"),
        ({"time": 500 + np.arange(99) / 10, "y": 1.5}, {}, "do not overlap"),
        ({"time": np.arange(99) % 33 / 10, "y": 1.5}, {}, "starts again"),
        ({"time": np.arange(99) / 10, "y": 1.5}, {"sync": "C4"}, "Did you mean 'C3'"),
    ],
)
def test_signals_are_never_stretched_or_cut_to_agree(tmp_path, neural, columns, settings, message):
    with pytest.raises(cg.CortigraspError, match=message):
        load_dataset(neural, target_path=table(tmp_path / "b.csv", **columns), **settings)


def test_offset_places_the_first_sample(tmp_path, neural):
    target = table(tmp_path / "b.csv", y=np.arange(100) % 7)
    values = load_dataset(neural, target_path=target, target_sfreq=100, target_offset=1.5).segments[0].targets
    np.testing.assert_array_equal(values[150:250, 0], np.arange(100) % 7)
    assert np.isnan(values).sum() == 1900
