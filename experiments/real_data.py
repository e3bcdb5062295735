"""The studies on raw public recordings, by the commands that a user would type, for docs/results.md.

python experiments/real_data.py DATA_FOLDER [PATTERN]
"""

import contextlib
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from cortigrasp.cli._main import main as command
from cortigrasp.runs.folder import headline_references, headline_scores

REACH_CAP = "FP1,FP2,F7,F3,FZ,F4,F8,FC3,FCZ,FC4,T7,C3,CZ,C4,T8,CP3,CPZ,CP4,P7,P3,PZ,P4,P8,O1,OZ,O2"
REACH = (
    "study=eeg_kinematics data.path={}/eeg-reach/*.mat data.neural=OUT.EEG data.targets=[OUT.x_mm] "
    "data.sfreq=100"
)
EMG = (
    "study=eeg_kinematics data.path={}/eeg-emg/dorsiflexions.mat data.neural=eegData data.targets=[emgData] "
    "features=causal_low_frequency features.lowpass=3 features.rate=10 targets=emg trials=none"
)
PHASES = [
    f"study=grasp_type data.path={{0}}/eeg-grasp-phases/sub-0{person}_train.npz data.neural=eeg "
    f"test.path={{0}}/eeg-grasp-phases/sub-0{person}_test.npz data.trial_labels=label "
    "data.axes=[trials,channels,time]"
    for person in (1, 5, 9)
]
FIST_RUNS = ",".join(f"{{0}}/eeg-movement-classes/S001R{run:02}.edf" for run in (3, 7, 11))
FISTS = f"study=grasp_type data.path=[{FIST_RUNS}] data.labels=[T1,T2]"
# Each row is the mean over its commands.
ROWS = {
    "ecog-force-raw": ["study=ecog_force data.path={}/ecog-force-raw data.targets=[MOV_RIGHT] cv.folds=4"],
    "eeg-reach, unnamed": [REACH],
    "eeg-reach, named": [f"{REACH} data.channel_names=[{REACH_CAP}]"],
    "eeg-reach, named, channels=all": [f"{REACH} data.channel_names=[{REACH_CAP}] channels=all"],
    "eeg-emg": [EMG],
    "eeg-emg, channels=all": [f"{EMG} channels=all"],
    "fists": [FISTS],
    "fists, channels=all": [f"{FISTS} channels=all"],
    "eeg-grasp-phases": PHASES,
    "eeg-grasp-phases, auto": [f"{words} decoder=auto seed={seed}" for seed in range(2) for words in PHASES],
}


def run(words, data):
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        if command(
            ["run", *(word.format(data) for word in words.split()), "save.figures=false", f"out={out}"]
        ):
            sys.exit(f"This failed: {words}")
        return json.loads(Path(out, "metrics.json").read_text())


def numbers(metrics):
    scores = headline_scores(metrics)
    chance, baseline = headline_references(metrics, next(iter(scores)))
    return scores | {
        "chance": chance,
        "baseline": baseline,
        **metrics["controls"],
        "cleaned": metrics["cleaned"],
    }


if __name__ == "__main__":
    for name in (name for name in ROWS if re.search("".join(sys.argv[2:]), name)):
        runs = [run(words, sys.argv[1]) for words in ROWS[name]]
        found = [numbers(metrics) for metrics in runs]
        means = {key: np.mean([own[key] for own in found]) for key in found[0] if found[0][key] is not None}
        each = [
            f"{next(iter(own.values())):.3f} {metrics['outcome']}"
            for own, metrics in zip(found, runs, strict=True)
        ]
        print(f"{name}:", ", ".join(f"{key} {value:.3f}" for key, value in means.items()), each, flush=True)
