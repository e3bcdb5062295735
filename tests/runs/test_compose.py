"""Settings from words, from Python's values and objects, and from a user's own folder."""

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import cortigrasp as cg
from cortigrasp.runs.compose import compose_config, compose_values, with_config_dir
from cortigrasp.settings.words import as_words

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.CortigraspWarning")
HEAD = "# @package _global_\n"


def folder_with(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return with_config_dir(tmp_path)


def test_words_are_applied_in_order_as_hydra_does():
    words = ["study=eeg_kinematics", "cv={folds:4}", "chance.surrogates=${cv.folds}", "seed=1", "seed=3"]
    settings = compose_config([*words, "+trainer.max_time=1", "decoder.alpha=1e-3", "~decoder.n_lags"])
    assert (settings.cv.folds, settings.chance.surrogates, settings.seed) == (4, 4, 3)
    assert settings.trainer.as_dict()["max_time"] == 1
    assert settings.decoder["alpha"] == 0.001 and "n_lags" not in settings.decoder


@given(
    st.lists(
        st.text("a \\${}'\",[]=:?é", min_size=1).filter(lambda name: name.strip() and name != "???"),
        min_size=1,
        max_size=3,
        unique=True,
    )
)
def test_pythons_text_stays_as_it_is_and_its_recorded_words_repeat_it(names):
    values = {"study": "features", "data.targets": names}
    assert compose_values(values).data.targets == compose_config(as_words(values)).data.targets == names


def test_a_decoder_object_is_its_words_and_is_left_as_it_is(tmp_path, cli):
    x = np.random.default_rng(0).standard_normal((600, 3))
    recording = cg.Recording.from_arrays(np.c_[x, x[:, 0] ** 2 + x[:, 0]], 10, [*"abc", "y"])
    recording.raw.save(tmp_path / "a_raw.fif", verbose="error")
    settings = {"data.targets": ["y"], "cv.folds": 3, "chance.surrogates": 0, "save.figures": False}
    given = cg.WienerCascade(n_lags=2, degree=2, alpha=5.0)
    as_object = {"decoder": given, "decoder.alpha": 1.0}
    first = cg.run(
        "features", tmp_path / "a_raw.fif", settings | as_object, out=tmp_path / "1", progress=False
    )
    named = {"decoder": "cascade", "decoder.n_lags": 2, "decoder.degree": 2, "decoder.alpha": 1.0}
    assert first.predictions.equals(
        cg.run("features", tmp_path / "a_raw.fif", settings | named, progress=False).predictions
    )
    assert given.alpha == 5.0 and not hasattr(given, "model")
    assert yaml.safe_load((tmp_path / "1/config.yaml").read_text())["decoder"]["alpha"] == 1.0

    assert cli("run", *first.metrics["overrides"], f"out={tmp_path / '2'}")[0] == 0
    assert cg.open_run(tmp_path / "2").metrics["targets"] == first.metrics["targets"]


def test_a_users_own_files_compose(tmp_path):
    files = {
        "features/slow.yaml": "defaults:\n  - low_frequency\n  - _self_\nlowpass: 3.0\n",
        "study/mine.yaml": HEAD
        + "defaults:\n  - override /features: slow\nchance:\n  surrogates: ${cv.folds}\n",
    }
    with folder_with(tmp_path, files):
        settings = compose_config(["study=mine", "cv.folds=5", "features.rate=50"])
    assert (settings.features.lowpass, settings.features.highpass, settings.features.rate) == (3.0, 0.3, 50)
    assert (settings.study, settings.chance.surrogates) == ("mine", 5)
    with pytest.raises(cg.CortigraspError, match="no study 'mine'"):
        compose_config(["study=mine"])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"mine.yaml": HEAD}, "holds no file of settings"),
        ({"study/features.yaml": HEAD}, "name of one of ours"),
        ({"study/mine.yaml": HEAD + "cv.folds: 4\n"}, "Nest its parts"),
        ({"study/mine.yaml": HEAD + "decoder: kalman\n"}, "override /decoder: kalman"),
        ({"study/mine.yaml": "seed: 1\n"}, "must begin with"),
        ({"study/mine.yaml": HEAD + "cv: {folds: [\n"}, "cannot be combined"),
        ({"study/mine.yaml": HEAD + "cv: {flods: 3}\n"}, "cv.folds"),
    ],
)
def test_a_mistake_in_a_users_files_is_named(files, message, tmp_path):
    with pytest.raises(cg.CortigraspError, match=message), folder_with(tmp_path, files):
        compose_config(["study=mine"])
