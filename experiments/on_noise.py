"""What the protocols and the chance levels give on simulated data that hold nothing to decode.

python experiments/on_noise.py [false_positives] [pooled_sessions] [auto] [curve] [movements]
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy import signal

import cortigrasp as cg
from cortigrasp.cli._main import main as command
from cortigrasp.data.dataset import Origin
from cortigrasp.decoders.inputs import Series
from cortigrasp.evaluation.chance import METHODS, score_surrogates
from cortigrasp.evaluation.channel_curve import find_peak, fold_curves
from cortigrasp.evaluation.cross_validation import array_folds, run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe, plan_blocks
from cortigrasp.evaluation.splitters import ContiguousBlocks
from cortigrasp.evaluation.surrogates import TrialRows


def slow_noise(rng, n_trials, n_columns):
    """Trials of 2.4 s at 100 Hz, cut from noise of 0.3-1 Hz."""
    sections = signal.butter(4, (0.3, 1.0), "bandpass", fs=100, output="sos")
    noise = signal.sosfilt(sections, rng.standard_normal((240 * n_trials + 2000, n_columns)), axis=0)[2000:]
    return np.split(noise / noise.std(), n_trials)


def false_positives(n_recordings=20, n_targets=20):
    rng, decoder = np.random.default_rng(0), cg.WienerFilter()
    p = {method: [] for method in METHODS}
    for seed in range(n_recordings):
        plain, series = array_folds(decoder, slow_noise(rng, 40, 16), slow_noise(rng, 40, n_targets), 8)
        folds = plain.with_recipe(standardise=True, refit=True)
        results, trials = run_folds(decoder, folds), TrialRows(np.full(40, 230), series.x.device)
        for method, values in p.items():
            # Each surrogate of neural_phase costs a whole cross-validation. Twenty still allow p < 0.05.
            count = 20 if method == "neural_phase" else 100
            values.extend(score_surrogates(folds, results, method, count, trials=trials, seed=seed).p)
    show_rates(p)


def pooled_sessions(n_data_sets=20, n_targets=10):
    """Five sessions whose features and targets differ only in level, in four folds of blocks."""
    rng, decoder = np.random.default_rng(0), cg.WienerFilter(3)
    origins = [Origin(f"day{number}") for number in range(5)]
    p = {method: [] for method in METHODS if "shuffle" not in method}  # there are no trials
    for seed in range(n_data_sets):
        x, y = (
            [np.vstack(slow_noise(rng, 8, width))[::5] + 2 * rng.standard_normal(width) for _ in origins]
            for width in (8, n_targets)
        )
        series = Series.of(x, y, None)
        plan = plan_blocks(ContiguousBlocks(4), series.usable(3), series.stretch, gap=2, origins=origins)
        folds = FoldedData(series.split(plan.times, 3), Recipe(standardise=True, refit=True), plan)
        results = run_folds(decoder, folds)
        for method, values in p.items():
            values.extend(score_surrogates(folds, results, method, 20, seed=seed).p)
    show_rates(p)


def show_rates(p):
    for method, values in p.items():
        print(f"{method}: {np.mean(np.array(values) < 0.05):.1%} of {len(values)} targets have p < 0.05")


def auto(n_recordings=5, n_targets=20):
    """The blend on slow noise, and on cut trials of noise whose targets repeat one movement."""
    rng, decoder = np.random.default_rng(0), cg.AutoDecoder(effort=0.4)
    p = {"continuous": [], "stereotyped trials": []}
    for seed in range(n_recordings):
        x, y = ([trial[::5] for trial in slow_noise(rng, 40, columns)] for columns in (8, n_targets))
        lengths = rng.integers(40, 49, len(x))
        moving = [noise[:n] + 2 * np.hanning(48)[:n, None] for noise, n in zip(y, lengths, strict=True)]
        cut = [trial[:n] for trial, n in zip(x, lengths, strict=True)]
        designs = {
            "continuous": (np.concatenate(x), np.concatenate(y), None),
            "stereotyped trials": (cut, moving, TrialRows(lengths - 10, torch.device("cpu"))),
        }
        for name, (features, targets, trials) in designs.items():
            folds = array_folds(decoder, features, targets, 4)[0]
            results = run_folds(decoder, folds)
            p[name].extend(score_surrogates(folds, results, "phase", 100, trials=trials, seed=seed).p)
    for name, values in p.items():
        print(f"auto, {name}: {np.mean(np.array(values) < 0.05):.1%} of {len(values)} targets have p < 0.05")


def curve(n_recordings=10):
    rng = np.random.default_rng(0)
    for n_trials in (250, 50):
        peaks = {"strict": [], "published": []}
        for _ in range(n_recordings):
            whole = array_folds(
                cg.WienerFilter(), slow_noise(rng, n_trials, 58), slow_noise(rng, n_trials, 3), 8
            )[0].whole
            for protocol, values in peaks.items():
                published = protocol == "published"
                folds = FoldedData(whole, Recipe(standardise=True, refit=True, published=published))
                values.extend(find_peak(fold_curves(folds, "auto", True), published).r)
        for protocol, values in peaks.items():
            print(f"{n_trials} trials, {protocol}: peak r {np.mean(values):.3f} (SD {np.std(values):.3f})")


def movements():
    for protocol in ("strict", "published"):
        with tempfile.TemporaryDirectory() as out:
            command(
                [
                    "run",
                    "study=synergy_weights",
                    "simulation.coupling=0",
                    f"protocol={protocol}",
                    f"out={out}",
                ]
            )
            joints = json.loads((Path(out) / "metrics.json").read_text())["targets"].values()
        score, baseline = np.mean([(joint["r"], joint["baseline"]["r"]) for joint in joints], axis=0)
        print(f"{protocol}: {score:.3f}, and the mean movement {baseline:.3f}")


if __name__ == "__main__":
    for experiment in (false_positives, pooled_sessions, auto, curve, movements):
        if not sys.argv[1:] or experiment.__name__ in sys.argv:
            experiment()
