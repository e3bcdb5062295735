import numpy as np
import pandas as pd
import pytest
import torch

import cortigrasp as cg
from cortigrasp.features.front_ends import passthrough_front_end, with_history
from cortigrasp.stages.base import run_stages
from cortigrasp.stages.linear import MovingAverages, history_spans

SPANS = [1, 2.5, 9]


def pandas_averages(x):
    return np.hstack([pd.DataFrame(x).ewm(alpha=1 / span).mean() for span in SPANS])


@pytest.mark.parametrize("seed", range(3))
def test_any_chunking_gives_the_averages_of_pandas(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((200, 2)) + 1000
    chunks = np.split(x, np.sort([0, 1, 1, *rng.integers(0, 200, 4)]))
    found = run_stages([MovingAverages(SPANS, 2)], map(torch.from_numpy, chunks))
    np.testing.assert_allclose(found, pandas_averages(x), rtol=1e-13)


def test_the_exported_graph_takes_a_chunk_longer_than_its_scan():
    stage = MovingAverages(SPANS, 2)
    x = torch.from_numpy(np.random.default_rng(0).standard_normal((3000, 2)))
    shapes = ({0: torch.export.Dim.DYNAMIC}, None, None)
    program = torch.export.export(stage, (x[:50], stage.initial_state, 0), dynamic_shapes=shapes).module()
    first, state = program(x[:1], stage.initial_state, 0)
    second, _ = program(x[1:], state, 0)
    np.testing.assert_allclose(torch.cat([first, second]), pandas_averages(x.numpy()), atol=1e-12)


def test_the_spans_follow_from_the_rate():
    assert history_spans(32) == [1, 2, 4, 8, 16, 32]
    front_end = with_history(passthrough_front_end(["a", "b"], 1000), 2.0)
    spans = front_end.stages[0].settings()["spans"]
    assert (len(spans), spans[-1]) == (7, 2000)
    assert front_end.feature_channels == ["a", "b"] * 7
    assert front_end.feature_names[:2] + front_end.feature_names[-1:] == ["a", "b", "b over 2 s"]


@pytest.mark.parametrize("seconds", [-1, "long", True, 0.01])
def test_a_wrong_length_is_refused(seconds):
    with pytest.raises(cg.CortigraspError, match=r"features\.history"):
        with_history(passthrough_front_end(["a"], 20), seconds)
