"""Score every continuous decoder, with its default settings, on the public recordings of docs/decoders.md.

python experiments/decoders_on_real_data.py DATA_FOLDER [--out DIR] [--sets ...] [--decoders ...] [--seeds N]

Each score is one `cortigrasp run`. Runs that `--out` already holds are read back, not repeated.
"""

import argparse
from pathlib import Path

import numpy as np

from cortigrasp.runs._run import Runner
from cortigrasp.runs.config._compose import compose_config
from cortigrasp.runs.folder._folder import METRICS, read_metrics

SETS = {
    "ecog-force": [
        "study=features",
        "data.path={data}/ecog-force/features.csv",
        "data.neural=[ECOG*]",
        "data.targets=[MOV_RIGHT_CLEAN]",
        "data.sfreq=10",
        "decoder.n_lags=11",
    ],
    "ecog-fingers": [
        "study=features",
        "data.path={data}/ecog-fingers/subject1a.mat",
        "data.target_path={data}/ecog-fingers/subject1c.mat",
        "data.sfreq=20",
        "cv.folds=5",
        "decoder.n_lags=11",
    ],
    "eeg-reach": [
        "study=eeg_kinematics",
        "data.path={data}/eeg-reach/*.mat",
        "data.neural=OUT.EEG",
        "data.targets=[OUT.x_mm]",
        "data.sfreq=100",
        "features.highpass=null",
        "features.detrend=false",
        "features.ica=false",
        "features.differentiate=false",
        "features.rate=20",
        "cv.refit=false",
        "decoder.n_lags=3",
    ],
    "eeg-emg": [
        "study=features",
        "features=causal_low_frequency",
        "targets=emg",
        "data.path={data}/eeg-emg/dorsiflexions.mat",
        "data.neural=eegData",
        "data.targets=emgData",
        "features.lowpass=3",
        "features.rate=10",
        "selection.keep=1",
        "cv.folds=5",
        "decoder.n_lags=10",
    ],
    "ecog-force-raw": [
        "study=ecog_force",
        "data.path={data}/ecog-force-raw",
        "data.neural=[ECOG*]",
        "data.targets=[MOV_RIGHT]",
        "cv.folds=3",
        "decoder.n_lags=3",
    ],
}
DECODERS = ["wiener", "cascade", "robust", "banded", "kalman", "refined_cascade", "tcn", "gru"]
SEEDED = ("tcn", "gru")
ANALYSES = ("bands", "electrodes", "channel_curve", "maps", "eyes")
SCORES_ONLY = ["chance.surrogates=0", "save.figures=false", *(f"analyses.{name}=false" for name in ANALYSES)]


def score(arguments: argparse.Namespace, name: str, decoder: str, seed: int) -> list[float]:
    """Return r and FVAF: medians over folds, then the mean over targets."""
    out = arguments.out / f"{name}-{decoder}-{seed}"
    if not (out / METRICS).exists():
        words = [word.format(data=arguments.data) for word in SETS[name]]
        chosen = [f"decoder={decoder}", f"seed={seed}", f"device={arguments.device}", f"out={out}"]
        Runner(compose_config([*words, *SCORES_ONLY, *chosen])).into_folder()
    targets = read_metrics(out)["targets"].values()
    return [float(np.mean([target[key] for target in targets])) for key in ("r", "fvaf")]


def cell(scores: list[list[float]]) -> str:
    (r, fvaf), by_seed = np.mean(scores, axis=0), np.array(scores)[:, 1]
    return f"{r:.2f} / {fvaf:.2f}" + f" ({by_seed.min():.2f} to {by_seed.max():.2f})" * (len(scores) > 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds ecog-force, eeg-reach and the others")
    parser.add_argument("--out", type=Path, default=Path("runs/decoders-on-real-data"))
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--decoders", nargs="+", choices=DECODERS, default=DECODERS)
    parser.add_argument("--seeds", type=int, default=5, help="for the networks")
    parser.add_argument("--device", default="auto")
    arguments = parser.parse_args()

    print("r / FVAF (lowest to highest FVAF over seeds)\n")
    print(f"| decoder | {' | '.join(arguments.sets)} |\n{'|---' * (len(arguments.sets) + 1)}|")
    for decoder in arguments.decoders:
        seeds = range(arguments.seeds if decoder in SEEDED else 1)
        cells = [cell([score(arguments, name, decoder, seed) for seed in seeds]) for name in arguments.sets]
        print(f"| `{decoder}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
