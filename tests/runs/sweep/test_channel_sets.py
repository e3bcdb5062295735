"""A sweep of channel sets shares its work, and gives what its jobs give one by one."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from cortigrasp.report import Plot
from cortigrasp.runs.folder._figures import drawing

# A command of its own, since only that may fork. Its first child dies in its first job.
COMMAND = """
import os, sys
from cortigrasp.cli._main import main
from cortigrasp.runs.sweep import _job

parent, run = os.getpid(), _job.SweepTask._run

def run_and_note(task, job):
    with open("processes.txt", "a") as file:
        print(job.folder.name, os.getpid() == parent, file=file)
    if os.getpid() != parent and job.folder.name == "channels-d":
        os._exit(1)
    return run(task, job)

_job.SweepTask._run = run_and_note
sys.exit(main())
"""


@pytest.mark.skipif(sys.platform != "linux" or (os.cpu_count() or 1) < 2, reason="It needs forks and cores.")
def test_channel_sets_go_side_by_side_and_survive_a_childs_death(tmp_path, cli, monkeypatch):
    x = np.random.default_rng(0).normal(size=(300, 6))
    monkeypatch.chdir(tmp_path)
    np.savetxt("table.csv", np.c_[x[:, :5], x.sum(1)], delimiter=",", header="a,b,c,d,e,y", comments="")
    words = ["run", "-m", "study=features", "decoder=wiener", "cv.folds=3", "chance.surrogates=20"]
    words += ["data.path=table.csv", "data.targets=[y]", "data.sfreq=10", "channels=a,b,c,d,e"]
    words += ["save.figures=false", "device=cpu"]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), "2")
    command = [sys.executable, "-c", COMMAND, *words, "out=forked"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | threads)
    assert "5 done" in done.stdout
    processes = (tmp_path / "processes.txt").read_text().splitlines()
    assert {"channels-a True", "channels-e False", "channels-d True"} <= set(processes)

    cli(*words, "out=serial")
    for name in "abcde":
        forked, serial = (
            json.loads((tmp_path / out / f"channels-{name}" / "metrics.json").read_text())["targets"]["y"]
            for out in ("forked", "serial")
        )
        assert forked["r_folds"] == pytest.approx(serial["r_folds"], abs=1e-12)
        assert forked["chance"]["r_95"] == pytest.approx(serial["chance"]["r_95"], abs=1e-12)
    assert not list((tmp_path / "forked").rglob(".*"))


def test_a_figure_is_drawn_again_only_if_it_may_show_something_else():
    kept, drawn = {}, []

    def images(height):
        def plot(name, shows):
            return Plot(name, "", lambda figure: drawn.append(name) or figure.text(0.5, height, name), shows)

        drawn.clear()
        with drawing(
            [plot("same", np.ones(2)), plot("other", height), plot("any", None)], False, kept
        ) as found:
            return list(found)

    first = images(0.2)
    assert images(0.2) == first and drawn == ["any"]
    assert images(0.8)[0] == first[0] and drawn == ["other", "any"]
