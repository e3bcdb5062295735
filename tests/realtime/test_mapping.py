import numpy as np
import pytest
from scipy import signal

from cortigrasp.data.grasps import GRASPS, grasp_posture
from cortigrasp.errors import CortigraspError
from cortigrasp.features.targets import MOTORS_TO_SYNERGIES, SYNERGY_NAMES
from cortigrasp.realtime.control import BrownianControl, explicit_map, synergy_map
from cortigrasp.realtime.stream import SampleClock


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_the_suggested_gain_undoes_a_planted_shrinkage(order):
    postures = np.concatenate([grasp_posture(grasp, np.linspace(0, 2, 201)) for grasp in GRASPS])
    synergies = postures @ MOTORS_TO_SYNERGIES
    shrunk = (synergies.mean(0) + [0.5, 0.8] * (synergies - synergies.mean(0)))[:, order]
    mapping = synergy_map([SYNERGY_NAMES[k] for k in order], np.percentile(shrunk, 95, axis=0))
    np.testing.assert_allclose(mapping.suggested_gain, np.array([2, 1.25])[order])
    np.testing.assert_allclose(mapping.posture(shrunk, mapping.suggested_gain), postures)


def test_postures_saturate_and_a_useless_decoder_gets_a_bounded_gain():
    mapping = synergy_map(SYNERGY_NAMES, [0.0, 0.0])
    np.testing.assert_allclose(mapping.suggested_gain, 3)
    assert mapping.posture(np.array([1e9, -1e9]), mapping.suggested_gain).tolist() == [0, 255, 255, 255, 255]


def test_other_outputs_need_an_explicit_map():
    assert synergy_map(["Force", "EMG"], [1, 1]) is None
    mapping = explicit_map(["a:b:thumb+index:10:-10"], ["EMG", "a:b"])
    assert mapping.posture(np.array([99.0, 6.0]), np.ones(2)).tolist() == [20, 51, 51, 200, 200]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (["Force"], "OUTPUT:MOTORS"),
        (["Force:thumb:1:1"], "two different"),
        (["Force:thumb:0:nan"], "two different"),
        (["force:thumb:0:1"], "Did you mean 'Force'"),
        (["Force:thum:0:1"], "Did you mean 'thumb'"),
        (["Force:thumb:0:1", "EMG:thumb:0:1"], "repeats"),
    ],
)
def test_a_bad_rule_is_refused(rules, message):
    with pytest.raises(CortigraspError, match=message):
        explicit_map(rules, ["Force", "EMG"])


def test_the_brownian_control_has_a_brown_spectrum_and_fills_the_range():
    clock = SampleClock(50)
    control = BrownianControl(clock, np.random.default_rng(0))
    walk = np.array([control.posture() for clock.n_samples in range(20000)])
    freqs, power = signal.welch(walk[:, 1], 50, nperseg=500)
    band = (freqs > 0.7) & (freqs < 7)
    assert np.polyfit(np.log(freqs[band]), np.log(power[band]), 1)[0] == pytest.approx(-2, abs=0.15)
    assert 0 <= walk.min() < 1 and 254 < walk.max() <= 255
