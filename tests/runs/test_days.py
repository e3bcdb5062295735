import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import cortigrasp as cg
from cortigrasp.realtime.recorder import LOG_FORMAT
from cortigrasp.report.days import Day, days_report
from cortigrasp.simulation.scenarios import simulate


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    for seed, (name, coupling, gain) in enumerate([("first", 1, 1), ("second", 1, 1), ("uncoupled", 0, 2)]):
        raw = simulate("closed_loop", seed=seed, coupling=coupling, n_trials=24).recording.raw
        raw.apply_function(lambda x, gain=gain: gain * x, "eeg").save(
            folder / f"{name}_raw.fif", verbose="error"
        )
    return folder


def fit(finished, days):
    return finished(
        "study=closed_loop", f"data.path={days}/first_raw.fif", "chance.surrogates=0", "analyses.eyes=false"
    )[0]


def test_a_fixed_decoder_is_scored_on_other_days(cli, finished, days, tmp_path):
    run = fit(finished, days)
    assert cli("days", *sorted(days.glob("*.fif")), "--decoder", run, "--out", tmp_path)[0] == 0
    scores = json.loads((tmp_path / "metrics.json").read_text())["days"]
    assert list(scores["first_raw"]) == [f"{run.name} (its training data)"]
    table = pd.read_csv(tmp_path / "tables/scores.csv")
    assert ((table.verdict == "not held out") == (table.recording == "first_raw")).all()
    second, uncoupled = (scores[day][run.name]["synergy_flexion"] for day in ("second_raw", "uncoupled_raw"))
    assert second["chance"]["p"] < 0.01 < uncoupled["chance"]["p"]

    recording, chain = cg.read(days / "second_raw.fif"), cg.load(run)
    moving = np.concatenate([np.arange(200) + round(100 * event.onset) for event in recording.events])
    flexion = recording.get(["hand_thumb", "hand_index", "hand_middle", "hand_ring_little"]).mean(axis=1)
    decoded = chain.predict(recording.get(chain.channel_names))[:, 0]
    assert second["r"] == pytest.approx(np.corrcoef(decoded[moving], flexion[moving])[0, 1], abs=0.002)

    spread = pd.read_csv(tmp_path / "tables/stability.csv").groupby("recording").median_sd.median()
    assert spread["uncoupled_raw"] / spread["second_raw"] == pytest.approx(2, rel=0.25)
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {"stability", "onsets", "decoders_1"}


def test_live_runs_get_success_rates_and_no_circular_score(cli, finished, days, tmp_path):
    for name, brownian, hits in (("steered", False, 18), ("noise", True, 4)):
        raw = cg.read(days / "second_raw.fif").raw.load_data(verbose="error")
        raw.annotations.rename({label: f"success/{label}" for label in set(raw.annotations.description)})
        raw.export(tmp_path / f"{name}.vhdr", verbose="error")
        entries = [
            {
                "type": "start",
                "format": LOG_FORMAT,
                "date": f"2026-01-0{1 + brownian}",
                "brownian": brownian,
                "simulated": True,
            }
        ]
        entries += [{"type": "trial", "outcome": "success" if k < hits else "failure"} for k in range(20)] + [
            {"type": "end"}
        ]
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    status, out, _ = cli(
        "days", *tmp_path.glob("*.vhdr"), "--decoder", fit(finished, days), "--out", tmp_path / "report"
    )
    metrics = json.loads((tmp_path / "report/metrics.json").read_text())
    assert status == 0
    assert "SIMULATED DATA. 1 of 1 live runs beat the Brownian control." in out
    assert [run["rate"] for run in metrics["success"]] == [0.9, 0.2]
    assert metrics["days"] == {"steered": {}, "noise": {}}


def test_the_stability_scale_has_plain_numbers():
    spread = np.geomspace(1e-6, 5e-6, 12).reshape(4, 3)
    sections = days_report([Day("a", spread, spread, None, {})], [], list("xyz"), np.zeros(1), [])[2]
    sections[0].plots[0].draw(figure := Figure())
    figure.draw_without_rendering()
    labels = [float(label.get_text()) for label in figure.axes[-1].get_yticklabels(which="both")]
    np.testing.assert_allclose(labels, np.geomspace(1e-6, 5e-6, 4), rtol=0.05)
