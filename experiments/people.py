"""A study of many people, each held out: its cost, its scaling and its smallest cap, for docs/people.md.

python experiments/people.py DATA_FOLDER [cost] [decision] [cap] [scaling]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import mne
import numpy as np
from pyriemann.channelselection import ElectrodeSelection
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline

import cortigrasp as cg
from cortigrasp.simulation.imagery import imagery_eeg
from cortigrasp.tasks import driver

PEOPLE = {"data.labels": ["T1", "T2"], "data.subject_pattern": r"S\d+"}
DECISION = {"chance.surrogates": 0, "task.tmin": 1, "task.tmax": 1}
DECISION |= {f"analyses.{name}": False for name in ("maps", "bands", "eyes")}
MOTOR = [f"{row}{column}" for row in ("FC", "C", "CP") for column in (5, 3, 1, "z", 2, 4, 6)]
AROUND_C3_AND_C4 = ["FC3", "FC4", "C3", "C4", "C1", "C2", "CP3", "CP4"]


def measured(*command):
    """Return a command's seconds of processor time, and its peak memory in GB."""
    child = subprocess.Popen(
        [sys.executable, *map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def study(pattern, *words):
    with tempfile.TemporaryDirectory() as folder:
        words = (
            "study=motor_imagery",
            f"data.path={pattern}",
            r"data.subject_pattern=S\d+",
            "cache.gigabytes=0",
            *words,
        )
        seconds, memory = measured("-m", "cortigrasp", "run", *words, f"out={folder}/run")
        return seconds, memory, cg.open_run(f"{folder}/run").metrics["classification"]["final"]["accuracy"]


def cost(files):
    imports = measured("-c", "import torch, pytorch_lightning, mne.io, matplotlib.pyplot")[0]
    seconds, memory, accuracy = study(files[0].with_name("*.edf"), "data.labels=[T1,T2]")
    print(
        f"{seconds:.1f} s, {seconds / imports:.1f} times the imports; {memory:.2f} GB; accuracy "
        f"{accuracy:.3f}"
    )


def peer_trials(files, bands):
    """Return each band's trials, the labels and the people, as a script with MNE would."""
    trials, labels, people = [[] for _ in bands], [], []
    for file in files:
        raw = mne.io.read_raw_edf(file)
        mne.datasets.eegbci.standardize(raw)
        raw.pick(MOTOR).load_data()
        events = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})[0]
        for own, band in zip(trials, bands, strict=True):
            epochs = mne.Epochs(
                raw.copy().filter(*band, method="iir"), events, None, 0.5, 4, None, preload=True
            )
            own.append(epochs.get_data())
        labels += list(epochs.events[:, 2])
        people += [file.name[:4]] * len(epochs)
    return [np.concatenate(own) for own in trials], np.array(labels), np.array(people)


def decision(files):
    """From filtered signals to held-out classes. The peer has the same bands, and a tangent space a fold."""
    trials, labels, people = peer_trials(files, [(8, 30), (8, 14), (14, 30)])
    start = time.process_time()
    covariances, hits = [Covariances("oas").transform(own) for own in trials], []
    for train, test in LeaveOneGroupOut().split(labels, groups=people):
        x = np.hstack([TangentSpace().fit(own[train]).transform(own) for own in covariances])
        model = LinearDiscriminantAnalysis("lsqr", "auto").fit(x[train], labels[train])
        hits += list(model.predict(x[test]) == labels[test])
    theirs, ours, hold_out = time.process_time() - start, [], driver.hold_out

    def timed(*arguments):
        start, found = time.process_time(), hold_out(*arguments)
        ours.append(time.process_time() - start)
        return found

    with mock.patch.object(driver, "hold_out", timed):  # its first call is the decision
        result = cg.run("motor_imagery", files, PEOPLE | DECISION, progress=False)
    print(f"ours {ours[0]:.1f} s, {accuracy_of(result):.3f}; pyRiemann {theirs:.1f} s, {np.mean(hits):.3f}")


def accuracy_of(result):
    return result.metrics["classification"]["final"]["accuracy"]


def cap(files):
    for channels in (8, AROUND_C3_AND_C4):
        settings = PEOPLE | DECISION | {"channels": channels, "chance.surrogates": 200}
        result = cg.run("motor_imagery", files, settings, progress=False)
        best = result.metrics.get("electrodes", {}).get("ranking", [])[:8]
        print(
            f"channels={channels}: {accuracy_of(result):.3f}, {result.metrics['outcome']}", *best, flush=True
        )
    (trials,), labels, people = peer_trials(files, [(8, 30)])
    peer = make_pipeline(ElectrodeSelection(8), TangentSpace(), LinearDiscriminantAnalysis("lsqr", "auto"))
    scores = cross_val_score(
        peer, Covariances("oas").transform(trials), labels, groups=people, cv=LeaveOneGroupOut()
    )
    print(f"pyRiemann's selection: {scores.mean():.3f}")


def scaling(files):
    """Each simulated person has 45 trials of 64 channels."""
    with tempfile.TemporaryDirectory() as folder:
        for first, count in ((0, 10), (10, 100)):
            for seed in range(first, count):
                imagery_eeg(seed, n_trials=45, sfreq=160).raw.save(Path(folder, f"S{seed}_raw.fif"))
            seconds, memory, _ = study(Path(folder, "*.fif"))
            print(f"{count} simulated people: {seconds:.0f} s, {memory:.2f} GB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    parts = {part.__name__: part for part in (cost, decision, cap, scaling)}
    for name in sys.argv[2:] or parts:
        parts[name](sorted(Path(sys.argv[1], "eeg-imagery-people").glob("*.edf")))
