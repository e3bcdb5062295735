"""Make the table of real scores for continuous targets in docs/results.md.

python experiments/decoders_on_real_data.py DATA_FOLDER [--out DIR] [--sets ...] [--decoders ...] [--inner]

Each decoder has its default settings, is fitted on the first 70% of a set, and is scored on the rest. With
--inner the first 70% are split in the same way, and the rest is not used: choose defaults there. Scores that
--out already holds are read back, so give a new folder after changing a decoder.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from real_sets import SETS, Holdout, Pieces

import cortigrasp as cg

SINGLES = {
    "wiener": cg.WienerFilter,
    "cascade": cg.WienerCascade,
    "kalman": cg.KalmanFilter,
    "tcn": cg.TCNDecoder,
    "gru": cg.GRUDecoder,
}
DECODERS = [*SINGLES, "lightgbm", "auto"]
SEEDED = ("tcn", "gru", "auto")
WARM_UP = 10  # first samples of each test piece, which lack the cascade's lags and are not scored
N_SHIFTS = 200


def predict(name: str, data: Holdout, seed: int) -> Pieces:
    if name == "lightgbm":
        return boosted_trees(data)
    decoder = cg.AutoDecoder(sfreq=data.sfreq) if name == "auto" else SINGLES[name]()
    if name in SEEDED:
        decoder.set_params(seed=seed)
    return decoder.fit(data.train_x, data.train_y).predict(data.test_x)


def boosted_trees(data: Holdout) -> Pieces:
    """The peer: 200 trees a target, on exponential averages over 1 to 32 samples."""
    from lightgbm import LGBMRegressor

    def averages(x: np.ndarray) -> np.ndarray:
        return np.hstack([pd.DataFrame(x).ewm(span=span).mean() for span in (1, 2, 4, 8, 16, 32)])

    train_x, train_y = np.concatenate([averages(x) for x in data.train_x]), np.concatenate(data.train_y)
    known = np.isfinite(train_y).all(1)
    settings = {"n_estimators": 200, "learning_rate": 0.05, "colsample_bytree": 0.3, "max_bin": 63}
    models = [
        LGBMRegressor(**settings, n_jobs=1, verbose=-1).fit(train_x[known], y) for y in train_y[known].T
    ]
    return [np.column_stack([model.predict(averages(x)) for model in models]) for x in data.test_x]


def scores(predicted: np.ndarray, measured: np.ndarray) -> dict[str, float]:
    """Return the means over targets."""
    covariance = ((predicted - predicted.mean(0)) * (measured - measured.mean(0))).mean(0)
    r = covariance / (predicted.std(0) * measured.std(0))
    fvaf = 1 - ((predicted - measured) ** 2).mean(0) / measured.var(0)
    return {"r": float(r.mean()), "FVAF": float(fvaf.mean())}


def measure(name: str, data: Holdout, seed: int) -> dict[str, float]:
    started = time.process_time()
    predicted = np.concatenate([piece[WARM_UP:] for piece in predict(name, data, seed)])
    seconds = time.process_time() - started
    measured = np.concatenate([piece[WARM_UP:] for piece in data.test_y])
    known = np.isfinite(measured).all(1)
    predicted, measured = predicted[known], measured[known]
    shifts = np.linspace(0.05, 0.95, N_SHIFTS) * len(measured)
    shifted = [scores(predicted, np.roll(measured, int(shift), 0))["r"] for shift in shifts]
    return {**scores(predicted, measured), "chance": float(np.quantile(shifted, 0.95)), "seconds": seconds}


def results_of(arguments: argparse.Namespace, set_name: str) -> dict[str, pd.DataFrame]:
    """Return each decoder's numbers, one row a seed."""
    data = SETS[set_name][0](arguments.data)
    if arguments.inner:
        data = Holdout.of(data.train_x, data.train_y, data.sfreq)
    data = data.standardised()
    folder = arguments.out / ("inner" if arguments.inner else "test")
    folder.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in arguments.decoders:
        rows = []
        for seed in range(arguments.seeds if name in SEEDED else 1):
            file = folder / f"{set_name}-{name}-{seed}.json"
            if not file.exists():
                file.write_text(json.dumps(measure(name, data, seed)))
            rows.append(json.loads(file.read_text()))
        results[name] = pd.DataFrame(rows)
    return results


def table_row(set_name: str, results: dict[str, pd.DataFrame]) -> str:
    score = SETS[set_name][1]
    means = pd.Series({name: seeds[score].mean() for name, seeds in results.items()}).reindex(DECODERS)
    cells = [set_name, score]
    cells += [f"{means[name]:.3f}" if name in results else "not run" for name in ("cascade", "lightgbm")]
    singles = means[list(SINGLES)].dropna()
    cells.append(f"{singles.max():.3f} `{singles.idxmax()}`" if len(singles) else "")
    if "auto" in results:
        auto = results["auto"]
        cells.append(f"{means['auto']:.3f} ({auto[score].min():.3f} to {auto[score].max():.3f})")
        cells.append(f"{auto['r'].mean():.2f} / {auto['chance'].mean():.2f} / {auto['FVAF'].mean():.2f}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds ecog-force, eeg-reach and the others")
    parser.add_argument("--out", type=Path, default=Path("runs/decoders-on-real-data"))
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--decoders", nargs="+", choices=DECODERS, default=DECODERS)
    parser.add_argument("--seeds", type=int, default=3, help="for auto and the networks")
    parser.add_argument("--inner", action="store_true", help="use the training part alone")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cg.CortigraspWarning)

    print("| Set | Score | `cascade` | LightGBM | Best single | `auto` | Its r / chance r / FVAF |")
    print("|---" * 7 + "|")
    times = {}
    for set_name in arguments.sets:
        results = results_of(arguments, set_name)
        print(table_row(set_name, results), flush=True)
        times[set_name] = {name: seeds["seconds"].mean() for name, seeds in results.items()}
    print(f"\nCPU seconds to fit and predict\n{pd.DataFrame(times).T.round(1)}")


if __name__ == "__main__":
    main()
