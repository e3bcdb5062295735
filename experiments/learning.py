"""Starting from other people or from another day, and learning in use, for docs/learning.md.

python experiments/learning.py DATA_FOLDER [days] [people] [wrist] [wrist_auto] [steady] [wrong] [noise]
[update]
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import mne
import numpy as np
import torch
from across_days import SCORES_ONLY, as_recording, wrist_day
from people import PEOPLE, peer_trials
from planted_drift import recordings
from pyriemann.estimation import Covariances
from pyriemann.geometry.base import invsqrtm
from pyriemann.geometry.tangentspace import tangent_space
from scipy.io import loadmat, savemat
from scipy.signal import lfilter
from sklearn.linear_model import LogisticRegression

import cortigrasp as cg
from cortigrasp.decoders.learner import Learner, Pace
from cortigrasp.runs.folder import headline_p

DAYS = {
    "data.neural": "data",
    "data.trial_labels": "label",
    "data.sfreq": 250,
    "data.subject_pattern": r"B\d\d",
}
QUICK = {"chance.surrogates": 0, "task.tmin": 4, "task.tmax": 4, "save.figures": False}
QUICK |= {f"analyses.{name}": False for name in ("maps", "bands", "eyes")}
LEARNS = {"adapt": "supervised"}
KINDS = ("frozen", "unsupervised", "supervised")


def show(name, entries, measure):
    """Print the means of some entries of the metrics."""
    own = [entry | {"supervised": entry} for entry in entries]
    means = {kind: np.mean([each[kind][measure] for each in own]) for kind in KINDS if kind in own[0]}
    print(name, *(f"{kind} {mean:.3f}" for kind, mean in means.items()), sep=", ", flush=True)


def days(data):
    """Each person's sessions 4 and 5, started from a saved decoder of the two others."""
    files, entries = sorted((data / "eeg-imagery-days").glob("*.mat")), []
    for person in ("B01", "B04", "B06"):
        own = [file for file in files if file.name.startswith(person)]
        with tempfile.TemporaryDirectory() as start:
            cg.run("motor_imagery", sorted(set(files) - set(own)), DAYS | QUICK, out=start, progress=False)
            result = cg.run(
                "motor_imagery", None, DAYS | LEARNS | {"start": start}, test=own[3:], progress=False
            )
        entries.append(result.metrics["classification"]["final"])
        show(person, entries[-1:], "accuracy")
    show("eeg-imagery-days", entries, "accuracy")


def people(data):
    """Each person's third run, started from the eleven others and after learning from the first two."""
    files = sorted((data / "eeg-imagery-people").glob("*.edf"))
    for adapt in ("running", "supervised"):
        table = cg.run("motor_imagery", files, PEOPLE | QUICK | {"adapt": adapt}, progress=False).predictions
        third = table[table["file"].str.contains("R12")]
        print(f"adapt={adapt}: {(third['label'] == third['predicted']).mean():.3f}", flush=True)
    print(f"the script: {script(files):.3f}")


def script(files):
    """8 to 30 Hz over the motor rows, recentred causally. The others count as 60 trials; a refit every 4."""
    (trials,), labels, names = peer_trials(files, [(8, 30)])
    covariances, x, hits = Covariances("oas").transform(trials), [], []
    for name in np.unique(names):
        own = covariances[names == name]
        whiteners = invsqrtm(own.cumsum(0) / np.arange(1, len(own) + 1)[:, None, None])
        x.append(tangent_space(whiteners @ own @ whiteners, np.eye(own.shape[1])))
    x = np.concatenate(x)
    for name in np.unique(names):
        others, own = np.flatnonzero(names != name), np.flatnonzero(names == name)
        for first in range(30, len(own), 4):
            seen, weights = (
                np.r_[others, own[:first]],
                np.r_[np.full(len(others), 60 / len(others)), np.ones(first)],
            )
            model = LogisticRegression().fit(x[seen], labels[seen], weights)
            hits += list(model.predict(x[own[first : first + 4]]) == labels[own[first : first + 4]])
    return np.mean(hits)


def day_0_to_16(data, name, settings):
    (x0, y0), (x16, y16) = wrist_day(data, 0), wrist_day(data, 16)
    first, later = as_recording(x0, y0[:, :2]), as_recording(x16, y16[:, :2])
    result = cg.run("features", first, SCORES_ONLY | LEARNS | settings, test=later, progress=False)
    show(name, result.metrics["targets"].values(), "fvaf")


def wrist(data):
    day_0_to_16(data, "wiener", {})
    day_0_to_16(data, "wiener with history", {"features.history": 1.6, "decoder.n_lags": 1})
    day_0_to_16(data, "cascade", {"decoder": "cascade"})


def wrist_auto(data):
    day_0_to_16(data, "auto", {"decoder": "auto", "cv.folds": 2})


def steady(data):
    """What learning costs where little drifts."""
    x, y = wrist_day(data, 0)
    for name, features, targets, sfreq in [*recordings(data), ("spikes-wrist-days, day 0", x, y[:, :2], 20)]:
        settings = SCORES_ONLY | LEARNS | {"cv.folds": 3, "decoder.n_lags": 5}
        result = cg.run("features", as_recording(features, targets, sfreq), settings, progress=False)
        show(name, result.metrics["targets"].values(), "fvaf")
    files, scores = sorted((data / "eeg-imagery-days").glob("*.mat")), []
    for own in (files[:5], files[5:10], files[10:]):
        result = cg.run("motor_imagery", own[:3], DAYS | QUICK | LEARNS, test=own[3:], progress=False)
        scores.append(result.metrics["classification"]["final"])
    show("eeg-imagery-days, from the person's own sessions 1 to 3", scores, "accuracy")


def wrong(data):
    """Sessions 4 and 5 with a fifth of the labels reversed, scored by the true ones, over three seeds."""
    files, scores = sorted((data / "eeg-imagery-days").glob("*.mat")), {}
    for own in (files[:5], files[5:10], files[10:]):
        for name, training in {"own": own[:3], "others'": sorted(set(files) - set(own))}.items():
            with tempfile.TemporaryDirectory() as folder:
                cg.run("motor_imagery", training, DAYS | QUICK, out=f"{folder}/start", progress=False)
                settings = DAYS | {"start": f"{folder}/start", "chance.surrogates": 0}
                still = cg.run("motor_imagery", None, settings, test=own[3:], progress=False).predictions
                for rng in np.random.default_rng(0).spawn(3):
                    for file in own[3:]:
                        content = loadmat(file)
                        labels = content["label"]
                        is_wrong = rng.random(labels.shape) < 0.2
                        content["label"] = np.where(is_wrong, labels.min() + labels.max() - labels, labels)
                        savemat(f"{folder}/{file.name}", {key: content[key] for key in ("data", "label")})
                    learnt = cg.run(
                        "motor_imagery", None, settings | LEARNS, test=f"{folder}/*.mat", progress=False
                    )
                    named = np.array([still["predicted"], learnt.predictions["predicted"]])
                    scores.setdefault(name, []).append((named == still["label"].to_numpy()).mean(axis=1))
    for name, own in scores.items():
        print(f"from {name} decoder, without and with learning:", np.mean(own, axis=0).round(3), flush=True)


def noise(data):
    """Count the simulated runs with no brain signal that beat chance, though a learner can follow them."""

    def slow(rng, shape, pole):
        return lfilter([(1 - pole**2) ** 0.5], [1, -pole], rng.standard_normal(shape), axis=0)

    def walk(rng):
        return as_recording(
            slow(rng, (3000, 6), 0.995) + rng.standard_normal((3000, 6)) / 5, slow(rng, (3000, 1), 0.9999), 10
        )

    def smooth(rng):
        return as_recording(
            slow(rng, (3000, 6), 0.9), lfilter([0.01], [1, -0.99], slow(rng, (3000, 1), 0.99), axis=0), 10
        )

    def eeg(rng, onsets, labels):
        x = 1e-5 * rng.standard_normal((31000, 3)) * np.exp(slow(rng, (31000, 3), 0.9999) / 2)
        raw = mne.io.RawArray(x.T, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"))
        return raw.set_annotations(mne.Annotations(onsets, 2, labels))

    def runs(rng):
        return eeg(rng, 5 + 5 * np.arange(60), np.array(["a", "b"])[(rng.random(60) < 0.2).cumsum() % 2])

    def bursts(rng):
        times = np.arange(5, 300, 4.0) + rng.uniform(0, 1, 74)
        return eeg(rng, times[np.sin(times / 20 + rng.uniform(0, 7)) > 0], "go")

    table = SCORES_ONLY | {"decoder.n_lags": 2}
    cases = {
        walk: ("features", table),
        smooth: ("features", table),
        runs: ("motor_imagery", QUICK),
        bursts: ("onset", {}),
    }
    for make, (study, settings) in cases.items():
        p = []
        for rng in np.random.default_rng(0).spawn(100):
            own = settings | LEARNS | {"chance.surrogates": 60, "cv.folds": 3}
            metrics = cg.run(study, make(rng), own, test=make(rng), progress=False).metrics
            p.append(headline_p(metrics))
        print(f"{make.__name__}: {np.sum(np.array(p, float) < 0.05)} of {len(p)}", flush=True)


def update(data):
    """One update on one thread, at the start and after three hours' worth."""
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    trials, features = rng.standard_normal((200, 3 * 2080)), rng.standard_normal((3000, 6 * 64))
    classifier = cg.decoders.ShrinkageLDA().fit(trials, np.arange(200) % 2)
    regressor = cg.WienerFilter(11, 1.0).fit(features, features[:, :2])
    cases = {
        "64 channels in 3 bands' covariances": (classifier, Pace.at(None), 1),
        "64 channels in 6 bands at 11 lags": (regressor, Pace.at(20), 200),
    }
    for name, (decoder, pace, n_rows) in cases.items():
        learner, seconds = Learner(decoder, pace), []
        for _ in range(1100):
            rows = torch.randn(n_rows, len(decoder.memory.read_out.centre), dtype=torch.float64)
            start = time.process_time()
            learner.learn(rows, torch.eye(2).double()[rng.integers(2, size=(n_rows, 1))])
            seconds.append(time.process_time() - start)
        print(
            f"{name}: {1e3 * np.median(seconds[20:120]):.0f} ms, then {1e3 * np.median(seconds[-100:]):.0f} "
            "ms"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    parts = {part.__name__: part for part in (days, people, wrist, wrist_auto, steady, wrong, noise, update)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
