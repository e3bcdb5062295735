import numpy as np
import pytest

from cortigrasp.data.grasps import HAND_CHANNELS, REST, grasp_posture
from cortigrasp.errors import CortigraspError
from cortigrasp.simulation.grasping import closed_loop_calibration, participant_eeg
from cortigrasp.simulation.signals import EEG_64


def test_the_grasps_have_gaussian_profiles():
    time = np.linspace(0, 2, 201)
    cylindrical, lateral = grasp_posture("cylindrical", time), grasp_posture("lateral", time)
    np.testing.assert_allclose(cylindrical[0], REST)
    assert np.corrcoef(cylindrical[:, 2], np.exp(-4.5 * (time - 1) ** 2))[0, 1] < -0.999999
    speed = np.diff(cylindrical[:151, 0])
    assert np.corrcoef(speed, np.exp(-8 * (time[:150] + 0.005 - 0.75) ** 2))[0, 1] > 0.999999
    assert np.ptp(cylindrical[150:, 0]) == np.ptp(lateral[75:, 0]) == 0


def test_the_calibration_and_the_stream_are_one_session():
    calibration, stream = closed_loop_calibration(3, n_trials=6), participant_eeg(3, n_trials=6)
    assert np.array_equal(calibration.get(EEG_64), stream.get(EEG_64))
    assert [name for name, unit in calibration.units.items() if unit == "V"] == EEG_64
    assert sum(event.label == "grasp/lateral" for event in calibration.events) == 3
    for movement, cue, switch in zip(
        calibration.events, stream.events[::2], stream.events[1::2], strict=True
    ):
        grasp = cue.label.removeprefix("object/")
        assert movement == (switch.onset, 2.0, f"grasp/{grasp}")
        start = round(movement.onset * 100)
        moved = calibration.get(HAND_CHANNELS, start, start + 200)
        np.testing.assert_allclose(moved, grasp_posture(grasp, np.arange(200) / 100))


def test_coupling_scales_the_signal_and_nothing_else():
    none, one, two = (participant_eeg(0, coupling, 2).get(EEG_64) for coupling in (0, 1, 2))
    np.testing.assert_allclose(two - none, 2 * (one - none), atol=1e-15)
    assert np.abs(one - none).max() > 1e-6
    with pytest.raises(CortigraspError, match="coupling"):
        participant_eeg(0, float("nan"))
