"""The best electrodes of a detector are chosen in training, and worn alone."""

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.simulation.imagery import imagery_eeg

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

CAP = ["FC3", "FCz", "FC4", "C3", "Cz", "C4", "CP5", "CP6"]
QUICK = {"cv.folds": 3, "chance.surrogates": 0, "features.average_reference": True}


def test_the_best_electrodes_lie_over_the_sources_and_score_as_a_recording_of_them_alone(tmp_path):
    first, later = (imagery_eeg(seed, n_trials=24, self_paced=True, channel_names=CAP).raw for seed in (0, 1))
    settings = QUICK | {"channels": 3, "analyses.channel_curve": True}
    chosen = cg.run("onset", first, settings, test=later, out=tmp_path / "run", progress=False)
    cap, curve = chosen.decoder.channel_names, chosen.metrics["channel_curve"]
    assert sorted(cap) == sorted(chosen.metrics["electrodes"]["ranking"][:3]) and not {"CP5", "CP6"} <= set(
        cap
    )
    assert (
        curve["n_channels"] == [2, 3, 4, 8]
        and curve["hit_rate"][1] == chosen.metrics["detection"]["hit_rate"]
    )
    assert (tmp_path / "run/figures/electrodes.png").exists()
    alone = cg.run("onset", first.copy().pick(cap), QUICK, test=later.copy().pick(cap), progress=False)
    np.testing.assert_allclose(chosen.predictions["p(onset)"], alone.predictions["p(onset)"], atol=1e-5)


def test_a_folds_cap_owes_nothing_to_the_onsets_that_it_tests():
    raw, found = imagery_eeg(n_trials=30, self_paced=True, channel_names=CAP).raw, []
    for shift in (0, 3):
        raw.annotations.onset[:7] += shift
        table = cg.run("onset", raw, QUICK | {"channels": 2}, progress=False).predictions
        found.append(table["p(onset)"][table["fold"] == 1])
    np.testing.assert_allclose(*found, atol=1e-9)
