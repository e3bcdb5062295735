import json
import multiprocessing
import os
import re
import shutil
import signal
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml

from cortigrasp.errors import OutOfDeviceMemory, collecting_notices
from cortigrasp.runs import finished as _finished
from cortigrasp.runs import inputs as _inputs
from cortigrasp.runs.compose import compose_config
from cortigrasp.runs.sweep import launch as _sweep_launch
from cortigrasp.runs.sweep.launch import SweepTask, claimed_device
from cortigrasp.runs.sweep.plan import job_name, plan_sweep, read_words
from cortigrasp.runs.sweep.sweep import run_sweep
from cortigrasp.tasks import driver as _run

READY = Path(__file__).parents[3] / "experiments" / "sweeps"
QUICK = ["study=features", "decoder=wiener", "cv.folds=3", "chance.surrogates=0", "save.figures=false"]
QUICK += ["analyses.bands=false", "analyses.electrodes=false", "data.targets=[y]", "data.sfreq=10"]


def write_table(path, seed=0):
    x = np.random.default_rng(seed).normal(size=(300, 4))
    np.savetxt(path, np.c_[x[:, :3], x[:, 0] + x[:, 3]], delimiter=",", header="a,b,c,y", comments="")
    return path


@pytest.fixture
def words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A decoder's TorchScript file takes longer than all the rest of these small runs.
    monkeypatch.setattr(_finished, "export", lambda *_: None)
    return [*QUICK, f"data.path={write_table(tmp_path / 'table.csv')}", f"out={tmp_path / 'sweep'}"]


def listed(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def stamps():
    return {path.parent.name: path.stat().st_mtime_ns for path in Path("sweep").glob("*/metrics.json")}


def scores(folder):
    return json.loads(Path(folder, "metrics.json").read_text())["targets"]["y"]["r_folds"]


def test_each_job_gets_a_folder_and_equals_the_single_run(cli, words, monkeypatch):
    reads, real = [], _inputs.load_dataset
    monkeypatch.setattr(_inputs, "load_dataset", lambda **data: reads.append(1) or real(**data))
    status, printed, _ = cli("run", "-m", *words, "channels=a,b", "decoder.n_lags=range(1,3)")
    assert (status, len(reads)) == (0, 1)
    assert "4 done" in printed
    assert listed("sweep") == [f"channels-{name}__decoder.n_lags-{lags}" for name in "ab" for lags in (1, 2)]
    assert listed(".") == ["sweep", "table.csv"]
    cli("run", *words, "channels=a", "decoder.n_lags=2", "out=single")
    assert scores("single") == scores("sweep/channels-a__decoder.n_lags-2")
    assert min(scores("single")) > 0.5 > max(scores("sweep/channels-b__decoder.n_lags-2"))


def test_only_what_is_missing_is_done_even_if_the_grid_changes(cli, words):
    cli("run", "-m", *words, "channels=a")
    before = stamps()
    status, printed, _ = cli("run", "-m", *words, "channels=a,b,b", "cache.gigabytes=1")
    assert status == 0
    assert "1 done, 1 skipped" in printed
    assert before.items() < stamps().items()
    assert len(stamps()) == 2


def test_a_finished_job_with_other_settings_or_input_is_neither_skipped_nor_overwritten(cli, words):
    words = ["run", "-m", *words, "channels=a,b"]
    cli(*words)
    before, old = stamps(), scores("sweep/channels-a")
    status, _, said = cli(*words, "cv.folds=4")
    assert (status, "cv.folds was 3" in said) == (2, True)
    write_table("table.csv", seed=1)
    status, _, said = cli(*words)
    assert (status, "input has changed" in said, stamps()) == (2, True, before)
    assert cli(*words, "overwrite=true")[0] == 0
    assert scores("sweep/channels-a") != old


def test_a_pattern_that_means_more_files_now_is_another_input(cli, words):
    words = ["run", "-m", *words, "data.path=*.csv"]
    assert cli(*words)[0] == 0
    write_table("more.csv", seed=1)
    status, _, said = cli(*words)
    assert (status, "more.csv" in said) == (2, True)


def test_failed_jobs_stop_no_other_and_are_tried_again(cli, words, monkeypatch):
    real = _run.TASKS["continuous"]
    words = ["run", "-m", *words, "channels=nowhere,a,b"]
    with monkeypatch.context() as patch:
        patch.setitem(
            _run.TASKS, "continuous", lambda job: 1 / 0 if job.settings.channels == "a" else real(job)
        )
        status, printed, said = cli(*words)
    assert (status, list(stamps())) == (1, ["channels-b"])
    assert "2 failed" in printed
    assert "Error in channels-nowhere: channels names 'nowhere'" in said
    assert "Traceback" not in said
    assert "ZeroDivisionError" in Path(re.search(r"traceback is in (.+)\)", said)[1]).read_text()
    assert "1 done, 1 skipped as finished before, 1 failed" in cli(*words)[1]
    assert listed("sweep") == ["channels-a", "channels-b"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["decoder=wiener,cascad"], "Did you mean 'cascade'"),
        (["cv.folds=3,1"], "In the job cv.folds=1"),
        (["decoder=cascade,wiener", "decoder.degree=2"], "no setting 'decoder.degree'"),
        (["out=a,b", "cache.gigabytes=1,2"], "holds for the whole sweep"),
        (["selection.keep=interval(0,1)"], "cannot be expanded"),
        (["seed=range(0,0)"], "no job"),
        (["hydra/launcher=jobib"], "Did you mean 'joblib'"),
        (["hydra/launcher=joblib", "hydra.launcher.njobs=2"], "njobs"),
        (["hydra/launcher=joblib", "hydra.launcher.n_jobs=0"], "n_jobs is 0"),
        (["hydra.sweep.dir=elsewhere"], "not supported"),
        (["out=table.csv"], "is a file"),
    ],
)
def test_a_mistake_in_any_job_shows_before_one_starts(cli, words, more, message):
    status, _, said = cli("run", "-m", *words, *more)
    assert (status, listed(".")) == (2, ["table.csv"])
    assert message in said


def test_a_launcher_needs_a_sweep(cli, words):
    assert "Add -m" in cli("run", *words, "hydra/launcher=joblib")[2]


def test_folder_names_are_safe_and_apart():
    values = ["'../up'", "'a/b'", "'a b'", "a_b", "'a_b.'", "[a,b]", "'é'", "'è'", "x" * 300, "x" * 301, "-1"]
    names = [job_name([f"{key}={value}"]) for key in ("channels", "data.path") for value in values]
    assert len(set(names)) == len(names)
    assert all(re.fullmatch(r"[a-z][A-Za-z0-9_.-]{1,110}(?<!\.)", name) for name in names)
    jobs = plan_sweep(["study=features", "channels=C3,c3", "out=x"]).jobs
    assert len({str(job.folder).casefold() for job in jobs}) == 2


def test_paths_are_swept_as_typed_and_the_default_folder_is_stable():
    words = ["study=features", "data.path=s (1)/é=1.csv,s (2)/é=1.csv"]
    jobs = plan_sweep(words).jobs
    assert [job.settings.data.path for job in jobs] == ["s (1)/é=1.csv", "s (2)/é=1.csv"]
    assert plan_sweep([*words, "hydra/launcher=joblib"]).jobs == jobs


def test_a_killed_sweep_goes_on_where_it_stopped(cli, words):
    words = [*words, "device=cpu"]
    words = ["run", "-m", *words, "channels=a,b,c"]

    def die_in_the_second_report():
        def write(folder, *rest):
            if folder.parent.name == "channels-b":
                os.kill(os.getpid(), signal.SIGKILL)
            real(folder, *rest)

        real, _finished.write_report = _finished.write_report, write
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
        cli(*words)

    killed = multiprocessing.get_context("fork").Process(target=die_in_the_second_report, daemon=True)
    killed.start()
    killed.join()
    before = stamps()
    assert (killed.exitcode, list(before)) == (-signal.SIGKILL, ["channels-a"])
    assert "channels-b is left out" in cli("compare", "sweep", "--out", "early")[2]
    assert "2 done, 1 skipped" in cli(*words)[1]
    assert before.items() < stamps().items()
    assert {path.name for path in Path("sweep").rglob(".*")} == {".files.json"}


@pytest.mark.parametrize(("launcher", "channels"), [("joblib", "ab"), ("submitit_local", "a")])
def test_launchers_give_the_serial_numbers(cli, words, launcher, channels):
    words = ["run", "-m", *words, "channels=a,b", "chance.surrogates=20"]
    cli(*words, "out=serial")
    if channels == "a":  # each process takes seconds to start
        shutil.copytree("serial/channels-b", "sweep/channels-b")
    more = ["hydra.launcher.n_jobs=2" if launcher == "joblib" else "hydra.launcher.timeout_min=5"]
    status, printed, said = cli(*words, f"hydra/launcher={launcher}", *more)
    assert (status, f"{len(channels)} done" in printed) == (0, True), said
    assert listed("sweep") == ["channels-a", "channels-b"]
    assert listed(".") == ["serial", "sweep", "table.csv"]
    for name in channels:
        assert Path(f"sweep/channels-{name}/decoder.ts").exists()  # which only another process writes here
        assert scores(f"sweep/channels-{name}") == pytest.approx(scores(f"serial/channels-{name}"), abs=1e-12)


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_process_that_dies_takes_no_other_job_with_it(words, monkeypatch, launcher):
    class Dying(SweepTask):
        def _run(self, job):
            if job.settings.channels == "a":
                os._exit(1)
            job.folder.with_suffix(".threads").write_text(os.environ["OMP_NUM_THREADS"])
            return "done"

    monkeypatch.setattr(_sweep_launch, "SweepTask", Dying)
    # submitit waits this long for a dead job's result.
    monkeypatch.setattr("submitit.Job._results_timeout_s", 0)
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)
    for name in _sweep_launch._THREADS:
        monkeypatch.delenv(name, raising=False)
    plan = plan_sweep([*words, "channels=a,b", f"hydra/launcher={launcher}"])
    plan.out.mkdir()
    overrides = plan.launcher + ["hydra.launcher.n_jobs=4"] * (launcher == "joblib")
    ended = _sweep_launch.Launcher(overrides).launch(plan.jobs, plan.out, lambda *_: None)
    assert [ended[job.folder].state for job in plan.jobs] == ["failed", "done"]
    assert "ended early" in ended[plan.jobs[0].folder].reason
    assert (plan.out / "channels-b.threads").read_text() == "3"


@pytest.fixture
def shares(monkeypatch):
    """Has torch report GPUs of 16 and 5 GB. Gives each GPU's latest limit, as a share of its memory."""
    limits = {}
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "set_device", lambda gpu: None)
    monkeypatch.setattr(
        torch.cuda, "get_device_properties", lambda gpu: SimpleNamespace(total_memory=[16, 5][gpu] * 2**30)
    )
    monkeypatch.setattr(
        torch.cuda, "set_per_process_memory_fraction", lambda share, gpu: limits.update({gpu.index: share})
    )
    return limits


def test_jobs_that_run_together_are_dealt_over_the_gpus_and_share_their_memory(tmp_path, shares, monkeypatch):
    def claim(name):
        return running.enter_context(claimed_device(name, tmp_path, 6))

    monkeypatch.setattr(time, "sleep", lambda _: first_job.close())
    with ExitStack() as running, ExitStack() as first_job:
        assert first_job.enter_context(claimed_device("auto", tmp_path, 6)) == "cuda:0"
        assert [claim(name) for name in ("cuda", "cpu", "auto", "auto")] == [
            "cuda:1",
            "cpu",
            "cuda:0",
            "cuda:0",
        ]
        assert shares == {0: 1 / 3, 1: 1}  # the small one has room for a single job
        assert claim("auto") == "cuda:0"  # once the first job has ended
    assert shares == {0: 1, 1: 1}


def test_jobs_that_name_one_gpu_share_that(tmp_path, shares):
    with claimed_device("cuda:0", tmp_path, 2) as first, claimed_device("cuda:0", tmp_path, 2) as second:
        assert (first, second, shares) == ("cuda:0", "cuda:0", {0: 0.5})


def test_a_local_job_sees_the_commands_gpus_and_one_that_lacked_memory_runs_again_alone(words, monkeypatch):
    class Hungry(SweepTask):
        def _run(self, job):
            if job.settings.channels == "a" and self.n_at_once > 1:
                raise OutOfDeviceMemory("No room.")
            job.folder.with_suffix(".gpus").write_text(os.environ["CUDA_VISIBLE_DEVICES"])
            return "done"

    monkeypatch.setattr(_sweep_launch, "SweepTask", Hungry)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    plan = plan_sweep([*words, "channels=a,b", "hydra/launcher=submitit_local"])
    plan.out.mkdir()
    ended = _sweep_launch.Launcher(plan.launcher).launch(plan.jobs, plan.out, lambda *_: None)
    assert [status.state for status in ended.values()] == ["done", "done"]
    assert [file.read_text() for file in plan.out.glob("*.gpus")] == ["2,3", "2,3"]


@pytest.mark.parametrize(
    ("more", "request_", "is_told"),
    [
        (["device=cuda"], ["hydra.launcher.gpus_per_node=1"], False),
        (["device=cuda", "hydra.launcher.gres=gpu:a100:1"], [], False),
        (["device=auto"], [], True),
        (["device=cpu"], [], False),
    ],
)
def test_slurm_is_asked_for_the_gpu_that_the_jobs_need(words, more, request_, is_told):
    plan = plan_sweep([*words, "hydra/launcher=submitit_slurm", *more])
    with collecting_notices(pass_on=False) as notices:
        assert _sweep_launch.Launcher(plan.launcher)._gpu_request(plan.jobs) == request_
    assert bool(notices) == is_told


def test_a_sweep_of_the_last_release_goes_on_although_decoders_have_more_settings(cli, words):
    words = [*words, "decoder=tcn", "decoder.max_epochs=0"]
    cli("run", "-m", *words, "channels=a")
    (file,) = Path("sweep").glob("*/config.yaml")
    old = yaml.safe_load(file.read_text())
    del old["search"], old["decoder"]["mixup"]
    file.write_text(
        yaml.safe_dump(old | {"trainer": {"checkpoints": True, "precision": 32, "deterministic": None}})
    )
    assert "1 done, 1 skipped" in cli("run", "-m", *words, "channels=a,b")[1]


def test_a_job_that_another_process_finished_meanwhile_is_skipped(cli, words):
    cli("run", "-m", *words, "channels=a,b", "out=other")

    def finish_elsewhere(name, status):
        if name.startswith("channels") and status.state == "started":
            shutil.copytree(f"other/{name}", f"sweep/{name}")

    assert [job.status.state for job in run_sweep([*words, "channels=a,b"], finish_elsewhere)] == [
        "skipped"
    ] * 2


def test_a_sweep_can_leave_out_figures_and_predictions(cli, words):
    Path("grid.txt").write_text("# a comment\n\nchannels=a,b\nsave.predictions=false\n")
    assert cli("run", "-m", "--from", "grid.txt", *words, "channels=c")[0] == 0
    (folder,) = Path("sweep").iterdir()
    assert yaml.safe_load((folder / "config.yaml").read_text())["channels"] == "c"
    assert not {"figures", "predictions.csv"} & set(listed(folder))
    assert "figures were left out" in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "n_jobs"), [("channel_sets", 12), ("bands", 7), ("lags", 5), ("decoders", 6), ("subjects", 10)]
)
def test_the_ready_sweeps_are_valid(name, n_jobs):
    assert len(plan_sweep(read_words(READY / f"{name}.txt")).jobs) == n_jobs


def test_the_agent_config_gives_a_valid_run(monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "abc")
    agent = yaml.safe_load((READY / "wandb_agent.yaml").read_text())
    drawn = [f"{key}={own.get('min') or own['values'][0]}" for key, own in agent["parameters"].items()]
    assert agent["command"][:2] + agent["command"][-1:] == ["cortigrasp", "run", "${args_no_hyphens}"]
    assert compose_config(agent["command"][2:-1] + drawn).out == "runs/agent/abc"
