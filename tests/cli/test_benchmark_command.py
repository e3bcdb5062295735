import json

import torch

from cortigrasp.benchmark import JOBS
from cortigrasp.benchmark._measure import OperationCounter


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


def test_wrong_arguments(cli, tmp_path):
    for words in (["--size", "0"], ["--device", "cuda:99"], ["--out", tmp_path / "no/such.json"]):
        status, _, said = cli("benchmark", *words)
        assert (status, said[:6]) == (2, "Error:")
