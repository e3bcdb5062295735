"""Count the launches, waits and blocking uploads of the main jobs, on the tests' pretend GPU.

python experiments/count_launches.py
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import torch

import cortigrasp as cg
from cortigrasp.evaluation.analyses import score_subsets
from cortigrasp.evaluation.chance import score_surrogates
from cortigrasp.evaluation.cross_validation import array_folds, run_folds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from pretend_gpu import META, counted, pretending

N_SAMPLES, N_CHANNELS, N_LAGS, N_SURROGATES = 3000, 16, 5, 20
FOLD_COUNTS = (4, 11)


def jobs(x, y, n_folds):
    """Yield each job's name and its work. What the work builds on is made beforehand, and not counted."""
    wiener, cascade = cg.WienerFilter(N_LAGS), cg.WienerCascade(N_LAGS)
    yield "`cross_validate`, `wiener`", partial(cg.cross_validate, wiener, x, y, n_folds)
    yield "`cross_validate`, `cascade`", partial(cg.cross_validate, cascade, x, y, n_folds)
    yield "The channel curve", partial(cg.channel_curve, wiener, x, y, n_folds)
    folds, _ = array_folds(wiener, x, y, n_folds)
    results = run_folds(wiener, folds)
    for method in ("phase", "neural_phase"):
        work = partial(score_surrogates, folds, results, method, N_SURROGATES)
        yield f"{N_SURROGATES} surrogates, `{method}`", work
    electrodes = {str(channel): [channel] for channel in range(N_CHANNELS)}
    yield f"{N_CHANNELS} electrodes alone", partial(score_subsets, wiener, folds, electrodes)


def main():
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    x = torch.randn(N_SAMPLES, N_CHANNELS, dtype=torch.float64)
    y = x[:, :2] + torch.randn(N_SAMPLES, 2, dtype=torch.float64)
    counts = {}
    with pretending() as gpu:
        for n_folds in FOLD_COUNTS:
            for name, work in jobs(x.to(META), y.to(META), n_folds):
                counts.setdefault(name, []).append(counted(gpu, work))
    print(f"Each cell is for {FOLD_COUNTS[0]} folds, then {FOLD_COUNTS[1]}.\n")
    print("| Job | Launches | Waits | Blocking uploads |\n|---|---|---|---|")
    for name, by_folds in counts.items():
        cells = (" and ".join(f"{c[kind]:,}" for c in by_folds) for kind in ("launches", "waits", "uploads"))
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
