"""What a release stored must open in every later one. Never make these files again: add new ones."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import cortigrasp as cg
from cortigrasp.chain.streaming import open_decoder

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "outputs.json").read_text())


def signals(decoder):
    return 2e-5 * np.sin(np.outer(np.arange(900), np.arange(1, len(decoder.channel_names) + 1)) ** 1.5 / 40)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_decoder_gives_what_it_gave(name):
    step = open_decoder(STORED / name)
    outputs, _ = step(torch.from_numpy(signals(step)), step.initial_state())
    np.testing.assert_allclose(outputs[-2:], EXPECTED[name], rtol=1e-7)


def test_a_stored_run_folder_exports_and_compares(cli, tmp_path):
    run = STORED / "run_format_1"
    assert cg.load(run).target_names == ["Force"]
    assert cli("export", run, "--out", tmp_path / "decoder.ts")[0] == 0
    status, out, _ = cli("compare", run, "--out", tmp_path / "compared")
    assert status == 0
    assert f"{json.loads((run / 'metrics.json').read_text())['targets']['Force']['r']:.3f}" in out


def test_a_stored_live_run_opens_and_is_scored(cli):
    run = STORED / "live_format_1"
    status, out, _ = cli("success", run / "decoder.vhdr", run / "brownian.jsonl", "--json")
    counts = [(rate["n_successes"], rate["n_trials"], rate["n_aborted"]) for rate in json.loads(out)["runs"]]
    assert status == 0 and sorted(counts) == [(0, 1, 1), (1, 1, 1)]
    recording = cg.read(run / "decoder.vhdr")
    assert (recording.n_samples, len(recording.channel_names)) == (950, 10)
    assert (4.01, 5.0, "Comment/failure/grasp/lateral") in recording.events


@pytest.mark.parametrize("name", ["decoder_format_1.ts", "decoder_format_1.pt2", "run_format_1"])
def test_a_decoder_from_before_kinds_is_continuous(name):
    assert open_decoder(STORED / name).kind == "continuous"


@pytest.mark.parametrize("name", ["rhythms_auto_format_1.safetensors", "rhythms_csp_format_1.safetensors"])
def test_a_stored_rhythm_classifier_gives_what_it_gave(name):
    chain = cg.load(STORED / name)
    expected = json.loads((STORED / "rhythms_format_1.json").read_text())[name]
    np.testing.assert_allclose(chain.predict(signals(chain))[-2:], expected, rtol=1e-6)


def test_a_decoder_from_before_learning_is_scored_and_says_that_it_cannot_learn():
    chain = cg.load(STORED / "run_format_1")
    x = np.random.default_rng(0).standard_normal((round(60 * chain.sfreq), len(chain.channel_names)))
    x *= chain.facts.input_scale
    recording = cg.Recording.from_arrays(np.c_[x, x[:, 0]], chain.sfreq, [*chain.channel_names, "Force"])
    study = json.loads((STORED / "run_format_1/metrics.json").read_text())["study"]
    settings = {
        "start": STORED / "run_format_1",
        "data.neural": chain.channel_names,
        "data.targets": ["Force"],
    }
    with warnings.catch_warnings(action="ignore"):
        scored = cg.run(study, None, settings | {"chance.surrogates": 0}, test=recording, progress=False)
        np.testing.assert_allclose(scored.predictions["Force_predicted"].iloc[-1], chain.predict(x)[-1, 0])
        with pytest.raises(cg.CortigraspError, match="an earlier release saved it"):
            cg.run(study, recording, settings, progress=False)


@pytest.mark.parametrize("kind", ["classifier", "continuous"])
def test_a_stored_decoder_that_has_learnt_gives_what_it_gave_and_learns_on(kind):
    chain = cg.load(STORED / f"learnt_{kind}_format_2.safetensors")
    expected = json.loads((STORED / "learnt_format_2.json").read_text())[kind]
    np.testing.assert_allclose(chain.predict(signals(chain))[-2:], expected, rtol=1e-6)
    x = np.random.default_rng(0).standard_normal((20, chain.decoder.n_features_in_))
    chain.decoder.partial_fit(x, ["lateral"] * 20 if kind == "classifier" else x[:, 0])
    assert not np.allclose(chain.predict(signals(chain))[-2:], expected, rtol=1e-6)
