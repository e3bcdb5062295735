import json
import re
from pathlib import Path

import mne
import numpy as np
import pytest
from pinned import COMMON, RUNS, RUNS_OF_RELEASE_2, as_released, numbers_of

STORED = Path(__file__).parent / "stored"
PINNED = json.loads((STORED / "pinned_numbers.json").read_text())
PINNED |= json.loads((STORED / "pinned_numbers_2.json").read_text())
RUNS = RUNS | RUNS_OF_RELEASE_2
del RUNS["grasp_type"]  # its zero-phase filters showed the class before the onset, and `strict` has none now
del RUNS["onset adapted"]  # it adapted each moving average by itself, which undid their differences
# These drew on electrodes that `channels` does not name, or on random numbers for them.
OUTSIDE_THE_CAP = {"study=closed_loop": "/chance/", "study=motor_imagery": "frontal_only"}

# MNE finds these by a search that ends elsewhere under another SciPy, which changes the simulated EEG.
SPHERE = {
    "mu": [0.9448359874179917, 0.6677604222170581, -0.29131729347978164],
    "lambda": [0.414714197195374, 2.071801714804225, -0.030850449368638705],
}


@pytest.fixture(autouse=True)
def _the_pinned_head(monkeypatch):
    make_sphere_model = mne.make_sphere_model

    def pinned(*arguments, **options):
        sphere = make_sphere_model(*arguments, **options)
        sphere.update({key: np.array(values) for key, values in SPHERE.items()})
        return sphere

    monkeypatch.setattr(mne, "make_sphere_model", pinned)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_the_numbers_of_its_release(finished, name):
    study, *own = RUNS[name].split()
    words = [*as_released(study.removeprefix("study=")), *own, *COMMON.split()]
    folder, _ = finished(study, *{word.partition("=")[0]: word for word in words}.values())
    found = numbers_of(folder)
    # Another build of torch rounds differently, and gradient descent works in float32.
    tolerance = 1e-3 if re.search("max_epochs|effort", RUNS[name]) else 1e-5
    pinned = {
        key: value
        for key, value in PINNED[name].items()
        if not re.search(OUTSIDE_THE_CAP.get(study, "$^"), key)
    }
    assert {key: found.get(key) for key in pinned} == pytest.approx(pinned, rel=tolerance, abs=tolerance)
