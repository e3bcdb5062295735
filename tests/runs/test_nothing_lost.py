"""No command loses or mixes results, touches a user's files, leaks a folder, or calls what a file names."""

import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from made_up import Person, run

import cortigrasp as cg
from cortigrasp.runs.folder import RUN_FOLDER
from cortigrasp.runs.outputs import MANIFEST, drafting

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

SMALL = {"simulation.duration": 40, "simulation.n_channels": 2, "chance.surrogates": 0, "cv.folds": 3}
SMALL |= {"save.figures": False, "decoder": "wiener"}


def small(out=None, **changes):
    return cg.run("features", None, SMALL | changes, out=out, progress=False)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_own(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("mine")
    return lambda: all(Path(name).read_text() == "mine" for name in names)


@pytest.mark.parametrize("of_a_release", [False, True])
def test_overwriting_keeps_the_users_files(of_a_release):
    small("run", **{"analyses.learning_curve": True})
    if of_a_release:
        Path("run", MANIFEST).unlink()
    kept = write_own(
        "run/figures/poster.svg", "run/tables/mine.csv", "run/log/notes.txt", "run/wandb/other/x"
    )
    small("run", overwrite=True, seed=1)
    assert kept() and cg.open_run("run").metrics["seed"] == 1
    assert Path("run/tables/learning_curve.csv").exists() == of_a_release


def test_an_edited_table_and_a_foreign_checkpoint_stay():
    small("run")
    kept = write_own("run/tables/scores.csv", "run/.checkpoints/model.safetensors")
    small("run", overwrite=True, decoder="gru", **{"decoder.min_epochs": 1, "decoder.max_epochs": 1})
    assert kept() and Path("run/tables/scores-2.csv").exists()


def test_a_manifest_cannot_name_files_outside_its_folder():
    small("run")
    kept = write_own("thesis.tex")
    manifest = Path("run", MANIFEST)
    manifest.write_text(manifest.read_text().replace('"files": {', '"files": {"../thesis.tex": "",'))
    small("run", overwrite=True)
    assert kept()


def test_no_command_replaces_a_file_that_it_did_not_write(cli):
    small("runs/a"), small("runs/b", seed=1)
    assert cli("simulate", "features", "day", "--duration", 20, "--n-channels", 2)[0] == 0
    commands = {
        "mine.ts": ["export", "runs/a", "--out"],
        "mine.csv": ["predict", "runs/a", "day/simulated_raw.fif", "--out"],
    }
    for name, words in commands.items():
        kept = write_own(name)
        assert cli(*words, name)[0] == 2 and kept()
        Path(name).unlink()
        assert cli(*words, name)[0] == cli(*(word.replace("/a", "/b") for word in words), name)[0] == 0
    kept = write_own("mine.json")
    assert cli("benchmark", "--out", "mine.json")[0] == 2 and kept()
    assert cli("compare", "runs")[0] == 0
    kept = write_own("runs/comparison/figures/mine.svg")
    assert cli("compare", "runs")[0] == 0 and kept()


def test_a_second_run_into_a_folder_is_refused_at_its_start():
    with drafting(Path("run"), False, RUN_FOLDER) as draft:
        with pytest.raises(cg.CortigraspError, match="Another run is writing"):
            small("run")
        assert draft.exists()


@pytest.mark.parametrize("part", ["decoder", "predictions"])
def test_an_open_result_never_shows_another_runs_parts(part):
    small("run")
    opened = cg.open_run("run")
    small("run", overwrite=True, seed=1)
    with pytest.raises(cg.CortigraspError, match="has changed since it was opened"):
        getattr(opened, part)


@pytest.mark.parametrize(
    "name", ["predictions.csv", "tables/scores.csv", "metrics.json", "decoder.safetensors"]
)
def test_a_file_that_is_cut_short_is_refused_and_can_be_made_again(name):
    small("run")
    content = Path("run", name).read_bytes()
    Path("run", name).write_bytes(content[: content.find(b"\n", len(content) // 3) + 1 or 100])
    with pytest.raises(cg.CortigraspError, match="damaged"):
        opened = cg.open_run("run")
        _ = opened.predictions, opened.decoder, repr(opened)
    small("run", overwrite=True)
    assert len(cg.open_run("run").predictions) and "Force" in repr(cg.open_run("run"))


def test_a_full_disk_keeps_the_result_and_the_earlier_run(monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    small("run")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        patch.setattr(Path, "write_bytes", full)
        small("run", overwrite=True, seed=1)
    assert cg.open_run("run").metrics["seed"] == 0
    assert cg.open_run(caught.value.result.save("elsewhere")).metrics["seed"] == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_a_full_disk_does_not_abort_an_export():
    small("run")
    program = """
import resource, signal, cortigrasp as cg
result = cg.open_run("run")
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
for name in ("a.ts", "a.pt2"):
    try:
        result.export(name)
    except OSError:
        print("caught")
"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.split()
        == ["caught"] * 2
    )


def test_threads_keep_their_own_notices_and_numbers():
    def one(number):
        x = np.random.default_rng(number).standard_normal((400, 4)) * [1, 1, 0, 1]
        recording = cg.Recording.from_arrays(x, 10, [*(f"p{number}c{k}" for k in range(3)), "force"])
        metrics = run("features", recording, data__neural="p*", data__targets=["force"], seed=number).metrics
        return metrics["notices"], metrics["targets"]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(one, range(3))) == list(map(one, range(3)))


def test_what_is_passed_on_names_no_folder(cli, tmp_path):
    files = [tmp_path / f"Roe_Ann_{number}" / "eeg_raw.fif" for number in range(3)]
    for seed, file in enumerate(files):
        file.parent.mkdir()
        Person(("left", "right") * 6, names=("C3", "Cz", "C4"), seed=seed).raw.save(file, verbose="error")
    for name, own in (("a", files), ("b", files[:2])):
        run("motor_imagery", own, cv__by="file", save__figures=False, logger="wandb", out=f"runs/{name}")
    assert cli("compare", tmp_path / "runs")[0] == 0
    passed_on = [
        path
        for pattern in ("*/report.html", "*/decoder.*", "*/wandb/**/*.wandb")
        for path in Path("runs").glob(pattern)
    ]
    assert len(passed_on) >= 9 and "eeg_raw.fif (2)" in Path("runs/a/report.html").read_text()
    for path in passed_on:
        own = [] if path.suffix == ".wandb" else [str(tmp_path)]  # an offline log says where its files wait
        for secret in ("Roe_Ann", str(Path(cg.__file__).parent), *own):
            assert secret.encode() not in path.read_bytes(), (path, secret)


@pytest.mark.parametrize(
    "words",
    [
        ["decoder={_target_:os.mkdir,path:called}"],
        ["decoder={_target_:torch.os.mkdir,path:called}"],
        ["+decoder.alpha={_target_:numpy.save,file:called,arr:1}"],
        ["trainer.callbacks=[{_target_:os.mkdir,path:called}]"],
        ["trainer.optimizer={_target_:os.mkdir,path:called}"],
        ["+trainer.profiler={_target_:logging.FileHandler,filename:called}"],
        [
            "trainer.logger={_target_:pytorch_lightning.loggers.CSVLogger,save_dir:{_target_:os.mkdir,path:called}}"
        ],
    ],
)
def test_settings_call_nothing_but_parts_of_a_decoder(cli, words):
    status, _, error = cli("run", "study=features", *words, "out=run")
    assert status == 2 and "was not called" in error and not list(Path().iterdir())
