"""Simulated EEG with planted rhythms, potentials and artefacts, for tests that know the truth."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy import signal

import cortigrasp as cg

RATE = 100
CAP = "Fp1 Fp2 F7 F8 Fz T7 FC3 FC4 C3 Cz C4 CP3 CP4 T8 Pz O1 O2".split()  # noqa: SIM905
# How much of each source reaches which electrode, for the class on the left.
SPREAD = {
    "eyes": {"F7": 1, "Fp1": 0.5, "T7": 0.3, "FC3": 0.2, "C3": 0.12, "HEOG": 3},
    "muscles": {"T7": 1, "FC3": 0.25, "C3": 0.3, "CP3": 0.25},
    "brow": {
        "Fp1": 1,
        "Fp2": 1,
        "F7": 0.6,
        "F8": 0.6,
        "Fz": 0.7,
        "FC3": 0.4,
        "FC4": 0.4,
        "C3": 0.2,
        "C4": 0.2,
    },
    "cue": {"O1": 1, "Pz": 0.3, "CP3": 0.25, "C3": 0.15},
}
_MIRROR = str.maketrans("137", "248")
QUICK = {"chance.surrogates": 200, "cv.folds": 3, "analyses.maps": False, "analyses.bands": False}


@dataclass
class Person:
    """A cue every 5 to 9 s. `mu` is what an imagined hand leaves of the opposite side's rhythm."""

    labels: tuple = ("left", "right") * 20
    mu: float = 1.0
    names: tuple = tuple(CAP)
    seed: int = 0
    shuffled: bool = True

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.labels = self.rng.permutation(self.labels) if self.shuffled else np.array(self.labels)
        self.starts = 8 * RATE + self.rng.integers(5 * RATE, 9 * RATE, len(self.labels)).cumsum()
        shape = len(self.names), self.starts[-1] + 7 * RATE
        rhythm = 25e-6 * self._noise([9, 12], shape)
        for start, label in zip(self.starts, self.labels, strict=True):
            if label != "rest":
                rhythm[self.names.index("C4" if label == "left" else "C3"), start : start + 4 * RATE] *= (
                    self.mu
                )
        self.x = rhythm + 3e-6 * signal.lfilter([1], [1, -0.9], self.rng.standard_normal(shape))

    def plant(self, source, size=1.0, reverse=False):
        for start, label in zip(self.starts, self.labels, strict=True):
            wave = {
                "eyes": 80e-6 * signal.windows.tukey(3 * RATE, 0.2),
                "muscles": 50e-6 * self._noise([22, 45], 3 * RATE),
                "brow": (label == "left") * 3e-4 * self._noise([5, 25], 3 * RATE)
                if source == "brow"
                else None,
                "cue": 60e-6 * np.hanning(RATE) * (1 + np.sin(2 * np.pi * np.arange(RATE) / 10)),
            }[source]
            is_left = (label == "left") != reverse
            left = SPREAD[source]
            right = {name.translate(_MIRROR): gain for name, gain in left.items() if "EOG" not in name}
            field = left if is_left else right
            if source == "eyes":  # one dipole, which turns either way
                field, wave = left | {name: -gain for name, gain in right.items()}, wave if is_left else -wave
            for name in set(field) & set(self.names):
                self.x[self.names.index(name), start + 10 : start + 10 + len(wave)] += (
                    size * field[name] * wave
                )
        return self

    @property
    def raw(self):
        types = ["eog" if "EOG" in name else "eeg" for name in self.names]
        raw = mne.io.RawArray(self.x.copy(), mne.create_info(list(self.names), RATE, types), verbose="error")
        return raw.set_annotations(mne.Annotations(self.starts / RATE, 4, self.labels))

    def epochs(self, tmin=0.0, seconds=4.0):
        return mne.Epochs(
            self.raw, None, None, tmin, tmin + seconds - 1 / RATE, None, preload=True, verbose="error"
        )

    def _noise(self, band, shape):
        return signal.sosfilt(
            signal.butter(2, band, "band", fs=RATE, output="sos"), self.rng.standard_normal(shape)
        )


def run(study, data, test=None, **settings):
    """Run a study with few analyses. A double underscore in a keyword stands for a dot."""
    given = {key.replace("__", "."): value for key, value in settings.items()}
    quick = (
        QUICK | {"task.step": 2.0} if study == "motor_imagery" else {"cv.folds": 3, "chance.surrogates": 200}
    )
    return cg.run(study, data, quick | given, test=test, progress=False)


def accuracy(result):
    return result.metrics["classification"]["final"]["accuracy"]
