"""The best N electrodes of a classifier."""

import numpy as np
import pytest
import torch
from made_up import Person, accuracy, run

import cortigrasp as cg

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")


def test_the_planted_electrodes_are_chosen_and_are_all_that_the_decoder_needs(tmp_path):
    raw = Person(mu=0.5).plant("eyes").raw
    result = run(
        "motor_imagery", raw, channels=2, analyses__channel_curve=True, analyses__learning_curve=True
    )
    electrodes, curve = result.metrics["electrodes"], result.metrics["channel_curve"]
    assert set(electrodes["ranking"][:2]) == {"C3", "C4"} and electrodes["chosen"]["C3"] == 1
    assert result.metrics["decoded"] and curve["n_channels"] == [2, 4, 7] and curve["accuracy"][0] > 0.9
    worn = run("motor_imagery", raw.copy().pick(["C3", "C4"]))
    np.testing.assert_allclose(result.predictions.iloc[:, -1], worn.predictions.iloc[:, -1], atol=1e-9)
    assert (
        result.metrics["classification"]["final"]["frozen"]
        == worn.metrics["classification"]["final"]["frozen"]
    )
    folder = result.save(tmp_path / "run")
    assert torch.jit.load(folder / "decoder.ts").channel_names == ["C3", "C4"]
    assert (folder / "figures/electrodes.svg").exists()


@pytest.mark.parametrize("study", ["motor_imagery", "grasp_type"])
def test_choosing_among_many_electrodes_finds_nothing_in_noise(study):
    names = ("C3", "C4", *(f"E{number}" for number in range(22)))
    scores = [
        accuracy(run(study, Person(names=names, seed=seed).raw, channels=2, adapt="none"))
        for seed in range(4)
    ]
    assert np.mean(scores) < 0.6


def test_a_test_set_plays_no_part_in_the_choice():
    training, test = Person(mu=0.5).raw, Person(mu=0.2, seed=1).raw
    test.rename_channels({"C3": "CP3", "CP3": "C3", "C4": "CP4", "CP4": "C4"})
    result = run("motor_imagery", training, test, channels=2)
    assert set(result.metrics["electrodes"]["ranking"][:2]) == {"C3", "C4"} and accuracy(result) < 0.75


def test_more_electrodes_than_there_are_is_refused():
    with pytest.raises(cg.CortigraspError, match="best of 7 electrodes"):
        run("motor_imagery", Person().raw, channels=30)
