"""A splitter is one class and one line in the registry, and then works with the rest."""

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.evaluation import SPLITTERS, Partition, Splitter


class ForwardInTime(Splitter):
    """Each unit from the fourth on is tested by a fit on those before it."""

    def split(self, units, validate):
        partitions = []
        for test in range(3, len(units)):
            earlier = list(range(test))
            validation = [earlier.pop()] if validate else []
            partitions.append(Partition(str(test + 1), earlier, validation, [test]))
        return partitions


@pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")
def test_a_study_runs_with_a_new_splitter(monkeypatch, tmp_path):
    monkeypatch.setitem(SPLITTERS, "forward", ForwardInTime)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1200, 3))
    y = x[:, :1] + 0.3 * rng.standard_normal((1200, 1))
    settings = {"cv.by": "forward", "cv.folds": 6, "data.targets": ["y"], "decoder.n_lags": 1}
    settings |= {"chance.surrogates": 20, "analyses.learning_curve": True, "save.figures": False}

    def run(y, **options):
        recording = cg.Recording.from_arrays(np.c_[x, y], 10, ["a", "b", "c", "y"])
        return cg.run("features", recording, settings, progress=False, **options)

    result = run(y, out=tmp_path)
    assert [fold["start"] for fold in result.metrics["folds"]] == [60, 80, 100]
    assert result.metrics["targets"]["y"]["chance"]["p"] == pytest.approx(1 / 21)
    assert "decoded above chance" in (tmp_path / "report.html").read_text()
    # Only this splitter keeps the future out of a fold's fit.
    other_future = run(np.r_[y[:800], -y[800:]]).predictions
    np.testing.assert_allclose(
        other_future.y_predicted[:200], result.predictions.y_predicted[:200], atol=1e-5
    )
