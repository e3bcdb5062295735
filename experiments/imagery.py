"""Imagined and executed movements beside pyRiemann, as docs/results.md gives them.

python experiments/imagery.py DATA_FOLDER [--methods lda auto ...] [--seeds 2]
"""

import argparse
import warnings
from pathlib import Path

import mne
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from scipy import io, signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import cortigrasp as cg

QUICK = {"chance.surrogates": 0, "task.step": 4, "save.figures": False}
QUICK |= {f"analyses.{name}": False for name in ("maps", "bands", "eyes")}
OURS = {
    "lda": {},
    "logistic": {"decoder": "logistic"},
    "convnet": {"decoder": "convnet"},
    "auto": {"decoder": "auto"},
}
SEEDED = ("convnet", "auto")


class Days:
    """Sessions 1 to 3 train, and 4 and 5 test."""

    name, subjects, sfreq = "eeg-imagery-days", (1, 4, 6), 250
    bank = tuple((low, low + 4) for low in range(4, 36, 4))
    splits = (([0, 1, 2], [3, 4]),)

    def __init__(self, data, subject):
        self.paths = sorted((data / self.name).glob(f"B{subject:02}*.mat"))

    def ours(self, settings):
        settings = settings | {"data.neural": "data", "data.trial_labels": "label", "data.sfreq": 250}
        return cg.run("motor_imagery", self.paths[:3], settings, test=self.paths[3:], progress=False)

    def trials(self, path, band):
        stored = io.loadmat(path)
        return band_pass(stored["data"].T, band, self.sfreq)[..., 125:], stored["label"].ravel()


class Fists:
    """Each of three runs is tested by a fit on the other two."""

    name, subjects, sfreq = "eeg-movement-classes", (1, 3, 5), 160
    bank = ((8, 30),)  # 30 trials of 64 channels are too few for more
    splits = (([1, 2], [0]), ([0, 2], [1]), ([0, 1], [2]))

    def __init__(self, data, subject):
        self.paths = [data / self.name / f"S{subject:03}R{run:02}.edf" for run in (3, 7, 11)]

    def ours(self, settings):
        settings = settings | {"data.labels": ["T1", "T2"], "cv.by": "file"}
        return cg.run("motor_imagery", self.paths, settings, progress=False)

    def trials(self, path, band):
        raw = mne.io.read_raw_edf(path, verbose=False)
        events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2}, verbose=False)
        filtered = band_pass(1e6 * raw.get_data(), band, self.sfreq)
        return np.stack([filtered[:, cue + 80 : cue + 640] for cue in events[:, 0]]), events[:, 2]


def band_pass(x, band, sfreq):
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), x)


def peer_accuracy(recordings, bands, make_features, lda):
    """Covariances of 0.5 to 4 s after the cue, in zero-phase bands."""
    trials = [[recordings.trials(path, band) for path in recordings.paths] for band in bands]
    covariances = [[Covariances("oas").transform(x) for x, _ in files] for files in trials]
    labels = [own for _, own in trials[0]]
    correct = []
    for train, test in recordings.splits:
        seen, unseen = [], []
        for files in covariances:
            features = make_features().fit(joined(files, train), joined(labels, train))
            seen.append(features.transform(joined(files, train)))
            unseen.append(features.transform(joined(files, test)))
        lda.fit(np.hstack(seen), joined(labels, train))
        correct.extend(lda.predict(np.hstack(unseen)) == joined(labels, test))
    return np.mean(correct)


def joined(files, chosen):
    return np.concatenate([files[index] for index in chosen])


def accuracies(method, recordings, n_seeds):
    """Return the accuracy by the name of its row."""
    if method == "peers":
        plain, shrunk = LinearDiscriminantAnalysis(), LinearDiscriminantAnalysis("lsqr", "auto")
        return {
            "pyRiemann CSP": peer_accuracy(recordings, [(8, 30)], CSP, plain),
            "pyRiemann tangent space": peer_accuracy(recordings, recordings.bank, TangentSpace, shrunk),
        }
    seeds = range(n_seeds if method in SEEDED else 1)
    results = [recordings.ours(QUICK | OURS[method] | {"seed": seed}) for seed in seeds]
    finals = [result.metrics["classification"]["final"] for result in results]
    return {
        method: np.mean([final["accuracy"] for final in finals]),
        f"{method}, adapt=none": np.mean([final["frozen"]["accuracy"] for final in finals]),
    }


def main():
    methods, sets = ["peers", *OURS], {kind.name: kind for kind in (Days, Fists)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--sets", nargs="+", choices=list(sets), default=list(sets))
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for kind in map(sets.get, args.sets):
        for method in args.methods:
            found = [accuracies(method, kind(args.data, subject), args.seeds) for subject in kind.subjects]
            for row in found[0]:
                scores = [own[row] for own in found]
                each = ", ".join(f"{score:.3f}" for score in scores)
                print(f"| {kind.name} | {row} | {np.mean(scores):.3f} | {each} |", flush=True)


if __name__ == "__main__":
    main()
