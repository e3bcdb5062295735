"""Small simulated runs, whose numbers each release recorded in `stored/pinned_numbers*.json`."""

import json

import pandas as pd

_ECOG = "study=ecog_force simulation.duration=60 simulation.n_channels=4 cv.folds=4"
_FEATURES = "study=features simulation.duration=120 simulation.n_channels=3 cv.folds=4"
_EEG = "simulation.sfreq=100 channels=[C3,FC1,P3,Cz,Fp1,O2] cv.folds=4"
_KINEMATICS = f"study=eeg_kinematics simulation.n_trials=20 {_EEG}"
_GRASPS = f"study=grasp_type simulation.n_trials=40 features.ica=false task.step=1.0 {_EEG}"
_SYNERGIES = "study=synergy_weights simulation.n_trials=36"

RUNS = {
    "ecog_force": _ECOG,
    "ecog_force published": f"{_ECOG} protocol=published",
    "features": f"{_FEATURES} chance.methods=[phase,circular_shift,neural_phase,prediction_shift]",
    "features wiener": f"{_FEATURES} decoder=wiener cv.gap=1.0 channels=2",
    "features robust": f"{_FEATURES} decoder=robust",
    "features kalman": f"{_FEATURES} decoder=kalman",
    "features banded": f"{_FEATURES} decoder=banded",
    "features refined_cascade": f"{_FEATURES} decoder=refined_cascade decoder.max_epochs=2",
    "features gru": f"{_FEATURES} decoder=gru decoder.min_epochs=2 decoder.max_epochs=2",
    "eeg_kinematics": f"{_KINEMATICS} features.ica=false",
    "eeg_kinematics published": f"{_KINEMATICS} features.ica=false protocol=published",
    "eeg_kinematics causal": f"{_KINEMATICS} features=causal_low_frequency features.ica=false",
    "grasp_type": _GRASPS,
    "grasp_type published": f"{_GRASPS} protocol=published decoder.solver=ridge",
    "synergy_weights": _SYNERGIES,
    "synergy_weights published": f"{_SYNERGIES} protocol=published",
    "closed_loop": "study=closed_loop simulation.n_trials=16 channels=[C3,FC1,P3,Cz,Fp1,O2] cv.folds=4",
}
_IMAGERY = "study=motor_imagery simulation.n_trials=30 channels=[C3,Cz,C4] cv.folds=3 task.step=2.0"
_ONSETS = "study=onset simulation.n_trials=24 cv.folds=3"
RUNS_OF_RELEASE_2 = {
    **{
        f"motor_imagery {name}": f"{_IMAGERY} decoder={name}"
        for name in ("lda", "logistic", "mkl", "sklearn")
    },
    "motor_imagery convnet": f"{_IMAGERY} decoder=convnet decoder.max_epochs=2",
    "motor_imagery auto": f"{_IMAGERY} decoder=auto decoder.n_networks=0",
    "onset": _ONSETS,
    "onset adapted": f"{_ONSETS} adapt=running",
    "features adapted": f"{_FEATURES} adapt=running analyses.learning_curve=true",
    "features tcn": f"{_FEATURES} decoder=tcn decoder.max_epochs=2 decoder.cascade=true",
    "features auto": f"{_FEATURES} decoder=auto decoder.effort=0.1",
}
COMMON = "chance.surrogates=20 save.figures=false"


def as_released(study):
    """The settings that CHANGELOG.md gives for a study's earlier behaviour."""
    words = ["channels=all", "cv.by=block", "artefacts=keep"]
    if study == "grasp_type":
        words += [
            "features=low_frequency",
            "features.average_reference=true",
            "decoder=mkl",
            "task.window=null",
        ]
    return words + (["features.ica=true"] if study in ("grasp_type", "eeg_kinematics") else [])


def _leaves(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{path}/{key}")
    elif isinstance(value, list):
        numbers = [number for item in value for _, number in _leaves(item, path)]
        if numbers:
            # The weights make the sum depend on the order.
            yield path, sum(number * (1 + index / len(numbers)) for index, number in enumerate(numbers))
    elif isinstance(value, int | float):
        yield path, float(value)


def numbers_of(folder):
    """Every score of a run folder by its path in `metrics.json`, and a digest of its predictions."""
    metrics = json.loads((folder / "metrics.json").read_text())
    numbers = {}
    for key in ("targets", "classification", "detection", "samples_left_out", "trials_dropped"):
        numbers.update(_leaves(metrics.get(key), key))
    predictions = pd.read_csv(folder / "predictions.csv").select_dtypes("number")
    for name in predictions.columns[:12]:
        numbers[f"predictions/{name}"] = float(predictions[name].abs().mean())
    return numbers
