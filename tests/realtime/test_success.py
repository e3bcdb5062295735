import json
from math import comb

import numpy as np
import pytest
import torch
from scipy import signal
from statsmodels.stats.proportion import proportion_confint

from cortigrasp.data.grasps import HAND_CHANNELS
from cortigrasp.errors import CortigraspError, CortigraspWarning
from cortigrasp.features.targets import MOTORS_TO_SYNERGIES, SYNERGY_NAMES
from cortigrasp.realtime.control import ControlSettings, synergy_map
from cortigrasp.realtime.drivers import SimulatedHand
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.success import success_rates
from cortigrasp.simulation.grasping import closed_loop_calibration, participant_eeg
from cortigrasp.simulation.signals import EEG_64
from cortigrasp.solvers.robust import bisquare_irls

# Format 1 as it was first written. It must stay readable.
START = (
    '{"type": "start", "sample": 0, "format": 1, "date": "2026-01-0%d", "brownian": %s, "simulated": false}\n'
)
TRIAL = '{"type": "trial", "sample": 9, "grasp": "lateral", "onset": 1.0, "duration": 2.0, "outcome": "%s"}\n'
END = '{"type": "end", "sample": 9, "reason": "q was pressed", "latency_ms": [], "lost": 0}\n'


def log(folder, day, successes, failures, brownian=False):
    trials = TRIAL % "success" * successes + TRIAL % "failure" * failures + TRIAL % "aborted"
    (folder / f"day{day}.jsonl").write_text(START % (day, json.dumps(brownian)) + trials + END)
    return folder / f"day{day}.vhdr"


def test_rates_intervals_and_p_values(tmp_path, cli):
    files = [log(tmp_path, 2, 1, 9, True), log(tmp_path, 1, 14, 6), log(tmp_path, 3, 3, 7, True)]
    day, control, _ = success_rates([*files, tmp_path / "day1.eeg"])
    assert (day.name, day.rate, day.n_aborted, control.p) == ("day1", 0.7, 1, None)
    assert day.interval == pytest.approx(proportion_confint(14, 20, method="beta"))
    assert day.p == pytest.approx(sum(comb(20, k) * comb(20, 18 - k) for k in range(14, 19)) / comb(40, 18))
    assert "14 of 20   70%   46% to  88%" in cli("success", *files)[1]
    assert json.loads(cli("success", *files, "--json")[1])["runs"][0]["p"] == day.p


def test_what_cannot_be_scored_says_why(tmp_path):
    with pytest.warns(CortigraspWarning, match="chance is unknown"):
        assert success_rates([log(tmp_path, 1, 1, 1)])[0].p is None
    with pytest.raises(CortigraspError, match="no finished testing trial"):
        success_rates([log(tmp_path, 2, 0, 0)])
    for text, message in (("[1]\n", "damaged"), ("", "damaged"), ('{"type": "", "format": 2}\n', "Upgrade")):
        (tmp_path / "other.jsonl").write_text(text)
        with pytest.raises(CortigraspError, match=message):
            success_rates([tmp_path / "other.jsonl"])


def fitted(fakes, coupling):
    calibration = closed_loop_calibration(0, coupling, n_trials=60)
    sos = np.vstack([signal.butter(2, *edge, fs=100, output="sos") for edge in ((0.1, "high"), (1, "low"))])
    rows = np.concatenate([round(100 * event.onset) + np.arange(200) for event in calibration.events])
    eeg = calibration.get(EEG_64)
    X, Y = signal.sosfilt(sos, eeg, axis=0)[rows], calibration.get(HAND_CHANNELS)[rows] @ MOTORS_TO_SYNERGIES
    fit = bisquare_irls(torch.tensor(X), torch.tensor(Y), tolerance=1e-3)
    decoder = fakes.Decoder(EEG_64, sos, fit.coef.numpy(), fit.intercept.numpy())
    decoder.input_scale, decoder.settle_seconds = eeg.std(axis=0), 20.0
    decoder.output_scale = np.percentile(np.abs(X @ decoder.coef + decoder.intercept), 95, axis=0)
    return decoder


def test_a_simulated_participant_beats_chance_only_when_coupled(fakes, tmp_path):
    for name, coupling in (("coupled", 1), ("uncoupled", 0), ("brownian", 0)):
        if name != "brownian":
            decoder, day = fitted(fakes, coupling), participant_eeg(1, coupling, n_trials=24)
        source = fakes.Source(1e6 * day.get(EEG_64), EEG_64, [(e.onset, e.label) for e in day.events])
        source.arrivals = (np.arange(day.n_samples) // 4 * 4 + 3) / 100
        mapping = synergy_map(SYNERGY_NAMES, decoder.output_scale)
        settings = ControlSettings("testing", mapping, brownian=name == "brownian", seed=0)
        Loop(source, tmp_path / name, settings, decoders=[decoder], make_hand=SimulatedHand).run()
    coupled, uncoupled, brownian = success_rates(list(tmp_path.glob("*.vhdr")))
    assert [(run.n_trials, run.simulated) for run in (coupled, uncoupled, brownian)] == [(24, True)] * 3
    assert coupled.rate > brownian.rate + 0.4 and coupled.p < 0.001
    assert uncoupled.p > 0.05
