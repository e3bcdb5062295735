"""How often a search on simulated noise ends in "decoded", as docs/results.md gives it.

python experiments/searches_on_noise.py [--searches 120] [--kinds slow classes]

Beside it stands how often the winning trial's own cross-validation would have passed.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import signal

import cortigrasp as cg
from cortigrasp.runs import finished as _finished
from cortigrasp.runs.compose import compose_config
from cortigrasp.runs.run import Runner
from cortigrasp.runs.sweep.search import Search, words_of

COMMON = ["cv.folds=4", "chance.surrogates=199", "save.figures=false", "cache.gigabytes=0"]
COMMON += [f"analyses.{name}=false" for name in ("bands", "maps", "eyes")]


def slow(rng: np.random.Generator, file: Path) -> tuple[list[str], list[str]]:
    """Four minutes of eight features and a target, all unrelated and below 0.5 Hz."""
    values = signal.sosfilt(
        signal.butter(2, 0.5, fs=10, output="sos"), rng.standard_normal((2500, 9)), axis=0
    )
    cg.Recording.from_arrays(values[100:], 10, [*"abcdefgh", "y"]).raw.save(file, verbose="error")
    fixed = ["study=features", "decoder=wiener", "data.targets=[y]", "analyses.electrodes=false"]
    return fixed, ["channels=a,b,c,d,e,f,g,h", "decoder.n_lags=range(1,12)"]


def classes(rng: np.random.Generator, file: Path) -> tuple[list[str], list[str]]:
    """Eighty cues of two classes in random order, on four channels of white noise."""
    names = ["C3", "Cz", "C4", "Pz"]
    raw = cg.Recording.from_arrays(1e-5 * rng.standard_normal((48_600, 4)), 100, names, types="eeg").raw
    raw.annotations.append(3 + 6.0 * np.arange(80), 4.0, rng.permutation(["left", "right"] * 40))
    raw.save(file, verbose="error")
    fixed = ["study=motor_imagery", "data.labels=[left,right]", "adapt=none", "task.step=5.0"]
    return fixed, ["channels=C3,Cz,C4,Pz,all", "decoder.shrinkage=interval(0.01,0.99)"]


def one_search(kind: str, seed: int, n_trials: int) -> tuple[bool, bool]:
    """Return whether `best` is decoded, and whether the winner is on the data that chose it."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "noise_raw.fif")
        fixed, searched = {"slow": slow, "classes": classes}[kind](np.random.default_rng(seed), file)
        fixed += [*COMMON, f"data.path={file}", f"seed={seed}"]
        found = Search([*fixed, *searched, f"search.trials={n_trials}", f"out={folder}/search"]).run(
            print_nothing
        )
        assert found.best and found.winner
        winner = [*fixed, *words_of(found.points[found.trials.index(found.winner)]), "search.part=ranking"]
        again = Runner(compose_config(winner)).in_memory()
        return cg.open_run(found.best.folder).metrics["decoded"], again.metrics["decoded"]


def print_nothing(*_: object) -> None:
    pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--searches", type=int, default=120)
    parser.add_argument("--trials", type=int, default=12)
    parser.add_argument("--kinds", nargs="+", choices=["slow", "classes"], default=["slow", "classes"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    _finished.export = print_nothing  # TorchScript would take most of the time
    for kind in arguments.kinds:
        counts = np.sum(
            [one_search(kind, seed, arguments.trials) for seed in range(arguments.searches)], axis=0
        )
        print(
            f"| {kind} | {counts[0]} of {arguments.searches} | {counts[1]} of {arguments.searches} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
