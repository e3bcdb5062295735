"""How often a classifier is called "decoded" on drifting noise, for designs with and without a confound.

python experiments/classes_on_noise.py [--runs 40] [--effect 0] [--designs NAME ...] [--methods NAME ...]

With an --effect above 0 one class weakens a rhythm and shifts a slow potential, which measures power.
"""

import argparse
import warnings
from dataclasses import replace

import mne
import numpy as np
import torch
from hydra.utils import instantiate
from scipy import signal

import cortigrasp as cg
from cortigrasp.io.loading.load import build_dataset
from cortigrasp.runs.compose import compose_config
from cortigrasp.tasks.driver import run_study
from cortigrasp.tasks.job import Job
from cortigrasp.training.trainer import Training

CHANNELS, SFREQ, PERIOD = ["C3", "Cz", "C4"], 100, 2.5
QUICK = ["cv.folds=4", "chance.surrogates=199", "task.tmax=2", "task.step=1"]
IMAGERY = [
    "study=motor_imagery",
    "task.tmin=2",
    *(f"analyses.{name}=false" for name in ("maps", "bands", "eyes")),
]
# With no high-pass, all the drift reaches the classifier.
SLOW = [
    "study=grasp_type",
    "task.tmin=1",
    "features.ica=false",
    "features.highpass=null",
    "features.differentiate=false",
]
METHODS = {name: [*IMAGERY, f"decoder={name}"] for name in ("lda", "logistic", "mkl", "convnet", "auto")}
METHODS["slow mkl"] = SLOW


def shuffled(rng, count, share=0.5):
    return rng.permutation(np.arange(count) < share * count)


def sticky(rng, stay):
    return np.cumsum(rng.random(60) > stay) % 2 == 0


# Each gives the labels of each file.
DESIGNS = {
    "random order": lambda rng: [shuffled(rng, 60)],
    "random order, 3 files": lambda rng: [shuffled(rng, 20) for _ in range(3)],
    "random order, a file held out": lambda rng: [shuffled(rng, 20) for _ in range(3)],
    "two blocks": lambda rng: [np.arange(60) < 30],
    "20 runs of 3": lambda rng: [np.arange(60) // 3 % 2 == 0],
    "random runs": lambda rng: [sticky(rng, 0.7)],
    "gradual change": lambda rng: [rng.random(60) < np.linspace(0.15, 0.85, 60)],
    "files of unequal shares": lambda rng: [shuffled(rng, 20, share) for share in (0.2, 0.5, 0.8)],
    "one class a file": lambda rng: [np.full(4, label) for label in shuffled(rng, 24)],
    "the same blocks in each file, a file held out": lambda rng: [np.arange(8) < 4] * 8,
}


def recording(labels, effect, rng):
    """The level and the rhythm's size both wander, start anew in each file, and creep upwards in it."""
    n_samples = round((len(labels) * PERIOD + 3) * SFREQ)
    time, size = np.arange(n_samples) / SFREQ, (len(CHANNELS), n_samples)
    level, log_gain = rng.standard_normal((2, *size)).cumsum(axis=2) / np.sqrt(100 * SFREQ)
    level += rng.standard_normal((len(CHANNELS), 1)) + [[1], [0], [-1]] * time / time[-1]
    log_gain += rng.standard_normal((len(CHANNELS), 1)) + [[1], [0], [-1]] * time / time[-1]
    onsets = 2 + PERIOD * np.arange(len(labels))
    for onset in onsets[labels]:
        during = (time > onset) & (time <= onset + 2.2)
        level[0, during] += effect
        log_gain[0, during] -= effect
    mu = signal.sosfilt(
        signal.butter(2, (8, 13), "bandpass", fs=SFREQ, output="sos"), rng.standard_normal(size)
    )
    eeg = level + 6 * mu * np.exp(0.3 * log_gain) + rng.standard_normal(size)
    raw = mne.io.RawArray(1e-5 * eeg, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, 2, np.where(labels, "left", "right")))


def one_run(settings, design, effect, seed):
    """Return whether the run was called decoded, and whether its p was below 0.05."""
    rng, device = np.random.default_rng(seed), torch.device("cpu")
    dataset = build_dataset([recording(labels, effect, rng) for labels in DESIGNS[design](rng)])
    decoder = instantiate(settings.decoder, _convert_="all")
    job = Job(replace(settings, seed=seed), dataset, decoder, device, Training())
    verdict = run_study(job).verdict
    return verdict.decoded, verdict.headlines["class"].p < 0.05


def settings_for(method, design):
    return compose_config([*QUICK, *METHODS[method], "cv.by=file" if "held out" in design else "cv.by=block"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--effect", type=float, default=0.0)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", cg.CortigraspWarning)
    for method in args.methods:
        for design in args.designs:
            first = 1000 * list(DESIGNS).index(design)
            settings = settings_for(method, design)
            runs = [one_run(settings, design, args.effect, first + run) for run in range(args.runs)]
            decoded, significant = np.sum(runs, axis=0)
            print(
                f"{method}, {design}: {decoded} of {args.runs} decoded, {significant} with p < 0.05",
                flush=True,
            )


if __name__ == "__main__":
    main()
