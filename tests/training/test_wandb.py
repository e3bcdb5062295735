import csv
import json
import struct
from pathlib import Path

import numpy as np
import pytest
import wandb
import yaml
from wandb.proto.wandb_internal_pb2 import Record

from cortigrasp.runs.folder import _finished
from cortigrasp.training._wandb import _thinned

QUICK = ["study=features", "simulation.duration=40", "cv.folds=3", "chance.surrogates=0", "logger=wandb"]
QUICK += ["analyses.bands=false", "analyses.electrodes=false", "decoder.n_lags=2"]
BLOCK = 32768


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_finished, "export", lambda *_: None)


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
        config = values(item for record in log["config"] for item in record.update)
        assert (config["cv.folds"], config["decoder.n_lags"], config["study"]) == (3, 2, "features")

        history = [values(record.item) for record in log["history"]]
        by_fold = [row[f"fold/r/{target}"] for row in history if f"fold/r/{target}" in row]
        assert by_fold == pytest.approx(own["r_folds"])
        summary = values(item for record in log["summary"] for item in record.update)
        assert (summary[f"targets.{target}.r"], summary["simulated"]) == (own["r"], True)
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
        assert staged["decoder.safetensors"].read_bytes() == (folder / "decoder.safetensors").read_bytes()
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
    assert not list(Path("run").glob(".*"))


def test_someone_elses_wandb_folder_is_left_alone(cli):
    Path("wandb").mkdir()
    status, _, said = cli("run", *QUICK, "out=.")
    assert (status, "holds wandb" in said, Path("wandb").is_dir()) == (2, True, True)


def test_long_predictions_are_thinned_evenly():
    columns, rows = _thinned({"y": np.arange(100_000) * 2.0}, simulated=False)
    assert (columns, len(rows)) == (["row", "y"], 25_000)
    assert rows[-1] == [99_997, 2.0 * 99_996]
