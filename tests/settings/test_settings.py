import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from pinned import as_released

from cortigrasp.errors import CortigraspError
from cortigrasp.runs.compose import compose_config, options, settings_that_count
from cortigrasp.runs.folder import read_settings
from cortigrasp.settings.run import GROUPS, Settings
from cortigrasp.settings.schema import flatten

STORED = Path(__file__).parents[1] / "stored"
RELEASED = json.loads((STORED / "settings_format_1.json").read_text())


@pytest.mark.parametrize("group", [Settings, *(each for classes in GROUPS.values() for each in classes)])
def test_every_default_obeys_its_own_rule(group):
    assert all(spec.rule.accepts(spec.default) for spec in group.specs().values())


@pytest.mark.parametrize("study", RELEASED)
def test_a_released_study_keeps_its_keys_and_defaults(study):
    now = flatten(compose_config([f"study={study}", *as_released(study)]).as_dict())
    assert {key: now.get(key, "gone") for key in RELEASED[study]} == RELEASED[study]


@pytest.mark.parametrize("study", options("study"))
def test_a_study_sets_nothing_that_its_task_ignores_and_survives_its_own_file(study):
    settings = compose_config([f"study={study}"])
    assert settings.unused() == []
    assert Settings.from_dict(yaml.safe_load(yaml.safe_dump(settings.as_dict()))) == settings


def test_a_setting_that_the_task_ignores_is_noticed(cli, tmp_path):
    words = [
        "study=grasp_type",
        "selection.keep=0.5",
        "cv.gap=0.0",
        "chance.methods=[phase]",
        "data.path=none.fif",
    ]
    _, _, err = cli("run", *words, f"out={tmp_path}")
    assert "does not use cv.gap, selection.keep, chance.methods" in err


def test_an_old_run_has_the_settings_that_its_command_gives_today():
    folder = STORED / "run_format_1"
    words = json.loads((folder / "metrics.json").read_text())["overrides"]
    today = compose_config([*words, "channels=all", "trials.onset=0.0"])
    assert settings_that_count(read_settings(folder)) == settings_that_count(today)


def test_the_test_recordings_inherit_how_to_read_but_not_which_files():
    words = ["study=features", "data.path=a.csv", "data.sfreq=10", "data.sessions=[1]", "data.unit=uV"]
    test = compose_config([*words, "test.path=b c.csv", "test.unit=null"]).test_data
    assert (test.path, test.sfreq, test.sessions, test.unit) == ("b c.csv", 10, None, None)
    with pytest.raises(CortigraspError, match=r"Did you mean 'test\.sfreq'"):
        compose_config([*words, "test.sfrq=10"])


def test_a_study_takes_any_front_end_though_its_file_sets_keys_of_its_own():
    for study in options("study"):
        for features in ("as_given", "band_power"):
            assert compose_config([f"study={study}", f"features={features}"]).features.kind == features
    settings = compose_config(["study=onset", "features=rhythms", "features.history=1"])
    assert settings.unused(["features.history"]) == ["features.history"]


def test_a_key_of_another_decoder_names_that_decoder():
    with pytest.raises(CortigraspError, match="decoder=mkl would have it"):
        compose_config(["study=grasp_type", "decoder.widths=[10]"])


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.parametrize(
    "study", ["ecog_force", "features", "motor_imagery", "eeg_kinematics", "onset", "synergy_weights"]
)
def test_every_numeric_setting_refuses_an_absurd_value_or_runs(study):
    script = Path(__file__).with_name("absurd.py")
    said = subprocess.run(
        [sys.executable, script, study, "0"], capture_output=True, text=True, check=True
    ).stdout
    assert "FAULT" not in said and int(said.split()[0]) > 40, said


@pytest.mark.parametrize("word", ["task.decision=[500,2500]", "task.window=1000", "features.step=100"])
def test_milliseconds_are_refused_by_name(word):
    with pytest.raises(CortigraspError, match=f"{word.partition('=')[0]} must be .*seconds"):
        compose_config(["study=motor_imagery", word])
