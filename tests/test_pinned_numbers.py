import json
from pathlib import Path

import pytest
from pinned import COMMON, RUNS, numbers_of

PINNED = json.loads((Path(__file__).parent / "stored" / "pinned_numbers.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_the_numbers_of_release_1(finished, name):
    folder, _ = finished(*RUNS[name].split(), *COMMON.split())
    found = numbers_of(folder)
    # Gradient descent works in float32.
    tolerance = 1e-3 if "max_epochs" in RUNS[name] else 1e-6
    expected = pytest.approx(PINNED[name], rel=tolerance, abs=tolerance)
    assert {key: found.get(key) for key in PINNED[name]} == expected
