"""Every task gets the same: test sets, held-out groups, the frozen rerun, learning curves."""

import numpy as np
import pandas as pd
import pytest

import cortigrasp as cg
from cortigrasp.simulation.scenarios import simulate
from cortigrasp.simulation.signals import write_simulation
from cortigrasp.tasks.findings import Headline, Verdict

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

FEW = ["C3", "Cz", "C4"]
# Each task's study, its simulation, its settings, and its main measure.
TASKS = {
    "continuous": ("features", {"duration": 100, "n_channels": 3}, {"data.targets": ["Force"]}, "r"),
    "classification": (
        "motor_imagery",
        {"n_trials": 20, "sfreq": 100},
        {"channels": FEW, "task.step": 4.0},
        "accuracy",
    ),
    "movements": ("synergy_weights", {"n_trials": 24}, {"channels": FEW}, "r"),
    "onset": ("onset", {"n_trials": 20, "sfreq": 100}, {"channels": FEW}, "hit_rate"),
}


def own_entry(metrics):
    return (
        metrics.get("detection")
        or metrics.get("classification", {}).get("final")
        or next(iter(metrics["targets"].values()))
    )


@pytest.mark.parametrize("task", TASKS)
def test_a_test_set_has_its_groups_its_frozen_score_and_its_learning_curve(task, tmp_path):
    study, options, own, measure = TASKS[task]
    files = []
    for seed in range(3):
        (tmp_path / str(seed)).mkdir()
        files.append(write_simulation(simulate(study, seed=seed, **options), tmp_path / str(seed)))
    settings = {**own, "cv.folds": 3, "chance.surrogates": 0, "save.figures": False, "analyses.eyes": False}
    if files[0][1]:
        settings |= {"data.target_path": files[0][1], "test.target_path": [files[1][1], files[2][1]]}

    def run(**more):
        return cg.run(study, files[0][0], settings | more, test=[files[1][0], files[2][0]], progress=False)

    adapted, frozen = run(adapt="running"), run(adapt="none", **{"analyses.learning_curve": True})
    assert own_entry(adapted.metrics)["frozen"][measure] == pytest.approx(own_entry(frozen.metrics)[measure])
    assert frozen.metrics["outcome"] == "not tested" and not frozen.metrics["decoded"]

    found = frozen.metrics.get("classification", frozen.metrics)
    groups, curve = found["held_out"]["groups"], found["learning_curve"]
    by_file = [group[measure] for group in groups.values()]
    assert list(groups) == [fold["name"] for fold in frozen.metrics["folds"]] and len(groups) == 2
    assert found["held_out"][measure]["min"] == min(by_file)
    assert len(curve[measure]) > 1 and np.shape(curve[f"{measure}_folds"]) == (2, len(curve[measure]))
    assert curve[measure][-1] == pytest.approx(np.mean(by_file), abs=0.1)
    tables = frozen.save(tmp_path / "run") / "tables"
    assert pd.read_csv(tables / "held_out.csv")["test file"].tolist() == list(groups)
    assert len(pd.read_csv(tables / "learning_curve.csv")) == len(curve[measure])


@pytest.mark.parametrize(
    ("headline", "outcome"),
    [
        (Headline(0.8, 0.5, 0.6, 0.01, 99), "decoded"),
        (Headline(0.8, 0.5, 0.6, 0.01, 99, flaw="correlated only"), "correlated only"),
        (Headline(0.8, 0.8, 0.6, 0.01, 99), "not above baseline"),
        (Headline(0.8, 0.5, 0.9, 0.05, 99), "not above chance"),
        (Headline(0.8, 0.5, 0.6, 0.05, 19), "not tested"),
        (Headline(0.8, 0.5), "not tested"),
        (Headline(1.0, 0.5, 0.6, 0.01, 99, obstacle="confounded"), "confounded"),
        (Headline(np.nan, 0.5, 0.6, 0.01, 99), "undefined"),
    ],
)
def test_a_run_has_the_best_outcome_of_its_outputs(headline, outcome):
    verdict = Verdict({"still": Headline(np.nan, 0.0), "moving": headline})
    assert verdict.outcome == outcome and verdict.decoded == (outcome == "decoded")
