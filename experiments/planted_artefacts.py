"""Simulated glances, jaw tension and cue responses in real EEG, as docs/artefacts.md gives them.

python experiments/planted_artefacts.py DATA_FOLDER [--methods lda ...] [--seeds 1] [--cap 64]

The artefacts go through MNE's four-shell sphere, which is not the head model that the cleaning uses.
"""

import argparse
import functools
import itertools
import warnings
from pathlib import Path

import mne
import numpy as np
from joblib import Parallel, delayed
from scipy import signal

import cortigrasp as cg

SFREQ = 160
MICROVOLTS = {"eyes": (20, 60, 200), "muscles": (5, 15, 50), "cue": (3, 10, 30)}  # at the strongest electrode
METHODS = {
    "lda": ("motor_imagery", {"task.step": 4}),
    "auto": ("motor_imagery", {"task.step": 4, "decoder": "auto"}),
    "grasp_type": ("grasp_type", {"task.step": 0.5}),
}
QUICK = {"data.labels": ["T1", "T2"], "save.figures": False, "cache.gigabytes": 0}
QUICK |= {f"analyses.{name}": False for name in ("maps", "bands", "eyes")}
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
CAPS = {64: None, 30: f"{TEN_TWENTY} FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 Oz TP7 TP8", 19: TEN_TWENTY}


@functools.lru_cache(1)
def recordings(data, person, cap):
    raws = []
    for path in sorted(data.glob(f"eeg-imagery-people/{person}*.edf")):
        raw = mne.io.read_raw_edf(path, preload=True)
        mne.datasets.eegbci.standardize(raw)
        raw.set_annotations(raw.annotations[raw.annotations.description != "T0"])
        raws.append(raw.pick(CAPS[cap] and CAPS[cap].split()))
    return raws


@functools.cache
def fields(names):
    """Return each source's pattern on the scalp for either class, with a peak of one."""
    info = mne.create_info(list(names), SFREQ, "eeg").set_montage("standard_1005")
    sphere = mne.make_sphere_model("auto", "auto", info)
    centre, radius = sphere["r0"], sphere["layers"][0]["rad"]

    def field(towards, depth, moment):
        place = centre + (towards - centre) / np.linalg.norm(towards - centre) * radius * depth
        source = mne.setup_volume_source_space(pos={"rr": place[None], "nn": np.array([moment], float)})
        return mne.make_forward_solution(info, None, source, sphere, meg=False)["sol"]["data"] @ moment

    def under(name):
        return info["chs"][names.index(name)]["loc"][:3]

    gaze = sum(field(np.array([x, 0.085, 0]), 0.95, [1, 0, 0]) for x in (-0.032, 0.032))
    jaw = [
        field(under(name) + np.array([0, 0.01, -0.01]), 0.97, [x, 0, 1])
        for name, x in (("T7", -1), ("T8", 1))
    ]
    sight = [field(under(name), 0.8, [x, -0.85, 0.2]) for name, x in (("O1", -0.5), ("O2", 0.5))]
    found = {"eyes": [gaze, -gaze], "muscles": jaw, "cue": sight}
    return {source: [own / np.abs(own).max() for own in sides] for source, sides in found.items()}


def waveform(source, rng):
    if source == "eyes":
        return np.r_[np.zeros(SFREQ // 5), signal.windows.tukey(3 * SFREQ, 0.1)]
    if source == "muscles":
        return signal.sosfilt(
            signal.butter(2, 20, "high", fs=SFREQ, output="sos"), rng.standard_normal(4 * SFREQ)
        )
    time = np.arange(round(0.6 * SFREQ)) / SFREQ  # a slow wave, and a burst of alpha
    return np.r_[np.zeros(SFREQ // 10), np.hanning(len(time)) * (1 + np.sin(2 * np.pi * 10 * time)) / 2]


def planted(raw, source, microvolts, rng, *, shuffle=False, reverse=False):
    raw = raw.copy()
    notes, samples = raw.annotations, raw.get_data()
    labels = rng.permutation(notes.description) if shuffle else notes.description
    for onset, label in zip(notes.onset, labels, strict=True):
        pattern = fields(tuple(raw.ch_names))[source][int((label == "T1") != reverse)]
        rest = samples[:, round(onset * SFREQ) :]
        wave = waveform(source, rng)[: rest.shape[1]]
        rest[:, : len(wave)] += 1e-6 * microvolts * np.outer(pattern, wave)
    return mne.io.RawArray(samples, raw.info).set_annotations(
        mne.Annotations(notes.onset, notes.duration, labels)
    )


def score(method, raws, test=None, **settings):
    study, own = METHODS[method]
    return cg.run(study, raws, QUICK | own | settings, test=test, progress=False).metrics


def one_person(args, method, person, seed):
    """Return rows of source, strength, and what was found. Each seed tests another run."""
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    raws, rng = recordings(args.data, person, args.cap), np.random.default_rng([int(person[1:]), seed])
    test = raws[-1 - seed % 3]
    train = [raw for raw in raws if raw is not test]

    def accuracy(train, test):
        found = score(method, train, test, seed=seed, **{"chance.surrogates": 0})
        return found["classification"]["final"]["accuracy"]

    rows, clean = [], accuracy(train, test)
    for source, strengths in MICROVOLTS.items():
        for strength in (strengths[level] for level in args.levels):
            plant = functools.partial(planted, source=source, microvolts=strength, rng=rng)
            shuffled = score(method, [plant(raw, shuffle=True) for raw in raws], seed=seed)
            fooled = accuracy([plant(raw) for raw in train], plant(test, reverse=True))
            rows.append((source, strength, shuffled["decoded"], shuffled["outcome"] == source, clean, fooled))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--levels", type=int, nargs="+", choices=range(3), default=range(3))
    parser.add_argument("--cap", type=int, choices=list(CAPS), default=64)
    parser.add_argument("--people", type=int, default=12)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    people = sorted({path.name[:4] for path in args.data.glob("eeg-imagery-people/*.edf")})[: args.people]
    print("| Method | Source | µV | Shuffled: decoded | Source named | Clean | Reversed |")
    for method in args.methods:
        jobs = (
            delayed(one_person)(args, method, *own) for own in itertools.product(people, range(args.seeds))
        )
        for cell in zip(*Parallel(args.jobs)(jobs), strict=True):
            decoded, named, clean, fooled = np.array([row[2:] for row in cell], float).T
            print(
                f"| {method} | {cell[0][0]} | {cell[0][1]} | {decoded.sum():.0f} of {len(cell)} | "
                f"{named.sum():.0f} | {clean.mean():.3f} | {fooled.mean():.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
