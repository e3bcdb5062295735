"""The commands and code of the README and the manual run, page by page, on small simulated files."""

import argparse
import contextlib
import functools
import re
import shlex
import shutil
import subprocess
import sys
import uuid
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import cortigrasp as cg
from cortigrasp.cli._main import COMMANDS
from cortigrasp.runs.compose import compose_config, options
from cortigrasp.settings.run import reference_tables
from cortigrasp.simulation.scenarios import simulate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These need an account, a cluster, a second process or a rig's files. Their arguments are still parsed.
ELSEWHERE = re.compile(
    r"\.\.\.|S001R01\.dat|^cortigrasp (live|replay|calibrate|success|session)\b|"
    r"sub-\*\.vhdr|(calibration|day1)\.vhdr"
)
SMALL = {
    "eeg_kinematics": ["simulation.n_trials=24", "simulation.sfreq=100"],
    "grasp_type": ["simulation.n_trials=40", "simulation.sfreq=100", "task.step=2"],
    "motor_imagery": ["simulation.n_trials=24"],
    "onset": ["simulation.n_trials=20"],
    "synergy_weights": ["simulation.n_trials=24"],
}


# The pages' commands are checked for running, not for their scores or figures.
SHORTCUTS = [
    "chance.surrogates=0",
    "cv.folds=3",
    "save.figures=false",
    *(f"analyses.{name}=false" for name in ("electrodes", "bands", "maps", "eyes", "channel_curve")),
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with the files that the pages speak of, and their features and target."""
    folder = tmp_path_factory.mktemp("files")
    with contextlib.chdir(folder):
        return folder, write_files()


@pytest.fixture
def workshop(files, tmp_path, monkeypatch):
    """Work in a copy of that folder; returns the variables that the pages' code takes for granted."""
    folder, table = files
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cg, "run", functools.partial(run_without_networks, cg.run))
    return {"X": table[:, :-1].copy(), "y": table[:, -1:].copy()}


def run_without_networks(run, study, data=None, settings=None, **keywords):
    settings = dict(settings or {})
    if settings.get("decoder") == "auto":
        settings[network_switch(study)] = 0
    return run(study, data, settings | {"save.figures": False}, **keywords)


def network_switch(study):
    """Return the setting of decoder=auto that leaves its networks out when it is 0."""
    return "decoder.n_networks" if study in ("motor_imagery", "grasp_type") else "decoder.effort"


def write_files():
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
    return table.to_numpy()


def commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        words = [word for word in shlex.split(line, comments=True) if word not in ("&", "PYTHONPATH=.")]
        if words[:1] == ["cortigrasp"]:
            yield words[1:]


def quick(words):
    if words[:2] == ["simulate", "motor_imagery"]:
        return [*words, "--n-trials", "18"]
    if words[0] != "run":
        return words
    study = next((word.removeprefix("study=") for word in words if word.startswith("study=")), None)
    extra = list(SHORTCUTS)
    if not any(word.startswith("data.path") for word in words):
        extra += SMALL.get(study, [])
    if study == "motor_imagery":
        extra.append("task.step=5")
    if "decoder=auto" in words:
        extra.append(f"{network_switch(study)}=0")
    return [*words, *extra]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if re.search("```(sh|python)", page.read_text()) and page.name != "CONTRIBUTING.md"
    ],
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
                import_module(f"cortigrasp.cli.{words[0]}").add_arguments(parser)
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


def test_every_page_is_in_the_site_and_in_the_readme():
    in_site = (ROOT / "docs/index.md").read_text().split()
    readme = (ROOT / "README.md").read_text()
    for page in (ROOT / "docs").rglob("*.md"):
        name = page.relative_to(ROOT / "docs").with_suffix("").as_posix()
        if name not in ("index", "contributing"):
            assert name in in_site, "Add it to docs/index.md."
            assert f"(docs/{name}.md)" in readme, "Add it to the README's table."


def test_the_readmes_scores_are_those_of_the_results_page():
    table = re.search(
        r"## Scores on real recordings\n(.*?)\n## ", (ROOT / "README.md").read_text(), re.DOTALL
    )[1]
    scores = set(re.findall(r"\d\.\d+", table))
    assert scores
    assert scores <= set(re.findall(r"\d\.\d+", (ROOT / "docs/results.md").read_text()))


def test_no_list_of_studies_options_or_commands_leaves_one_out():
    helps = [import_module(f"cortigrasp.cli.{command}").__doc__ for command in ("run", "simulate")]
    for text in [*helps, (ROOT / "docs/choosing.md").read_text()]:
        assert set(options("study")) <= set(re.findall(r"\w+", text))
    settings = (ROOT / "docs/config.md").read_text()
    for group in ("study", "task", "features", "targets", "trials", "logger", "trainer"):
        row = re.search(rf"^\| `{group}` \|(.*)", settings, re.MULTILINE)[1]
        assert set(re.findall(r"`(\w+)`", row)) == set(options(group))
    commands_page = (ROOT / "docs/commands.md").read_text()
    assert set(re.findall(r"^\| `(\w+)", commands_page, re.MULTILINE)) == set(COMMANDS)


def test_the_table_of_settings_is_the_schemas():
    assert (ROOT / "docs/config.md").read_text().endswith(reference_tables()), "Run `make settings`."


def test_every_argument_of_a_decoder_or_the_trainer_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    composed = [compose_config(["study=features", f"decoder={name}"]) for name in options("decoder")]
    names = {name for settings in composed for name in [*settings.decoder, *settings.trainer.as_dict()]} - {
        "_target_"
    }
    assert not {name for name in names if not re.search(rf"[`.]{name}\b", manual)}
