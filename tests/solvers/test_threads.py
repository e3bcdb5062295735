import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from reference import trials

import cortigrasp as cg
from cortigrasp.evaluation.analyses import score_subsets
from cortigrasp.evaluation.chance import score_surrogates
from cortigrasp.evaluation.cross_validation import array_folds, run_folds
from cortigrasp.solvers.devices import side_by_side

CPU = torch.device("cpu")


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_workers_share_the_threads_and_give_them_back(threads):
    threads(4)
    together = threading.Barrier(2, timeout=60)

    def work(item):
        together.wait()
        return item, torch.get_num_threads()

    assert list(side_by_side(work, "ab", CPU)) == [("a", 2), ("b", 2)]
    with ThreadPoolExecutor() as later:
        assert torch.get_num_threads() == later.submit(torch.get_num_threads).result() == 4


def test_a_workers_error_reaches_the_caller(threads):
    threads(3)
    with pytest.raises(ZeroDivisionError):
        list(side_by_side(lambda item: 1 / item, [1, 0, 2, 3], CPU))
    with ThreadPoolExecutor() as later:
        assert later.submit(torch.get_num_threads).result() == 3


def test_no_result_depends_on_the_threads(threads, monkeypatch):
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "4")
    xs, ys = trials([250] * 8, 30, 2)
    decoder = cg.WienerFilter(7)

    def everything(n_threads):
        threads(n_threads)
        folds, _ = array_folds(decoder, xs, ys, 4)
        results = run_folds(decoder, folds)
        return [
            cg.cross_validate(decoder, xs, ys, 4).predictions,
            cg.channel_curve(decoder, xs, ys, 4).r,
            score_surrogates(folds, results, "phase", 150).r,
            score_surrogates(folds, results, "neural_phase", 3).r,
            score_subsets(decoder, folds, {"a": [0, 1], "b": [2], "c": [5, 3]}).r,
        ]

    for serial, parallel in zip(everything(1), everything(2), strict=True):
        np.testing.assert_allclose(parallel, serial, rtol=0, atol=1e-9)
