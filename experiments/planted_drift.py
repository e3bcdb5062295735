"""What `adapt=running` does with drift, rests and artefacts that are planted in real recordings.

python experiments/planted_drift.py DATA_FOLDER [--seeds N] [--grid]

A Wiener filter is fitted on the first 60% of each recording, and the rest is changed and decoded. The stage's
defaults are chosen from `--grid`. Neither day of spikes-wrist-days is used here.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.io import loadmat
from scipy.ndimage import maximum_filter1d

import cortigrasp as cg
from cortigrasp.stages.adaptation import fit_adaptation
from cortigrasp.stages.base import run_stages

GRID = {"memory": (100.0, 1000.0), "most_gain": (2.0, 5.0), "still": (0.0, 0.45)}
REST_SECONDS = 300


def recordings(data):
    """Yield each set's name, features, targets and rate."""
    reach = loadmat(data / "spikes-reach/m1_stevenson_2011.mat")
    yield "spikes-reach", reach["spikes"].T.astype(float), reach["handVel"][:2].T, 20
    force = pd.read_csv(data / "ecog-force/features.csv")
    yield "ecog-force", force.filter(regex="^ECOG").to_numpy(), force[["MOV_RIGHT_CLEAN"]].to_numpy(), 10
    fingers = np.load(data / "ecog-finger-features/patient1.npz")
    yield "ecog-finger-features", fingers["ecog"].astype(float), fingers["glove"].astype(float), 20


def drifted(x, rng, size, gradual=False):
    """Move each level by about `size` SDs, change each gain by half as much, and kill 2% of channels."""
    share = np.linspace(0, 1, len(x))[:, None] if gradual else 1.0
    shift, log_gain = size * share * rng.standard_normal((2, 1, x.shape[1]))
    changed = x.mean(0) + (x - x.mean(0)) * np.exp(log_gain / 2) + shift * x.std(0)
    changed[:, rng.random(x.shape[1]) < 0.02] = 0.0
    return changed


def with_artefacts(x, rng, sfreq):
    """Return the features with three bursts of 2 s, and a mask of the samples that those leave clean."""
    changed, is_hit = x.copy(), np.zeros(len(x), bool)
    for start in rng.integers(0, len(x) // 2, 3):
        burst = slice(start, start + 2 * sfreq)
        changed[burst] += 100 * x.std(0) * rng.standard_normal((2 * sfreq, x.shape[1]))
        is_hit[start : start + 3 * sfreq] = True
    return changed, ~is_hit


def pieced(x, distance, rng, sfreq):
    """Piece five minutes together from the half seconds in which `distance` stays least."""
    span = sfreq // 2
    furthest = maximum_filter1d(distance, 2 * span + 1)[: -span - 1]
    starts = np.argsort(furthest, kind="stable")[: len(x) // 8]
    return np.concatenate([x[start : start + span] for start in rng.choice(starts, 2 * REST_SECONDS)])


def fvaf(predicted, measured):
    return float(np.mean(1 - np.mean((predicted - measured) ** 2, axis=0) / measured.var(0)))


def measure(decoder, adapt, x, y, sfreq, seed):
    """Return the FVAF under each change, and how far the output moves in a rest, in the target's SDs."""
    rng = np.random.default_rng(seed)

    def decode(features):
        return decoder.predict(adapt(features))

    def wander(distance, size):
        half = len(x) // 2
        still = np.r_[x[:half], pieced(x, distance, rng, sfreq)]
        outputs = decode(drifted(still, rng, size) if size else still)[half:, 0]
        return abs(outputs[-60 * sfreq :].mean() - outputs[: 20 * sfreq].mean()) / y[:, 0].std()

    noisy, is_clean = with_artefacts(drifted(x, rng, 0.5), rng, sfreq)
    from_rest = np.abs(y - np.median(y, axis=0)).sum(1)
    return {
        "none": fvaf(decode(x), y),
        "small": fvaf(decode(drifted(x, rng, 0.3)), y),
        "large": fvaf(decode(drifted(x, rng, 1.0)), y),
        "gradual": fvaf(decode(drifted(x, rng, 0.5, gradual=True)), y),
        "artefacts": fvaf(decode(noisy)[is_clean], y[is_clean]),
        "wander: rest": wander(from_rest, 0.0),
        "rest after drift": wander(from_rest, 0.5),
        "one target held": wander(y[:, 0], 0.0),
    }


def adapter(train, sfreq, settings):
    if settings is None:
        return lambda x: x
    stage = fit_adaptation([torch.from_numpy(train)], sfreq, **settings)
    return lambda x: run_stages([stage], [torch.from_numpy(x)]).numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--grid", action="store_true", help="vary each setting of the stage in turn")
    arguments = parser.parse_args()
    variants = {"frozen": None, "running": {}}
    if arguments.grid:
        variants |= {f"{key}={value:g}": {key: value} for key, values in GRID.items() for value in values}

    rows = []
    for name, x, y, sfreq in recordings(arguments.data):
        n_train = int(0.6 * len(x))
        x = x[:, x[:n_train].std(0) > 0]
        x = x / x[:n_train].std(0)
        decoder = cg.WienerFilter(5).fit(x[:n_train], y[:n_train])
        for variant, settings in variants.items():
            adapt = adapter(x[:n_train], sfreq, settings)
            for seed in range(arguments.seeds):
                found = measure(decoder, adapt, x[n_train:], y[n_train:], sfreq, seed)
                rows.append({"set": name, "adapt": variant, **found})
    print(pd.DataFrame(rows).groupby(["set", "adapt"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
