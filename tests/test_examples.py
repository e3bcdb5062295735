"""Each script of examples/ runs as it is, and shows what it sets out to show."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))

# What must hold of a script's variables when it has run on its simulated data.
CLAIMS = {
    "across_days": "scores['fvaf'] > max(0.5, scores['frozen']['fvaf'] + 0.05)",
    "channel_sweep": "rows[0]['accuracy'] > rows[1]['accuracy']",
    "epochs_in_scikit_learn": "accuracies.mean() > 0.65",
    "exported_loop": "len(streamed) > 40 and difference < 1e-6 * streamed.std()",
    "from_mne": "scores['r'] > scores['chance']['r_95']",
    "motor_imagery": "final['p'] < 0.05 and (folder / 'report.html').exists()",
    "onset_detection": "detection['hit_rate'] > detection['chance']['hit_rate_95']",
    "own_model": "fvaf['Perceptron'] > fvaf['Wiener filter'] + 0.1",
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_the_script_runs_and_its_point_holds(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = runpy.run_path(str(script), run_name="__main__")
    assert eval(CLAIMS[script.stem], variables)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_the_script_is_in_the_manual_and_offers_a_public_recording(script):
    assert f"examples/{script.name}" in (ROOT / "docs/examples.md").read_text()
    commented_out = re.search(r"^# Public recording: .*\n((?:# .*\n)+)", script.read_text(), re.MULTILINE)[1]
    compile(re.sub(r"^# ", "", commented_out, flags=re.MULTILINE), script.name, "exec")
