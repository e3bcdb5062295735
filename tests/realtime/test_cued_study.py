import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.realtime.control import ControlSettings
from cortigrasp.realtime.intent import CueSettings
from cortigrasp.realtime.loop import Loop


@pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")
def test_motor_imagery_reads_a_cued_calibration_as_it_is(fakes, tmp_path):
    source = fakes.Source(seconds=130)
    source.samples[1550] = np.nan  # this spoils a cue, which is then repeated
    cues = CueSettings(["left", "right", "rest"], seconds=2.0)
    loop = Loop(source, tmp_path / "day", ControlSettings("cued", n_trials=12, seed=0, cues=cues))
    loop.run(lambda: None)
    settings = {"chance.surrogates": 0, "cv.folds": 4, "task.step": 2.5, "analyses.bands": False}
    metrics = cg.run("motor_imagery", loop.path, settings, progress=False).metrics
    found = metrics["classification"]
    assert (found["classes"], metrics["n_trials"]) == (["left", "rest", "right"], 12)
    assert (found["final"]["time"], found["final"]["window"]) == (2, 2)
