"""The benchmark takes minutes before it writes anything, so its table and plot are tried here."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest


def test_the_table_and_the_plot_take_numpys_numbers(monkeypatch, tmp_path):
    for peer in ("himalaya", "mtrf"):
        pytest.importorskip(peer)
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "experiments")
    benchmark, jobs = import_module("benchmark"), import_module("benchmark_jobs")
    peers = [jobs.Peer("slow", np.float64(1500), None, True), jobs.Peer("quick", np.float64(0.5), 7.0, False)]
    rows = [jobs.Row("job", 0.25, 12.0, 1e9, peers)]
    assert benchmark.table(rows, 8e9).splitlines()[2:] == [
        "| job | 0.25 | 12 | 50% | quick | 0.50 | 7 | 2.0 |",
        "|  | | | | slow | 1,500, estimated |  | 6,000 |",
    ]
    benchmark.plot(rows, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size
