import json

import numpy as np
import pytest
import safetensors.torch
import torch
from reference import trials

import cortigrasp as cg


@pytest.fixture
def saved(tmp_path):
    (x,), (y,) = trials([100])
    decoder = cg.WienerCascade(3, np.float64(2.0), degree=np.int64(2)).fit(x, y[:, 0])
    decoder.save(tmp_path / "decoder.safetensors")
    return decoder, tmp_path / "decoder.safetensors", x


def test_a_decoder_comes_back_as_itself(saved):
    decoder, path, x = saved
    loaded = cg.load(path)
    assert type(loaded) is cg.WienerCascade
    assert loaded.get_params() == decoder.get_params()
    np.testing.assert_array_equal(loaded.predict(x), decoder.predict(x))


def test_a_classifier_keeps_its_labels(tmp_path):
    x = np.random.default_rng(0).standard_normal((40, 4))
    classifier = cg.SimpleMKL([[0, 1], [2, 3]], [1, 2]).fit(x, np.where(x[:, 0] > 0, "can", "card"))
    classifier.save(tmp_path / "mkl.safetensors")
    loaded = cg.load(tmp_path / "mkl.safetensors")
    np.testing.assert_array_equal(loaded.predict(x), classifier.predict(x))
    np.testing.assert_array_equal(loaded.predict_proba(x), classifier.predict_proba(x))


def test_any_damage_is_noticed(saved):
    _, path, _ = saved
    whole = path.read_bytes()
    flipped = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
    for damaged in (b"", whole[:100], whole[:-1], flipped, whole.replace(b'n_lags\\": 3', b'n_lags\\": 4')):
        path.write_bytes(damaged)
        with pytest.raises(cg.CortigraspError, match="damaged"):
            cg.load(path)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    safetensors.torch.save_file(
        {"a": torch.ones(1)}, tmp_path / "new", {"cortigrasp": json.dumps({"format": 99})}
    )
    with pytest.raises(cg.CortigraspError, match="Upgrade"):
        cg.load(tmp_path / "new")


def test_a_recording_or_a_sweep_is_not_called_damaged(saved, tmp_path):
    (tmp_path / "day.csv").write_text("a,b\n1,2\n")
    with pytest.raises(cg.CortigraspError, match="the decoder comes before the recording"):
        cg.load(tmp_path / "day.csv")
    (tmp_path / "grid/job").mkdir(parents=True)
    saved[0].save(tmp_path / "grid/job/decoder.safetensors")
    with pytest.raises(cg.CortigraspError, match="cortigrasp compare"):
        cg.load(tmp_path / "grid")
