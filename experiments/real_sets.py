"""The public recordings of docs/results.md as features and targets: the first 70%, and the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import torch
from scipy.io import loadmat

from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.front_ends import time_domain_front_end
from cortigrasp.features.targets import emg_envelope, over_known, smooth, velocity
from cortigrasp.stages.adaptation import fit_adaptation
from cortigrasp.stages.base import run_stages
from cortigrasp.stages.filters import CHUNK

Pieces = list[np.ndarray]  # unbroken stretches or trials, each (time, columns)
_LEAD_IN = 100


@dataclass(frozen=True)
class Holdout:
    train_x: Pieces
    train_y: Pieces
    test_x: Pieces
    test_y: Pieces
    sfreq: float

    @classmethod
    def of(cls, x: Pieces, y: Pieces, sfreq: float) -> "Holdout":
        """Hold out the last 30% of the trials, or of the one stretch."""
        x, y = [np.asarray(piece, float) for piece in x], [np.asarray(piece, float) for piece in y]
        if len(x) > 1:
            cut = int(0.7 * len(x))
            return cls(x[:cut], y[:cut], x[cut:], y[cut:], sfreq)
        cut = int(0.7 * len(x[0]))
        # The features just before the cut are the first test samples' history, and are not scored.
        test_y = np.r_[np.full((_LEAD_IN, y[0].shape[1]), np.nan), y[0][cut:]]
        return cls([x[0][:cut]], [y[0][:cut]], [x[0][cut - _LEAD_IN :]], [test_y], sfreq)

    def standardised(self) -> "Holdout":
        training = np.concatenate(self.train_x)
        mean, spread = training.mean(0), training.std(0)
        spread[spread == 0] = np.inf
        train_x = [(piece - mean) / spread for piece in self.train_x]
        return replace(self, train_x=train_x, test_x=[(piece - mean) / spread for piece in self.test_x])


def finger_features(folder: Path) -> Holdout:
    data = np.load(folder / "ecog-finger-features/patient1.npz")
    return Holdout.of([data["ecog"]], [data["glove"]], 20)


def force(folder: Path) -> Holdout:
    table = pd.read_csv(folder / "ecog-force/features.csv")
    return Holdout.of([table.filter(regex="^ECOG")], [table[["MOV_RIGHT_CLEAN"]]], 10)


def spikes_reach(folder: Path) -> Holdout:
    data = loadmat(folder / "spikes-reach/m1_stevenson_2011.mat")
    return Holdout.of([data["spikes"].T], [data["handVel"][:2].T], 20)


def wrist(folder: Path) -> Holdout:
    rates, force = _wrist_day(folder, 0)
    return Holdout.of([rates], [force], 20)


def wrist_days(folder: Path) -> Holdout:
    """All of day 0 against all of day 16, each through the stage of `adapt=running`."""
    (first_rates, first_force), (later_rates, later_force) = _wrist_day(folder, 0), _wrist_day(folder, 16)
    days = [torch.from_numpy(first_rates), torch.from_numpy(later_rates)]
    stage = fit_adaptation(days[:1], 20, warm_up=1)
    first, later = (run_stages([stage], day.split(CHUNK)).numpy() for day in days)
    # Day 16 holds its two force columns in the other order.
    return Holdout([first], [first_force], [later], [later_force[:, ::-1].copy()], 20)


def fingers(folder: Path) -> Holdout:
    potentials = loadmat(folder / "ecog-fingers/subject1a.mat")["sub_1_train_MA"]
    return Holdout.of([potentials], [loadmat(folder / "ecog-fingers/subject1c.mat")["sub_1_glove_MA"]], 20)


def eeg_emg(folder: Path) -> Holdout:
    data = loadmat(folder / "eeg-emg/dorsiflexions.mat", simplify_cells=True)
    names = list(data["eegChannels"])
    front_end = time_domain_front_end(
        names, 250, highpass=0.1, lowpass=3, order=2, causal=True, rate=10, differentiate=False
    )
    envelope = emg_envelope(data["emgData"].astype(float), 250)
    return Holdout.of([_features(front_end, data["eegData"])], [envelope[::25, None]], 10)


def eeg_reach(folder: Path) -> Holdout:
    names = [str(channel) for channel in range(26)]
    front_end = time_domain_front_end(names, 100, highpass=None, detrend=False, differentiate=False)
    x, y = [], []
    for path in sorted((folder / "eeg-reach").glob("*.mat")):
        with h5py.File(path) as file:
            for eeg, position in zip(file["OUT/EEG"][:].flat, file["OUT/x_mm"][:].flat, strict=True):
                signal, hand = file[eeg][:], file[position][:].ravel()
                x.append(_features(front_end, signal if signal.shape[1] == len(names) else signal.T))
                y.append(over_known(hand, lambda known: velocity(smooth(known, 100, 1.0), 100))[:, None])
    return Holdout.of(x, y, 100)


def _wrist_day(folder: Path, day: int) -> tuple[np.ndarray, np.ndarray]:
    data = loadmat(folder / f"spikes-wrist-days/Day{day}.mat", simplify_cells=True)["binnedData"]
    return np.ascontiguousarray(data["spikeratedata"], float), data["forcedatabin"].astype(float)


def _features(front_end: FrontEnd, signal: np.ndarray) -> np.ndarray:
    signal = np.ascontiguousarray(signal, float)
    return front_end.transform(lambda start, stop: signal[start:stop], len(signal)).numpy()


# Name -> how to read it, and its score. The glove's baseline drifts, so fingers are scored by r.
SETS: dict[str, tuple[Callable[[Path], Holdout], str]] = {
    "ecog-finger-features": (finger_features, "r"),
    "ecog-force": (force, "FVAF"),
    "spikes-reach": (spikes_reach, "FVAF"),
    "spikes-wrist-days": (wrist, "FVAF"),
    "spikes-wrist-days-later": (wrist_days, "FVAF"),
    "ecog-fingers": (fingers, "r"),
    "eeg-emg": (eeg_emg, "FVAF"),
    "eeg-reach": (eeg_reach, "FVAF"),
}
