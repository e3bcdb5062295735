"""An error that spells out a setting is cured by that setting, as it is spelled."""

import re

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset
from cortigrasp.io.tables.write import write_csv

pytestmark = pytest.mark.usefixtures("notices")

A, B, C = np.random.default_rng(0).normal(size=(3, 400))
ROWS = np.arange(400)
MATRIX = np.c_[A, B, C]

# The files, and the settings that are not enough for them.
MISTAKES = {
    "no rate": ({"a.csv": {"C3": A}}, {}),
    "times of no clear unit": ({"a.csv": {"time": ROWS * 0.5, "C3": A}}, {}),
    "times that contradict the rate": ({"a.csv": {"time (s)": ROWS / 10, "C3": A}}, {"sfreq": 50}),
    "times out of order": ({"a.csv": {"time": B, "C3": A}}, {"sfreq": 50}),
    "a comma that may mark thousands": ({"a.csv": "C3;C4\n1,250;3\n2,500;4\n1,125;5\n"}, {"sfreq": 1}),
    "several arrays": ({"a.npz": {"first": MATRIX, "second": MATRIX, "fs": 10}}, {}),
    "a shorter behaviour": (
        {"a.csv": {"C3": A}, "b.csv": {"force": B[:300]}},
        {"sfreq": 10, "target_path": "b.csv", "target_sfreq": 10},
    ),
    "onsets in another unit": (
        {"a.csv": {"C3": A}, "e.csv": "onset,label\n5000,go\n9000,stop\n"},
        {"sfreq": 10, "events_path": "e.csv"},
    ),
    "one file with no unit": ({"a1.csv": {"C3 (uV)": A}, "a2.csv": {"C3": B}}, {"sfreq": 10}),
    "a wide table with a short row": (
        {"a.csv": "\n".join(",".join(map(str, r)) for r in (A, B[:99], C))},
        {"sfreq": 1},
    ),
}


def write_files(folder, files):
    for name, content in files.items():
        if isinstance(content, str):
            (folder / name).write_text(content)
        elif name.endswith(".npz"):
            np.savez(folder / name, **content)
        else:
            write_csv(folder / name, content)


def typed(text):
    if text.startswith("["):
        return text.strip("[]").split(",")
    return float(text) if text.isdecimal() else text


@pytest.mark.parametrize("mistake", MISTAKES)
def test_each_setting_that_an_error_spells_out_cures_it(tmp_path, monkeypatch, mistake):
    files, settings = MISTAKES[mistake]
    write_files(tmp_path, files)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cg.CortigraspError) as raised:
        load_dataset("a*", **settings)
    remedies = re.findall(r"data\.(\w+)=(\[[^]]*\]|\w+)", str(raised.value))
    assert remedies
    # Of two units for the onsets, only one can be right.
    for key, text in remedies[:1] if "events_path" in settings else remedies:
        assert load_dataset("a*", **settings | {key: typed(text)}).segments


def test_the_pattern_that_is_offered_for_a_folder_finds_its_recordings(tmp_path):
    write_files(tmp_path, {"r1.npz": {"eeg": MATRIX}, "r2.npz": {"eeg": -MATRIX}, "notes.txt": "two runs"})
    with pytest.raises(cg.CortigraspError, match="is a folder") as raised:
        load_dataset(tmp_path)
    assert len(load_dataset(str(raised.value).rpartition("such as ")[2], sfreq=10).segments) == 2
