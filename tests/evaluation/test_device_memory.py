"""Every step on a card of limited size, which is the CPU with its live tensors counted."""

import weakref

import numpy as np
import pytest
import torch
from reference import trials
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import cortigrasp as cg
from cortigrasp.evaluation import chance as _chance
from cortigrasp.evaluation.analyses import score_first_rows, score_subsets
from cortigrasp.evaluation.baselines import DecodedFile, fixed_chance
from cortigrasp.evaluation.cross_validation import array_folds, fold_scores, run_folds
from cortigrasp.solvers import devices as _budget
from cortigrasp.tasks import continuous as _task

CARD = 3 * 2**20
DECODER = cg.WienerFilter(4)


class Card(TorchDispatchMode):
    """Counts the bytes of all storage that lives, and fails as CUDA does when they exceed the card."""

    def __init__(self):
        super().__init__()
        self.live, self.used, self.peak, self.failures = set(), 0, 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for storage in [leaf.untyped_storage() for leaf in tree_leaves(result) if torch.is_tensor(leaf)]:
            if storage.data_ptr() in self.live:
                continue
            if self.used + storage.nbytes() > CARD:
                self.failures += 1
                raise torch.OutOfMemoryError
            self.live.add(storage.data_ptr())
            self.used += storage.nbytes()
            self.peak = max(self.peak, self.used)
            weakref.finalize(storage, self._free, storage.data_ptr(), storage.nbytes())
        return result

    def _free(self, address, size):
        self.live.discard(address)
        self.used -= size


def chance(method, count):
    return lambda folds, results: _chance.score_surrogates(folds, results, method, count).r


def on_a_test_file(folds, results):
    predicted, measured = (
        torch.cat([getattr(each, side) for each in results]) for side in ("predicted", "measured")
    )
    return fixed_chance(
        [DecodedFile("test", predicted, np.arange(len(measured)), measured, None)], "phase", 60
    ).r


STEPS = {
    "folds": lambda folds, results: fold_scores(results),
    "phase": chance("phase", 60),
    "prediction_shift": chance("prediction_shift", 60),
    "neural_phase": chance("neural_phase", 1),
    "test set": on_a_test_file,
    "subsets": lambda folds, results: score_subsets(DECODER, folds, {"half": list(range(12))}).r,
    "learning curve": lambda folds, results: (
        score_first_rows(DECODER, folds, folds.whole, folds.whole.n_rows, [folds.whole.take([0])])
        .cpu()
        .numpy()
    ),
}


def compute(step):
    (x,), (y,) = trials([1000], 25, 3)
    folds = array_folds(DECODER, x, y, 4)[0]
    return STEPS[step](folds, run_folds(DECODER, folds))


@pytest.fixture
def one_thread():
    """The count is kept by this thread alone."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("step", STEPS)
def test_each_step_plans_within_the_free_memory(step, monkeypatch, one_thread):
    expected = compute(step)
    for name in ("_FEW_BATCHES", "_MOST_BATCHES"):
        monkeypatch.setattr(_chance, name, _chance._GPU_BATCHES)
    with Card() as card:
        monkeypatch.setattr(_budget, "_budget", lambda device: (CARD - card.used) * _budget._GPU_SHARE)
        np.testing.assert_allclose(compute(step), expected, atol=1e-9)
    assert not card.failures and card.peak > CARD / 10


@pytest.mark.parametrize("step", ["phase", "test set"])
def test_work_that_runs_out_of_memory_is_done_again_in_smaller_batches(step, monkeypatch, one_thread):
    expected = compute(step)
    monkeypatch.setenv("CORTIGRASP_BATCH_MB", "120")
    with Card() as card:
        np.testing.assert_allclose(compute(step), expected, atol=1e-9)
    assert card.failures


def test_the_folds_are_kept_when_chance_never_fits(monkeypatch):
    def run_out(*arguments, **options):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(_task, "score_surrogates", run_out)
    settings = {"simulation.duration": 60, "simulation.n_channels": 2, "cv.folds": 3, "analyses.bands": False}
    with pytest.warns(cg.CortigraspWarning) as caught:
        force = cg.run("features", None, settings, progress=False).metrics["targets"]["Force"]
    assert any("Chance by phase was skipped" in str(each.message) for each in caught)
    assert force["chance"] is None and force["r"] > 0.3
