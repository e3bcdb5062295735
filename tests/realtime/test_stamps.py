"""Each way of stamping is tried with no loss and with a planted one, in packets of any size."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cortigrasp.realtime.guard import Limits, StampGuard

SFREQ, N_SAMPLES = 250.0, 1800
STYLES = ["device", "on arrival", "dated back"]


def stamped(style, burst, rng, lateness=0.0, rate_error=0.0):
    """Return the stamps of a device, of a bridge that pushes single samples, or of one that pushes chunks."""
    index = np.arange(N_SAMPLES)
    if style == "device":
        return index / (SFREQ * (1 + rate_error))
    ready = (np.arange(N_SAMPLES // burst + 1) + 1) * burst / (SFREQ * (1 + rate_error))
    arrival = np.maximum.accumulate(
        ready + rng.uniform(0, 0.004, len(ready)) + lateness * (np.arange(len(ready)) == 40)
    )
    if style == "on arrival":
        return arrival[index // burst] + 1e-5 * (index % burst)
    return arrival[index // burst] - (burst - 1 - index % burst) / SFREQ


def admitted(stamps, rng):
    """Return the samples before which a jump was found, and the number lost."""
    guard, samples, pieces = StampGuard(SFREQ, Limits()), np.arange(len(stamps))[:, None], []
    for rows in np.split(samples[:, 0], np.unique(rng.integers(1, len(stamps), 300))):
        pieces += guard.admit(samples[rows], stamps[rows])
    passed = np.concatenate([piece.samples[:, 0] for piece in pieces])
    assert passed.tolist() == list(range(len(passed))) and len(passed) >= len(stamps) - 18
    return [piece.samples[0, 0] for piece in pieces if piece.jump], guard.n_lost


@pytest.mark.parametrize("style", STYLES)
@given(
    burst=st.integers(1, 16),
    lateness=st.sampled_from([0, 0.04, 0.06, 0.3, 1.0]),
    rate_error=st.sampled_from([0, -0.01, 0.01]),
    seed=st.integers(0, 99),
)
def test_bursts_late_bursts_and_an_inexact_rate_are_no_loss(style, burst, lateness, rate_error, seed):
    rng = np.random.default_rng(seed)
    assert admitted(stamped(style, burst, rng, lateness, rate_error), rng) == ([], 0)


@pytest.mark.parametrize("style", STYLES)
@given(burst=st.integers(1, 16), least_lost=st.integers(11, 200), seed=st.integers(0, 99))
def test_a_real_loss_is_found_where_it_happened(style, burst, least_lost, seed):
    rng = np.random.default_rng(seed)
    first, n_lost = 50 * burst, -(-least_lost // burst) * burst
    jumps, counted = admitted(np.delete(stamped(style, burst, rng), np.s_[first : first + n_lost]), rng)
    assert jumps == [first] and abs(counted - n_lost) <= 1


def test_a_slow_link_that_catches_up_little_by_little_loses_nothing():
    stamps = np.arange(N_SAMPLES) / SFREQ
    stamps[300:] = np.maximum(stamps[300:], stamps[300] + 0.3 + 0.75 * np.arange(N_SAMPLES - 300) / SFREQ)
    assert admitted(stamps, np.random.default_rng(0)) == ([], 0)


@pytest.mark.parametrize("change", [-0.05, -1e6, np.nan, np.inf])
def test_stamps_that_go_back_or_are_no_number_are_a_jump(change):
    stamps = np.arange(600) / SFREQ
    stamps[300 : 600 if np.isfinite(change) else 301] += change
    jumps, n_lost = admitted(stamps, np.random.default_rng(0))
    assert jumps[0] == 300 and jumps[-1] <= 301 and n_lost == 0
