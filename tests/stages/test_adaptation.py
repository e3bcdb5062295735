from functools import cache

import numpy as np
import pytest
import torch
from reference import slow_noise

from cortigrasp.stages.adaptation import fit_adaptation
from cortigrasp.stages.base import run_stages
from cortigrasp.stages.running_statistics import leaky_sum

SFREQ, MINUTE, N_FEATURES = 10, 600, 12
TUNING = np.random.default_rng(0).standard_normal((2, N_FEATURES))
READOUT = np.linalg.pinv(TUNING)


def moving(seed, minutes):
    hand = slow_noise(np.random.default_rng(seed), minutes * MINUTE, 2, (0.1, 0.8), SFREQ)
    return hand / hand.std(0)


def recorded(hand, seed):
    return (
        20 + hand @ TUNING + 0.5 * np.random.default_rng([seed, 1]).standard_normal((len(hand), N_FEATURES))
    )


def drifted(x, seed, size=1.0):
    shift, log_gain = np.random.default_rng([seed, 2]).standard_normal((2, N_FEATURES))
    return 20 + (x - 20) * np.exp(0.3 * log_gain) + 2 * size * shift


@cache
def stage():
    return fit_adaptation([torch.tensor(recorded(moving(99, 6), 99))], SFREQ)


def adapted(x):
    return run_stages([stage()], [torch.tensor(x)]).numpy()


def decoded(x):
    return (x - 20) @ READOUT


def fvaf(x, hand):
    return 1 - np.mean((decoded(x) - hand) ** 2) / hand.var()


def test_a_leaky_sum_is_its_recursion():
    inflow, decay = torch.rand(2, 200, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = [torch.tensor([1.0, -2.0, 0.0], dtype=torch.float64)]
    for row in range(200):
        expected.append(expected[-1] * (-decay[row]).exp() + inflow[row] - 0.5)
    torch.testing.assert_close(leaky_sum(expected[0], inflow - 0.5, decay), torch.stack(expected))


@pytest.mark.parametrize("seed", range(3))
def test_planted_drift_is_undone_and_no_drift_costs_little(seed):
    hand = moving(seed, 5)
    x = recorded(hand, seed)
    assert fvaf(adapted(x), hand) > fvaf(x, hand) - 0.02
    assert fvaf(drifted(x, seed), hand) < 0.7
    assert fvaf(adapted(drifted(x, seed)), hand) > fvaf(x, hand) - 0.06


@pytest.mark.parametrize("shift", [5.0, 300.0])
def test_a_shift_of_any_size_is_followed_in_the_end_even_if_all_features_share_it(shift):
    hand = moving(0, 4)
    assert fvaf(adapted(recorded(hand, 0) + shift)[-MINUTE:], hand[-MINUTE:]) > 0.85


def faulty():
    x = drifted(recorded(moving(1, 2), 1), 1)
    x[300:310] += 1e4
    x[500:, 3] = 0.0
    return torch.tensor(x)


@pytest.mark.parametrize("seed", range(3))
def test_any_chunking_gives_the_same_output(seed):
    x = faulty()
    cuts = [0, 1, 1, *np.sort(np.random.default_rng(seed).integers(2, len(x), 40))]
    torch.testing.assert_close(run_stages([stage()], x.tensor_split(cuts)), run_stages([stage()], [x]))


def test_the_future_does_not_change_the_past():
    x = faulty().numpy()
    np.testing.assert_allclose(adapted(np.r_[x[:700], 3 * x[700:]])[:700], adapted(x)[:700], atol=1e-9)


@pytest.mark.parametrize("start", [0, 900])
@pytest.mark.parametrize("kind", ["burst", "step", "one channel", "nan", "dropout", "frozen"])
def test_a_fault_does_not_enter_the_statistics(kind, start):
    hand = moving(2, 4)
    clean = drifted(recorded(hand, 2), 2)
    x, fault = clean.copy(), slice(start, start + 50)
    noise = np.random.default_rng(0).standard_normal((50, N_FEATURES))
    x[fault] = {
        "burst": x[fault] + 100 * noise,
        "step": x[fault] + 1000,
        "one channel": x[fault] + 1e5 * noise * (np.arange(N_FEATURES) == 4),
        "nan": np.nan,
        "dropout": 0.0,
        "frozen": x[start] + 3,
    }[kind]
    assert fvaf(adapted(x)[-MINUTE:], hand[-MINUTE:]) > fvaf(adapted(clean)[-MINUTE:], hand[-MINUTE:]) - 0.02


@pytest.mark.parametrize("dies_at", [0, 900])
def test_a_dead_channel_gives_its_training_mean_and_a_faint_one_is_not_blown_up(dies_at):
    x = recorded(moving(3, 5), 3)
    x[dies_at:, 0] = 0.0
    x[:, 1] = 20 + 1e-3 * np.random.default_rng(0).standard_normal(len(x))
    y = adapted(x)[dies_at + 10 :]
    np.testing.assert_allclose(y[:, 0], 20, atol=0.2)
    assert y[:, 1].std() < 0.1


@pytest.mark.parametrize("posture", [(-1.0, 0.5), (2.0, 2.0)], ids=["rest", "hold"])
@pytest.mark.parametrize(("minutes_before", "drift"), [(0, False), (2, False), (2, True)])
def test_a_long_rest_or_hold_does_not_wander(posture, minutes_before, drift):
    hand = np.r_[moving(4, 2)[: minutes_before * MINUTE], np.tile(posture, (10 * MINUTE, 1)), moving(5, 1)]
    x = drifted(recorded(hand, 4), 4) if drift else recorded(hand, 4)
    y = adapted(x)
    by_minute = decoded(y[minutes_before * MINUTE : -MINUTE]).reshape(10, MINUTE, 2).mean(1)
    assert np.ptp(by_minute, axis=0).max() < 0.1
    np.testing.assert_allclose(by_minute[-1], posture, rtol=0.1, atol=0.15)
    assert fvaf(y[-MINUTE:], hand[-MINUTE:]) > 0.85


@pytest.mark.parametrize("changed", ["source", "gains"])
def test_features_that_repeat_each_other_keep_their_proportions_unless_their_gains_changed(changed):
    """The hand shows only in small differences between channels that share three strong sources."""
    rng = np.random.default_rng(1)
    mixing = np.r_[10 * rng.standard_normal((3, N_FEATURES)), TUNING]
    readout = np.linalg.pinv(mixing)[:, 3:]

    def day(hand, strengths):
        sources = np.c_[rng.standard_normal((len(hand), 3)) * strengths, hand]
        return sources @ mixing + 0.1 * rng.standard_normal((len(hand), N_FEATURES))

    fitted, hand = fit_adaptation([torch.tensor(day(moving(0, 6), 1))], SFREQ), moving(1, 6)
    x = (
        day(hand, [1.6, 1, 0.6])
        if changed == "source"
        else day(hand, 1) * np.exp(0.3 * rng.standard_normal(N_FEATURES))
    )
    y = run_stages([fitted], [torch.tensor(x)]).numpy()
    frozen, error = (np.mean((values @ readout - hand)[-MINUTE:] ** 2) for values in (x, y))
    assert error < (frozen + 0.05 if changed == "source" else frozen / 10)


def test_training_recordings_at_other_levels_are_brought_together():
    hands = [moving(seed, 3) for seed in (6, 7)]
    days = [torch.tensor(drifted(recorded(hand, seed), seed)) for seed, hand in enumerate(hands)]
    both = fit_adaptation(days, SFREQ)
    first, second = (run_stages([both], [day])[MINUTE:].mean(0) for day in days)
    assert (first - second).abs().max() < 0.1 * (days[0].mean(0) - days[1].mean(0)).abs().max()
