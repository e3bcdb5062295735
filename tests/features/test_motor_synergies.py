import numpy as np
import pytest

from cortigrasp.data.grasps import GRASPS, grasp_posture
from cortigrasp.features.targets import MOTORS_TO_SYNERGIES, SYNERGIES_TO_MOTORS


def test_the_synergies_are_mean_flexion_and_thumb_rotation():
    assert (np.array([7, 10, 20, 30, 40]) @ MOTORS_TO_SYNERGIES).tolist() == [25, 7]


@pytest.mark.parametrize("grasp", GRASPS)
def test_two_synergies_hold_the_whole_of_a_grasp(grasp):
    postures = grasp_posture(grasp, np.linspace(0, 2, 101))
    np.testing.assert_allclose(postures @ MOTORS_TO_SYNERGIES @ SYNERGIES_TO_MOTORS, postures)
