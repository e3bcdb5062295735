"""One electrode of a dense cap that loses the scalp."""

import numpy as np
import pytest
import torch
from scipy import signal

from cortigrasp.features.calibration import calibrate
from cortigrasp.features.front_ends import passthrough_front_end
from cortigrasp.stages.base import run_stages
from cortigrasp.stages.channel_faults import FAULTS, channel_judge

RATE = 200


@pytest.mark.parametrize("failure", ["none", "noise", "sine"])
def test_one_channel_that_shares_nothing_with_its_neighbours_is_found(failure):
    rng = np.random.default_rng(0)
    x = signal.lfilter(
        [1], [1, -0.8], rng.normal(size=(80 * RATE, 1)) + 0.2 * rng.normal(size=(80 * RATE, 8)), 0
    )
    front_end = passthrough_front_end(list("abcdefgh"), RATE)
    limits = calibrate(np.split(x[: 60 * RATE], 15), RATE, x.std(0), front_end, None).limits
    later, time = x[60 * RATE :], np.arange(10 * RATE) / RATE
    broken = {
        "none": later[10 * RATE :, 3],
        "noise": rng.normal(size=len(time)),
        "sine": 5 * np.sin(63 * time),
    }
    later[10 * RATE :, 3] = broken[failure]
    codes = run_stages(channel_judge(limits, RATE, 1.0), [torch.tensor(later)])
    assert not codes[:240].any() and not codes[:, [0, 1, 2, 4, 5, 6, 7]].any()
    assert {FAULTS[int(code)] for code in codes[285:, 3]} == {"sound" if failure == "none" else "noise"}
