"""The commands and code of the README and the manual run, page by page, on small simulated files."""

import argparse
import re
import shlex
import subprocess
import sys
import uuid
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from cortigrasp.runs.config._compose import compose_config, options
from cortigrasp.simulation._scenarios import simulate
from cortigrasp.study.settings._reference import reference_tables

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These need an account, a cluster, a second process or a rig's files. Their arguments are still parsed.
ELSEWHERE = re.compile(
    r"\.\.\.|S001R01\.dat|^cortigrasp (live|replay|calibrate|success) |(calibration|day1)\.vhdr"
)
SMALL = {
    "eeg_kinematics": ["simulation.n_trials=24", "simulation.sfreq=100"],
    "grasp_type": ["simulation.n_trials=40", "simulation.sfreq=100", "task.step=2"],
    "motor_imagery": ["simulation.n_trials=24", "task.step=5"],
    "synergy_weights": ["simulation.n_trials=24"],
}


@pytest.fixture
def workshop(tmp_path, monkeypatch):
    """A folder with the files that the pages speak of."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    recording = simulate("ecog_force", duration=60, n_channels=4).recording
    recording.raw.export("session.vhdr", verbose="error")
    features = simulate("features", duration=60, n_channels=2).recording
    table = pd.DataFrame(features.get(features.channel_names), columns=features.channel_names)
    table.to_csv("features.csv", index=False)
    table.rename(columns={"Force": "Force (N)"}).assign(time=table.index / 10).to_csv(
        "día 2 [left], a=b.csv", index=False
    )
    rng = np.random.default_rng(0)
    trials = [
        (rng.standard_normal((200, 4)), rng.standard_normal((200, 1)).cumsum(axis=0)) for _ in range(10)
    ]
    savemat("reach.mat", {"OUT": np.array(trials, dtype=[("EEG", object), ("x_mm", object)])})
    return {"X": table.to_numpy()[:, :-1], "y": table.to_numpy()[:, -1:]}


def commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        words = [word for word in shlex.split(line, comments=True) if word not in ("&", "PYTHONPATH=.")]
        if words[:1] == ["cortigrasp"]:
            yield words[1:]


def quick(words):
    if words[0] != "run":
        return words
    has_file = any(word.startswith("data.path") for word in words)
    small = [
        setting for study in SMALL if f"study={study}" in words and not has_file for setting in SMALL[study]
    ]
    return [
        *words,
        *small,
        "chance.surrogates=0",
        "cv.folds=3",
        "analyses.electrodes=false",
        "analyses.bands=false",
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(sh|python)", page.read_text())],
    ids=lambda page: page.name,
)
def test_the_pages_commands_and_code_run(page, workshop, cli):
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if module := re.match(r"# (\w+\.py)\n", block):
            Path(module[1]).write_text(block)
        elif language == "python":
            exec(block, workshop)
        for words in commands(block) if language == "sh" else []:
            if not ELSEWHERE.search(shlex.join(["cortigrasp", *words])) and page.name != "live.md":
                status, _, err = cli(*quick(words))
                assert status == 0, f"{words}: {err}"
            elif "..." not in "".join(words):
                parser = argparse.ArgumentParser()
                import_module(f"cortigrasp.cli._{words[0]}").add_arguments(parser)
                parser.parse_intermixed_args(words[1:])
                if words[0] == "run":
                    compose_config(words[1:])


def test_the_live_walk_through_moves_the_hand(tmp_path, monkeypatch):
    """As a shell runs it, with fewer trials."""
    (tmp_path / "lsl_api.cfg").write_text(
        re.search(r"```ini\n(.*?)```", (ROOT / "docs/live.md").read_text(), re.DOTALL)[1]
        + f"SessionID = {uuid.uuid4()}\n"
    )
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "lsl_api.cfg"))
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/live.md").read_text(), re.DOTALL)[1]
    script = re.sub(
        r"--participant(.*?)( --trials \d+)? --speed 30", r"--participant\1 --trials 16 --speed 15", script
    )
    script = script.replace("out=fit", "out=fit chance.surrogates=0 analyses.eyes=false")
    prelude = f'set -e\ncortigrasp() {{ timeout 120 {shlex.quote(sys.executable)} -m cortigrasp "$@"; }}\n'
    done = subprocess.run(["bash", "-c", prelude + script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert int(re.search(r"day1 .* decoder +(\d+) of", done.stdout)[1]) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_table_of_settings_is_the_schemas():
    assert (ROOT / "docs/config.md").read_text().endswith(reference_tables()), "Run `make settings`."


def test_every_argument_of_a_decoder_or_the_trainer_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    composed = [compose_config(["study=features", f"decoder={name}"]) for name in options("decoder")]
    names = {name for settings in composed for name in [*settings.decoder, *settings.trainer]} - {"_target_"}
    assert not {name for name in names if not re.search(rf"[`.]{name}\b", manual)}
