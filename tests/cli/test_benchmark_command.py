import json
import warnings

import torch

from cortigrasp.benchmark import JOBS, OperationCounter, measure
from cortigrasp.solvers.devices import side_by_side


def test_operations_are_counted_and_views_are_not():
    x = torch.ones(4, 4)
    with OperationCounter() as counter:
        (x.T[1:] @ x + 1).flatten()
    assert counter.count == 2


def test_every_job_is_measured_and_one_that_fails_loses_no_other(cli, tmp_path, monkeypatch):
    def too_large(device, size):
        raise torch.OutOfMemoryError("CUDA out of memory.\nMore advice.")

    names = list(JOBS)
    monkeypatch.setitem(JOBS, "too large", too_large)
    words = ["--device", "cpu", "--size", "0.01", "--repeats", "1", "--out", tmp_path / "figures.json"]
    status, printed, _ = cli("benchmark", *words)
    jobs = json.loads((tmp_path / "figures.json").read_text())["jobs"]
    assert (status, list(jobs)) == (1, [*names, "too large"])
    assert all(jobs[name]["seconds"] > 0 and jobs[name]["operations"] > 10 for name in names)
    assert "failed: CUDA out of memory.\n" in printed


def test_a_gpu_is_compared_with_the_cpu_and_its_waits_are_counted(monkeypatch):
    """On a mock of `torch.cuda`, which warns of a wait as torch does while its debug mode is on."""
    modes = ["default"]
    monkeypatch.setattr(torch.cuda, "set_sync_debug_mode", modes.append)
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda device: 3 * 2**20)
    for name in ("synchronize", "reset_peak_memory_stats"):
        monkeypatch.setattr(torch.cuda, name, lambda device: None)

    def job(device, size):
        def work():
            for _ in range(2 if modes[-1] == "warn" else 0):
                warnings.warn("called a synchronizing CUDA operation", stacklevel=1)
            return torch.full((2,), 5.0 if device.type == "cuda" else 4.0)

        return work

    found = measure(job, torch.device("cuda"), 1.0, 1)
    assert (found.waits, found.peak_megabytes, found.difference) == (2, 3, 0.25)
    assert modes[-1] == "default"


def test_wrong_arguments(cli, tmp_path):
    (tmp_path / "mine.json").write_text("{}")
    for words in (["--size", "0"], ["--device", "cuda:99"], ["--out", tmp_path / "mine.json"]):
        status, _, said = cli("benchmark", *words)
        assert (status, said[:6]) == (2, "Error:")


def test_work_that_would_go_to_other_threads_is_counted():
    def job(device, size):
        x = torch.ones(2)
        return lambda: [*side_by_side(lambda k: x + k, range(6), device)].pop()

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert measure(job, torch.device("cpu"), 1.0, 1).operations == 6
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
