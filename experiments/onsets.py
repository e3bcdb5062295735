"""Onset detection on the real recordings, and its false verdicts on onsets at random times.

python experiments/onsets.py DATA_FOLDER [N_SEEDS]
"""

import sys
import warnings
from pathlib import Path

import mne
import numpy as np

import cortigrasp as cg

EEG = "eeg-emg/dorsiflexions.mat"
RUNS = {
    "eeg-emg, marked onsets": (EEG, {"data.neural": "eegData", "data.event_channels": "emgOnsets"}),
    "eeg-emg, onsets from the EMG": (EEG, {"data.neural": "eegData", "data.targets": "emgData"}),
    "ecog-force, onsets from the force": (
        "ecog-force/features.csv",
        {"features": "as_given", "data.neural": "ECOG*", "data.targets": "MOV_RIGHT_CLEAN", "data.sfreq": 10},
    ),
}
for name, (path, settings) in list(RUNS.items())[:2]:
    RUNS[f"{name}, artefacts=keep"] = path, settings | {"artefacts": "keep"}


def main(folder: Path, n_seeds: int) -> None:
    for name, (path, settings) in RUNS.items():
        found = cg.run("onset", folder / path, settings, progress=False).metrics["detection"]
        print(
            f"{name}: {found['n_hits']} of {found['n_onsets']} ({found['hit_rate']:.0%}), "
            f"{found['false_per_minute']:.2f} false a minute, latency {found['latency']:.2f} s, "
            f"chance {found['chance']['hit_rate_95']:.0%}, p {found['chance']['p']:.3f}"
        )
    raw = cg.read(folder / EEG).raw.pick("eeg").load_data(verbose="error")
    n_decoded = 0
    for seed in range(n_seeds):
        onsets = np.random.default_rng(seed).uniform(5, 16, 50).cumsum()
        raw.set_annotations(mne.Annotations(onsets[onsets < raw.times[-1]], 0, "random"))
        n_decoded += cg.run("onset", raw, progress=False).metrics["detection"]["chance"]["p"] < 0.05
    print(f"Onsets at random times in the same EEG: {n_decoded} of {n_seeds} runs pass chance")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cg.CortigraspWarning)
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 100)
