"""Day 0 to day 16 of spikes-wrist-days, and what adaptation costs where nothing drifts.

python experiments/across_days.py DATA_FOLDER [reach] [pooling] [cost] [cost_on_eeg] [sessions]

docs/results.md gives the scores. `sessions` compares the CPU time of 3 and of 30 simulated sessions.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from planted_drift import recordings
from scipy.io import loadmat

import cortigrasp as cg

SCORES_ONLY = {
    "decoder": "wiener",
    "data.neural": ["unit*"],
    "data.targets": ["target*"],
    "chance.surrogates": 0,
    "analyses.bands": False,
    "analyses.electrodes": False,
}


def as_recording(x, y, sfreq=20):
    names = [f"unit{k + 1}" for k in range(x.shape[1])] + [f"target{k + 1}" for k in range(y.shape[1])]
    return cg.Recording.from_arrays(np.c_[x, y], sfreq, names)


def wrist_day(data, number):
    """Return the spike rates, and the two forces followed by the 14 EMGs."""
    day = loadmat(data / f"spikes-wrist-days/Day{number}.mat", simplify_cells=True)["binnedData"]
    # Day 16 holds its two force columns in the other order.
    force = day["forcedatabin"][:, ::-1] if number == 16 else day["forcedatabin"]
    return day["spikeratedata"].astype(float), np.c_[force, day["emgdatabin"]]


def fvaf(training, test=None, **settings):
    """Return each target's FVAF, and with adaptation also the frozen decoder's."""
    targets = cg.run("features", training, SCORES_ONLY | settings, test=test, progress=False).metrics[
        "targets"
    ]
    own = np.array([target["fvaf"] for target in targets.values()])
    return own, np.array([target.get("frozen", target)["fvaf"] for target in targets.values()])


def reach(data):
    (x0, y0), (x16, y16) = wrist_day(data, 0), wrist_day(data, 16)
    for name, columns in (("force", slice(2)), ("EMG", slice(2, None))):
        first, later = as_recording(x0, y0[:, columns]), as_recording(x16, y16[:, columns])
        adapted, frozen = fvaf(first, later, adapt="running")
        print(f"{name}: frozen {frozen.mean():.3f}, adapted {adapted.mean():.3f}", flush=True)


def pooling(data):
    """Train on day 0, on the first of day 16, and on both; always test on day 16's last ten minutes."""
    (x0, y0), (x16, y16) = wrist_day(data, 0), wrist_day(data, 16)
    old, test = as_recording(x0, y0[:, :2]), as_recording(x16[6000:], y16[6000:, :2])

    def show(name, training):
        adapted, frozen = fvaf(training, test, adapt="running", **{"cv.folds": 5})
        print(f"{name}: frozen {frozen.mean():.3f}, adapted {adapted.mean():.3f}", flush=True)

    show("day 0 alone", old)
    for seconds in (30, 120, 300):
        new = as_recording(x16[: 20 * seconds], y16[: 20 * seconds, :2])
        show(f"{seconds} s of day 16 alone", new)
        show("    with day 0", [old, new])


def cost(data):
    x, y = wrist_day(data, 0)
    for name, features, targets, sfreq in [*recordings(data), ("spikes-wrist-days, day 0", x, y[:, :2], 20)]:
        recording = as_recording(features, targets, sfreq)
        adapted, frozen = fvaf(recording, adapt="running", **{"cv.folds": 5, "decoder.n_lags": 5})
        print(f"{name}: frozen {frozen.mean():.3f}, adapted {adapted.mean():.3f}", flush=True)


def cost_on_eeg(data):
    settings = {
        "data.path": str(data / "eeg-reach/*.mat"),
        "data.neural": "OUT.EEG",
        "data.targets": ["OUT.x_mm"],
        "data.sfreq": 100,
        "features.highpass": None,
        "features.differentiate": False,
        "features.ica": False,
        "features.rate": 20,
        "decoder.n_lags": 3,
        "cv.folds": 5,
        "adapt": "running",
        "chance.surrogates": 0,
    }
    settings |= {f"analyses.{name}": False for name in ("channel_curve", "maps", "eyes")}
    for by in ("block", "file"):
        result = cg.run("eeg_kinematics", None, settings | {"cv.by": by}, progress=False)
        target = result.metrics["targets"]["OUT.x_mm"]
        print(f"eeg-reach by {by}: frozen {target['frozen']['fvaf']:.3f}, adapted {target['fvaf']:.3f}")


def sessions(data):
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((32, 2))
    features = rng.standard_normal((30, 6000, 32))
    days = [as_recording(x, x @ weights + rng.standard_normal((6000, 2))) for x in features]

    def seconds(count, decoder):
        settings = {
            "cv.by": "session",
            "data.sessions": [f"day{k}" for k in range(count)],
            "decoder": decoder,
        }
        began = time.process_time()
        fvaf(days[:count], **settings, **{"chance.surrogates": 100})
        return time.process_time() - began

    seconds(2, "wiener")  # the first run pays for the imports
    for decoder in ("wiener", "cascade"):
        few, many = seconds(3, decoder), seconds(30, decoder)
        print(
            f"{decoder}: 3 sessions {few:.1f} s, 30 sessions {many:.1f} s, ratio {many / few:.1f}", flush=True
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cg.CortigraspWarning)
    for experiment in (reach, pooling, cost, cost_on_eeg, sessions):
        if not sys.argv[2:] or experiment.__name__ in sys.argv:
            experiment(Path(sys.argv[1]))
