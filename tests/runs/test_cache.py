import json
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cortigrasp.data.recording import Recording
from cortigrasp.errors import CortigraspWarning, notice
from cortigrasp.runs import cache as _cache
from cortigrasp.runs.cache import DiskCache, cache_folder
from cortigrasp.runs.compose import compose_config
from cortigrasp.runs.inputs import InputLoader
from cortigrasp.tasks import features as _front_end
from cortigrasp.tasks.job import Job

CHANNELS = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CORTIGRASP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def calls(monkeypatch):
    """The steps of the front end that were really computed."""
    made = []

    def count(name):
        real = getattr(_front_end, name)
        monkeypatch.setattr(_front_end, name, lambda *a, **k: made.append(name) or real(*a, **k))

    for name in ("survey", "fit_ica", "extract"):
        count(name)
    return made


def write_eeg(path, seed=0):
    """Blinks in front, a flat channel and a gap, so that every cached step has something to say."""
    rng = np.random.default_rng(seed)
    eeg = rng.laplace(size=(4000, 8))
    eeg[:, :2] += 20 * np.convolve(rng.random(4000) < 0.01, np.hanning(30), "same")[:, None]
    eeg[:, 7], eeg[2000:2010] = 0, np.nan
    data = np.c_[1e-5 * eeg, np.sin(np.arange(4000) / 30)]
    recording = Recording.from_arrays(data, 100, [*CHANNELS, "grip"], types=["eeg"] * 8 + ["misc"])
    recording.raw.save(path, overwrite=True, verbose="error")
    return ["study=eeg_kinematics", f"data.path={path}", "data.targets=[grip]", "trials=none"]


def features(words):
    config = compose_config(words)
    with warnings.catch_warnings(record=True, action="always"):
        loaded = InputLoader().load(config).training
        cache = DiskCache(loaded.cache_key, 1e9)
        job = Job(config, loaded.dataset, None, torch.device("cpu"), None, cache=cache)
        job, found = _front_end.surveyed(job)
        return _front_end.extract_features(job, config.features, found)


def test_a_cached_run_equals_an_uncached_one_byte_for_byte(cli, tmp_path, calls, folder):
    words = [*write_eeg(tmp_path / "a_raw.fif"), "cv.folds=3", "chance.surrogates=0", "channels=all"]
    words += ["analyses.maps=false", "analyses.eyes=false", "analyses.channel_curve=false"]
    plain = cli("run", *words, "cache.gigabytes=0", f"out={tmp_path / 'plain'}")
    assert not folder.exists()
    cli("run", *words, f"out={tmp_path / 'first'}")
    calls.clear()
    cached = cli("run", *words, f"out={tmp_path / 'cached'}")
    assert (plain[0], cached[0], calls) == (0, 0, [])
    for name in ("metrics.json", "predictions.csv", "report.html"):
        assert (tmp_path / "plain" / name).read_bytes() == (tmp_path / "cached" / name).read_bytes()
    metrics = json.loads((tmp_path / "cached" / "metrics.json").read_text())
    assert metrics["ica_removed"]
    assert any("flat" in message for message in metrics["notices"])
    assert all(message in cached[2] for message in metrics["notices"])


def test_only_what_a_change_touches_is_computed_again(tmp_path, calls, monkeypatch):
    words = write_eeg(tmp_path / "a_raw.fif")

    def computed(*more):
        calls.clear()
        features([*words, *more])
        return calls

    everything = ["survey", "fit_ica", "extract"]
    assert computed() == everything
    assert computed("channels=left", "decoder=cascade") == []
    assert computed("features.lowpass=2") == ["extract"]
    assert computed("seed=1") == ["fit_ica", "extract"]
    assert computed("data.neural=[F*,C*]") == everything
    (tmp_path / "b_raw.fif").write_bytes((tmp_path / "a_raw.fif").read_bytes())
    assert computed(f"data.path={tmp_path / 'b_raw.fif'}") == []

    before = (tmp_path / "a_raw.fif").stat()
    write_eeg(tmp_path / "a_raw.fif", seed=1)
    os.utime(tmp_path / "a_raw.fif", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert computed() == everything
    monkeypatch.setattr(_cache, "_software", lambda: ["another version"])
    assert computed() == everything


def test_an_entry_comes_back_with_its_layout_and_notices(folder):
    def compute():
        notice("Said once.")
        return {"x": np.asfortranarray(np.arange(6.0).reshape(2, 3)), "names": ["µ"], "rate": 0.1 + 0.2}

    for source in (compute, pytest.fail):
        with pytest.warns(CortigraspWarning, match="Said once"):
            entry = DiskCache("input", 1e6).fetch("step", source)
        assert (entry["x"].tolist(), entry["x"].flags.f_contiguous) == ([[0, 1, 2], [3, 4, 5]], True)
        assert (entry["names"], entry["rate"]) == (["µ"], 0.1 + 0.2)


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "pickled"])
def test_a_damaged_entry_is_computed_again(folder, damage):
    cache = DiskCache("input", 1e6)
    cache.fetch("step", lambda: {"x": np.zeros(1000)})
    (path,) = folder.glob("*.npz")
    data = path.read_bytes()
    if damage == "pickled":
        np.savez(path, **dict(np.load(path)) | {"x": np.array([{}], object)})
    else:
        path.write_bytes(
            {"cut": data[:4000], "flipped": data[:4000] + b"\1" + data[4001:], "empty": b""}[damage]
        )
    assert cache.fetch("step", lambda: {"x": np.ones(3)})["x"].tolist() == [1, 1, 1]
    assert cache.fetch("step", pytest.fail)["x"].tolist() == [1, 1, 1]


@given(st.lists(st.integers(0, 9), min_size=1, max_size=12))
def test_the_cache_keeps_to_its_size(keys):
    for key in keys:
        assert (
            len(DiskCache("input", 30_000).fetch(key, lambda k=key: {"x": np.zeros(500 * k)})["x"])
            == 500 * key
        )
        assert sum(path.stat().st_size for path in cache_folder().iterdir()) <= 30_000


def test_the_entry_used_longest_ago_goes_first_and_other_files_stay(folder):
    cache = DiskCache("input", 20_000)
    for key in "ab":
        cache.fetch(key, lambda: {"x": np.zeros(1000)})
    np.savez(folder / "mine.npz", x=np.zeros(10_000))
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    cache.fetch("a", pytest.fail)
    cache.fetch("c", lambda: {"x": np.zeros(1000)})
    assert "x" in cache.fetch("a", pytest.fail)
    assert cache.fetch("b", dict) == {}
    assert (folder / "mine.npz").exists()


def test_jobs_that_want_one_entry_compute_it_once():
    together, made = threading.Barrier(4), []

    def compute():
        made.append(1)
        return {"x": np.random.default_rng().random(500_000)}

    def job(_):
        together.wait()
        return DiskCache("input", 1e8).fetch("step", compute)["x"].sum()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(job, range(4)))) == len(made) == 1


def test_a_cache_that_cannot_be_written_costs_only_a_notice(folder):
    folder.write_text("a file in the way")
    with pytest.warns(CortigraspWarning, match="CORTIGRASP_CACHE"):
        assert DiskCache("input", 1e6).fetch("step", lambda: {"n": 1}) == {"n": 1}
