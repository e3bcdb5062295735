import json
import shutil
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_dir
from hypothesis import example, given
from hypothesis import strategies as st

import cortigrasp as cg
from cortigrasp.runs import cache as _cache
from cortigrasp.runs.compose import compose_config
from cortigrasp.settings.words import as_words

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")
FORCE = {
    "data.targets": ["force"],
    "features.bands": [[8, 12]],
    "cv.folds": 3,
    "chance.surrogates": 20,
    "analyses": {"bands": False, "electrodes": False},
}


def squeezes(seed=0):
    """ECoG whose first channel's level is the force."""
    rng = np.random.default_rng(seed)
    force = np.convolve(rng.standard_normal(4000), np.hanning(100), "same")
    ecog = rng.standard_normal((3, 4000))
    ecog[0] += np.roll(force, -10)
    info = mne.create_info(["E1", "E2", "E3", "force"], 100, ["ecog"] * 3 + ["misc"])
    return mne.io.RawArray(np.vstack([1e-5 * ecog, force]), info, first_samp=70, verbose="error")


def run(data, more=(), **options):
    return cg.run("ecog_force", data, FORCE | dict(more), progress=False, **options)


@pytest.fixture(scope="module")
def result():
    return run(squeezes())


def test_a_raw_gives_the_command_lines_numbers_and_is_left_as_it_was(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CORTIGRASP_CACHE", str(tmp_path / "cache"))
    raw = squeezes()
    before, random_state = raw.copy(), torch.get_rng_state()
    result = run(raw)
    assert not list(tmp_path.iterdir())
    assert np.array_equal(raw.get_data(), before.get_data())
    assert not mne.utils.object_diff(raw.info, before.info)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert result.metrics["simulated"] is False

    raw.save("a_raw.fif", fmt="double", verbose="error")
    status, printed, _ = cli("run", *result.metrics["overrides"], "data.path=a_raw.fif", "out=run")
    assert (status, "3 inputs: E1, E2, E3" in printed) == (0, True)
    assert all(line in printed for line in result.metrics["verdict_text"])
    assert result.metrics["targets"] == cg.open_run("run").metrics["targets"]
    assert result.metrics["targets"]["force"]["r"] > 0.8


def test_a_saved_result_opens_as_it_was(result, tmp_path):
    opened = cg.open_run(result.save(tmp_path / "first"))
    assert type(opened) is cg.Result
    assert opened.metrics == result.metrics == json.loads((tmp_path / "first/metrics.json").read_text())
    pd.testing.assert_frame_equal(opened.predictions, result.predictions)
    assert len(pd.read_csv(tmp_path / "first/log/metrics.csv")) == 3

    raw = squeezes(1).get_data("ecog").T
    expected = result.decoder.predict(raw)
    assert np.array_equal(opened.decoder.predict(raw), expected)
    step = torch.jit.load(opened.export(tmp_path / "decoder.ts"))
    assert np.allclose(step(torch.tensor(raw), step.initial_state())[0], expected)

    assert cg.open_run(opened.save(tmp_path / "copy")).metrics == result.metrics
    with pytest.raises(cg.CortigraspError, match="already holds"):
        result.save(tmp_path / "copy")
    assert cg.open_run(opened.save(tmp_path / "first", overwrite=True)).metrics == result.metrics
    for each in (result, opened):
        page = each._repr_html_()
        assert ("force was decoded" in page, "<td>decoded</td>" in page, "<img" in page) == (True, True, True)
    assert repr(opened) == repr(result)
    assert "Chance reaches r" in repr(opened)


def test_release_1s_run_folder_opens():
    folder = Path(__file__).parents[1] / "stored/run_format_1"
    opened = cg.open_run(folder)
    assert len(opened.predictions) == len((folder / "predictions.csv").read_text().splitlines()) - 1
    assert opened.decoder.target_names == list(opened.metrics["targets"])
    assert opened.metrics["verdict"] in repr(opened)


def test_recordings_in_memory_never_share_features(tmp_path, monkeypatch):
    monkeypatch.setenv("CORTIGRASP_CACHE", str(tmp_path / "cache"))
    squeezes().save(tmp_path / "a_raw.fif", verbose="error")
    recording = cg.read(tmp_path / "a_raw.fif")
    recording.raw.load_data(verbose="error")
    (tmp_path / "a_raw.fif").unlink()
    cached = {"cache.gigabytes": 1}
    assert run(recording, cached).metrics["targets"]["force"]["r"] > 0.8
    assert list((tmp_path / "cache").glob("*.npz"))
    recording.raw[0] = 1e-5 * np.random.default_rng(5).standard_normal(4000)
    assert run(recording, cached).metrics["targets"]["force"]["r"] < 0.5


def test_the_caches_key_covers_code_in_sub_folders(tmp_path, monkeypatch):
    shutil.copytree(_cache._PACKAGE / "io", tmp_path / "io")
    monkeypatch.setattr(_cache, "_PACKAGE", tmp_path)
    before = _cache._software.__wrapped__()
    (tmp_path / "io/formats/_edf.py").write_text("changed")
    assert _cache._software.__wrapped__() != before


def test_epochs_keep_their_classes_as_text(tmp_path):
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.arange(40) % 2)
    trials = rng.standard_normal((40, 3, 100))
    trials[:, 0, 50:] += 3 * codes[:, None]
    events = np.c_[np.arange(40) * 100, np.zeros(40, int), codes + 1]
    info = mne.create_info(["C3", "Cz", "C4"], 100, "eeg")
    epochs = mne.EpochsArray(1e-5 * trials, info, events, -0.5, {"NA": 1, "=<b>": 2}, verbose="error")
    settings = {
        "features": "as_given",
        "task.tmin": 0.3,
        "task.tmax": 0.3,
        "cv.folds": 3,
        "chance.surrogates": 0,
    }
    result = cg.run("grasp_type", epochs, settings, out=tmp_path, progress=False)
    assert result.metrics["classification"]["peak"]["accuracy"] > 0.9
    assert (
        set(cg.open_run(tmp_path).predictions["label"]) == set(result.predictions["label"]) == {"NA", "=<b>"}
    )
    assert "<b>" not in result._repr_html_()


def test_paths_and_objects_can_be_pooled_and_progress_shows(tmp_path, capsys):
    squeezes(1).save(tmp_path / "b_raw.fif", verbose="error")
    result = cg.run("ecog_force", [squeezes(), tmp_path / "b_raw.fif"], FORCE)
    assert set(result.predictions["segment"]) == {1, 2}
    assert len(result.metrics["inputs"]) == 2
    assert "Fitting the folds" in capsys.readouterr().err
    run(tmp_path / "b_raw.fif")
    assert "Fitting" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (np.zeros((100, 3)), {}, "Recording.from_arrays"),
        ([], {}, "empty list"),
        (squeezes(), {"data.path": "a.fif"}, "data.path is given both"),
        (squeezes(), {"cv.fold": 3}, "Did you mean 'cv.folds'"),
        (squeezes(), {"cv.folds": object()}, "cv.folds is a object"),
        (squeezes(), {"logger": "wandb"}, "Give `out`"),
        (squeezes(), {"test.sfreq": 10}, "no test.path"),
        ([squeezes(), squeezes()], {}, "same samples come twice"),
    ],
)
def test_mistake(data, settings, message):
    with pytest.raises(cg.CortigraspError, match=message):
        run(data, settings)


def test_the_training_data_cannot_be_the_test():
    with pytest.raises(cg.CortigraspError, match="same samples come twice"):
        run(squeezes(), test=squeezes())


@given(st.text(st.characters(exclude_categories=["Cs", "Cc"]), min_size=1, max_size=12))
@example("${oc.env:HOME}")
@example("a\\${b} 'c', [d]=\\")
@example("null")
@example("1e3")
def test_text_from_python_arrives_as_text(name):
    settings = compose_config(as_words({"study": "features", "data.targets": [name], "data.path": name}))
    assert (settings.data.targets, settings.data.path) == ([name], name)


def test_it_runs_inside_a_program_that_uses_hydra(tmp_path):
    (tmp_path / "own.yaml").write_text("answer: 42")
    with initialize_config_dir(str(tmp_path), version_base="1.3"), warnings.catch_warnings(action="ignore"):
        assert compose_config(["study=features"]).study == "features"
        assert compose("own").answer == 42


def test_notices_obey_the_callers_filters_and_are_recorded_all_the_same():
    with warnings.catch_warnings(record=True, action="ignore") as shown:
        result = run(squeezes(), {"features.bands": [[8, 12], [70, 90]]})
    assert (shown, "Nyquist" in "".join(result.metrics["notices"])) == ([], True)
    with pytest.warns(cg.CortigraspWarning, match="Nyquist") as caught:
        run(squeezes(), {"features.bands": [[8, 12], [70, 90]]})
    assert caught[0].filename == __file__
