import csv
import json
import socket
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wandb
import yaml
from gpu.small_runs import small_run
from wandb.proto.wandb_internal_pb2 import Record

import cortigrasp as cg
from cortigrasp.simulation.scenarios import simulate
from cortigrasp.training.log import _thinned

QUICK = ["study=features", "simulation.duration=40", "cv.folds=3", "chance.surrogates=0", "logger=wandb"]
QUICK += ["analyses.bands=false", "analyses.electrodes=false", "decoder.n_lags=2"]
BLOCK = 32768


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_log(folder):
    """Return the records of a folder's only offline run, by kind. The file is in LevelDB's log format."""
    wandb.teardown()  # as at a command's exit: `finish` returns before the service has closed the file
    (path,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    data, place, payload, records = path.read_bytes(), 7, b"", {}
    while place + 7 <= len(data):
        if BLOCK - place % BLOCK < 7:
            place += -place % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, place)
        payload += data[place + 7 : place + 7 + length]
        place += 7 + length
        if kind in (1, 4):  # whole, or the last piece
            record, payload = Record.FromString(payload), b""
            name = record.WhichOneof("record_type")
            records.setdefault(name, []).append(getattr(record, name))
    return path.parent, records


def values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def config_of(log):
    return values(item for record in [log["run"][0].config, *log.get("config", [])] for item in record.update)


def summary_of(log):
    return values(item for record in log["summary"] for item in record.update)


def test_the_run_table_has_few_columns_and_each_curve_its_axis():
    settings = {"logger": "wandb", "out": "run", "decoder.max_epochs": 2, "logger.tags": ["pilot"]}
    settings |= {"trainer.validate": True, "simulation.n_trials": 30, "chance.surrogates": 30}
    metrics = small_run("motor_imagery", "convnet", "cpu", **settings).metrics
    _, log = read_log("run")
    final, summary = metrics["classification"]["final"], summary_of(log)
    assert {key for key in summary if not key.startswith(("_", "predictions"))} == {
        *("verdict", "outcome", "decoded", "simulated", "causal", "tested_on"),
        *(f"control/{source}" for source, score in metrics["controls"].items() if score is not None),
        *("score/accuracy", "score/bits", "chance/accuracy", "chance/p", "baseline/accuracy"),
    }
    assert (summary["score/accuracy"], summary["chance/p"]) == (final["accuracy"], final["p"])
    assert set(log["run"][0].tags) == {"motor_imagery", "ConvNetClassifier", "simulated", "pilot"}

    axes = {each.glob_name: each.step_metric for each in log["metric"] if each.glob_name}
    history = pd.DataFrame(values(record.item) for record in log["history"])
    curves = [name for name in history if "/" in name and not name.startswith("predictions")]
    for name in curves:
        assert history.dropna(subset=name)[axes[f"{name.split('/')[0]}/*"]].is_monotonic_increasing, name
    assert history.dropna(subset="time/accuracy")["time"].tolist() == metrics["classification"]["times"]
    assert history.dropna(subset="fold/accuracy")["fold"].tolist() == [1, 2, 3]
    own = pd.read_csv("run/log/metrics.csv")
    for loss in ("train/loss", "val/loss"):
        by_fold = [history[f"networks/fold_{number}/{loss}"].dropna().to_numpy() for number in (1, 2, 3)]
        assert by_fold[1] == pytest.approx(own.query("network == 'fold_2'")[loss].to_numpy())
        assert history[loss].dropna().to_numpy() == pytest.approx(np.mean(by_fold, axis=0))


def test_wandb_gets_the_subject_and_no_folder_of_the_users(cli, tmp_path):
    file = Path("Doe_Jane", "sub-07_ses-2_raw.fif")
    file.parent.mkdir()
    simulate("features", duration=40, n_channels=2).recording.raw.save(file)
    words = [word for word in QUICK if "simulation" not in word] + ["data.targets=[Force]", "decoder=tcn"]
    words += [
        "decoder.max_epochs=1",
        "trainer.callbacks._target_=pytorch_lightning.callbacks.ModelCheckpoint",
    ]
    words += [f"trainer.callbacks.dirpath={tmp_path}/Doe_Jane/kept", f"data.path={file}"]
    assert cli("run", *words, f"out={tmp_path}/Doe_Jane/run")[0] == 0
    home, log = read_log("Doe_Jane/run")
    config = config_of(log)
    assert (config["subject"], config["session"], config["data.path"]) == ("07", "2", file.name)
    assert "07" in log["run"][0].tags and log["run"][0].host != socket.gethostname()

    sent = [path.read_bytes() for path in (home / "files").rglob("*") if path.is_file()]
    for entry in (entry for artifact in log["artifact"] for entry in artifact.manifest.contents):
        staged = Path(entry.local_path)
        entry.local_path = ""  # where `wandb sync` is to find it, which is not uploaded
        sent.append(staged.read_bytes())
        if entry.path.endswith(".ts"):
            with zipfile.ZipFile(staged) as archive:
                sent += map(archive.read, archive.namelist())
    sent += [record.SerializeToString() for records in log.values() for record in records]
    for secret in ("Doe_Jane", str(tmp_path), str(Path(cg.__file__).parent)):
        assert not any(secret.encode() in each for each in sent), secret


def test_the_callers_own_run_is_left_alone(monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "of-an-agent")
    Path("mine").mkdir()
    with wandb.init(dir="mine", config={"seed": 123}, settings={"console": "off"}) as mine:
        small_run("features", "wiener", "cpu", logger="wandb", out="run")
        assert wandb.run is mine and dict(mine.config) == {"seed": 123}
        mine.log({"mine": 1})
    ours, theirs = read_log("run")[1], read_log("mine")[1]
    assert ours["run"][0].run_id != theirs["run"][0].run_id == "of-an-agent"
    assert "score/r" in summary_of(ours) and "score/r" not in summary_of(theirs)


def test_the_loggers_other_arguments_reach_wandb(monkeypatch):
    given = {}
    monkeypatch.setattr(wandb, "init", lambda **options: given.update(options) or 1 / 0)
    more = {"+logger.id": "abc", "+logger.resume": "allow", "+logger.notes": "n", "+logger.log_model": False}
    small_run("features", "wiener", "cpu", logger="wandb", out="run", **more)
    assert (given["id"], given["resume"], given["notes"], "log_model" in given) == (
        "abc",
        "allow",
        "n",
        False,
    )


def test_a_search_is_one_group_of_trials_and_its_best(cli):
    assert (
        cli("run", "-m", *QUICK, "search.trials=2", "decoder.degree=2,3", "save.figures=false", "out=found")[
            0
        ]
        == 0
    )
    runs = [read_log(f"found/{name}")[1] for name in ("trial-000", "trial-001", "best")]
    assert [(log["run"][0].run_group, log["run"][0].job_type) for log in runs] == [
        ("found", kind) for kind in ("trial", "trial", "best")
    ]
    assert {config_of(log)["decoder.degree"] for log in runs} == {2, 3}
    assert [summary_of(log)["tested_on"] for log in runs] == ["folds", "folds", "test set"]


def test_each_job_of_a_sweep_is_a_complete_offline_run(cli):
    status, _, said = cli("run", "-m", *QUICK, "decoder=wiener,cascade", "out=my sweep")
    assert (status, "W&B" in said, "wandb:" in said) == (0, False, False)
    assert [path.name for path in Path().iterdir()] == ["my sweep"]
    ids = set()
    for folder in Path("my sweep").iterdir():
        home, log = read_log(folder)
        metrics = json.loads((folder / "metrics.json").read_text())
        target, own = next(iter(metrics["targets"].items()))
        run = log["run"][0]
        ids.add(run.run_id)
        assert (run.display_name, run.run_group, run.project) == (folder.name, "my sweep", "cortigrasp")
        config = config_of(log)
        assert (config["cv.folds"], config["decoder.n_lags"], config["study"]) == (3, 2, "features")

        history = [values(record.item) for record in log["history"]]
        by_fold = [row[f"fold/r/{target}"] for row in history if f"fold/r/{target}" in row]
        assert by_fold == pytest.approx(own["r_folds"])
        summary = summary_of(log)
        assert (summary["score/r"], summary["simulated"]) == (own["r"], True)
        agent = yaml.safe_load(
            (Path(__file__).parents[2] / "experiments/sweeps/wandb_agent.yaml").read_text()
        )
        fvaf = np.mean([entry["fvaf"] for entry in metrics["targets"].values()])
        assert summary[agent["metric"]["name"]] == pytest.approx(fvaf)

        media = {key: home / "files" / path for key, path in history[-1].items() if key.endswith("/path")}
        for figure in ("traces", "scores_by_fold"):
            assert (
                media[f"figures/{figure}/path"].read_bytes()
                == (folder / f"figures/{figure}.png").read_bytes()
            )
        table = json.loads(media["predictions/path"].read_text())
        with (folder / "predictions.csv").open() as file:
            header, *rows = csv.reader(file)
        assert table["columns"] == ["row", *header]
        assert np.array_equal(np.array(table["data"])[:, 1:], np.array(rows, float))

        # `wandb sync` will look for these files at the paths in the log.
        staged = {
            entry.path: Path(entry.local_path) for a in log["artifact"] for entry in a.manifest.contents
        }
        assert all(path.is_file() and path.is_relative_to(folder.resolve()) for path in staged.values())
        for name in ("decoder.safetensors", "decoder.ts"):
            assert staged[name].read_bytes() == (folder / name).read_bytes()
        assert "model" in [artifact.type for artifact in log["artifact"]]
        assert log["exit"][0].exit_code == 0
    assert len(ids) == 2


@pytest.mark.parametrize("failing", ["init", "Table"])
def test_a_wandb_failure_loses_no_run(cli, monkeypatch, failing):
    monkeypatch.setattr(wandb, failing, lambda *_, **__: 1 / 0)
    status, _, said = cli("run", *QUICK, "save.figures=false", "out=run")
    assert (status, wandb.run) == (0, None)
    assert "W&B failed" in said
    assert Path("run/metrics.json").exists()


def test_a_failed_run_keeps_the_earlier_log_and_a_good_one_replaces_it(cli):
    words = ["run", *QUICK, "save.figures=false", "out=run", "overwrite=true"]
    assert cli(*words, "channels=nowhere")[0] == 2
    assert (list(Path().iterdir()), wandb.run) == ([], None)
    cli(*words)
    first = read_log("run")[0]
    assert cli(*words, "channels=nowhere")[0] == 2
    assert read_log("run")[0] == first
    cli(*words)
    assert read_log("run")[0] != first
    assert [path.name for path in Path("run").glob(".*")] == [".files.json"]


def test_someone_elses_wandb_folder_is_left_alone(cli):
    Path("wandb").mkdir()
    Path("wandb/debug.log").write_text("mine")
    for _ in range(2):
        cli("run", *QUICK, "save.figures=false", "out=.", "overwrite=true")
        assert Path("wandb/debug.log").read_text() == "mine"


def test_long_predictions_are_thinned_evenly():
    columns, rows = _thinned({"y": np.arange(100_000) * 2.0}, simulated=False)
    assert (columns, len(rows)) == (["row", "y"], 25_000)
    assert rows[-1] == [99_997, 2.0 * 99_996]
