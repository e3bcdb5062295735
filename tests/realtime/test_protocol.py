from itertools import groupby

import numpy as np
import pytest

from cortigrasp.data.grasps import REST, grasp_posture
from cortigrasp.realtime.control import TrialProtocol
from cortigrasp.realtime.stream import SampleClock

STEERED, SENT = np.full(5, 90.0), np.full(5, 91.0)


def play(mode, seconds, switch=lambda t: t == 2, currents=lambda t: [0] * 5, seed=0):
    """Return each phase with its length, the trials, and the target at each tick."""
    clock, trials, phases, targets = SampleClock(50), [], [], []
    protocol = TrialProtocol(mode, clock, np.random.default_rng(seed), trials.append)
    for clock.n_samples in range(50 * seconds):
        action = protocol.next_grasp if switch(clock()) else None
        steered = None if mode == "calibration" else STEERED
        targets.append(protocol.step(action, steered, SENT, np.array(currents(clock()))))
        phases.append(protocol.phase)
    return [(phase, len(list(ticks)) / 50) for phase, ticks in groupby(phases)], trials, np.array(targets)


def test_calibration_plays_a_grasp_holds_it_and_plays_it_backwards():
    phases, (trial,), targets = play("calibration", 9, switch=lambda t: t in (0.5, 2, 3, 5, 7))
    assert phases == [("return", 1), ("rest", 1), ("move", 2), ("hold", 2), ("release", 2), ("rest", 1)]
    assert trial[1:] == (2, 2, "played")
    np.testing.assert_allclose(targets[100:201], grasp_posture(trial.grasp, np.arange(101) / 50))
    np.testing.assert_allclose(targets[100:401], targets[400:99:-1], atol=1e-9)
    assert (targets[:100] == REST).all()


def test_contact_ends_control_and_holds_the_last_command():
    phases, (trial,), targets = play("testing", 9, currents=lambda t: [0, 400 * (t >= 3), 400, 0, 0])
    assert phases[2:5] == [("control", 1.06), ("hold", 2), ("release", 2)]
    assert trial.outcome == "success"
    assert (targets[100:153] == STEERED).all() and (targets[153:253] == SENT).all()


@pytest.mark.parametrize(
    "currents",
    [lambda t: [0] * 5, lambda t: [900, 900, 0, 0, 0], lambda t: [900 * (round(50 * t) % 4 > 0)] * 5],
    ids=["none", "one finger", "brief peaks"],
)
def test_without_contact_a_trial_fails_after_five_seconds(currents):
    phases, (trial,), _ = play("testing", 10, currents=currents)
    assert phases[2:] == [("control", 5), ("release", 2), ("rest", 1)]
    assert trial.outcome == "failure"


def test_grasps_come_equally_often_in_a_seeded_order():
    first, again, other = (
        [trial.grasp for trial in play("calibration", 120, lambda t: True, seed=seed)[1]]
        for seed in (0, 0, 1)
    )
    assert first == again != other
    assert (len(first), first.count("lateral")) == (20, 10)
