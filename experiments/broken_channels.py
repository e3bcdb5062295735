"""Simulated failures of electrodes in the live loop, and its stops on sound recordings, for docs/safety.md.

python experiments/broken_channels.py DATA_FOLDER [failures] [sound]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import torch

import cortigrasp as cg
from cortigrasp.chain.streaming import open_decoder
from cortigrasp.realtime.control import ControlSettings, explicit_map
from cortigrasp.realtime.decoding import Decoding
from cortigrasp.realtime.drivers import SimulatedHand
from cortigrasp.realtime.guard import Limits
from cortigrasp.realtime.intent import ChoiceSettings, class_actions, class_names
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.stream import Packet, StreamDescription, StreamEnded
from cortigrasp.realtime.success import read_log
from cortigrasp.simulation.imagery import MOTOR_CAP, imagery_eeg

QUICK = {"chance.surrogates": 0, "cv.folds": 3}
CLASSES = QUICK | {"task.step": 4, "analyses.maps": False, "analyses.bands": False, "analyses.eyes": False}
SLOW = {"features": "causal_low_frequency", "features.lowpass": 3, "features.rate": 10, "trials": "none"}
# Each takes the samples from the failure on, the channel, their times and a generator to that channel's
# values.
FAILURES = {
    "Flat": lambda x, k, t, rng: 0.0,
    "Frozen": lambda x, k, t, rng: x[0, k],
    "Railed": lambda x, k, t, rng: 0.1875,
    "A tenth": lambda x, k, t, rng: x[0, k] + (x[:, k] - x[0, k]) / 10,
    "Twentyfold": lambda x, k, t, rng: x[0, k] + (x[:, k] - x[0, k]) * 20,
    "Mains of 300 µV": lambda x, k, t, rng: x[:, k] + 300e-6 * np.cos(2 * np.pi * 50 * t + 0.5),
    "Bridged": lambda x, k, t, rng: x[:, k - 1] + 0.2e-6 * rng.standard_normal(len(x)),
    "Unplugged cap": lambda x, k, t, rng: x.mean(0) + x.std(0) * rng.standard_normal(x.shape),
}


class Played:
    """A recording as the loop's source, with a clock that follows its samples."""

    def __init__(self, samples, names, sfreq):
        self.description = StreamDescription(
            "amp", names, sfreq, np.ones(len(names)), np.ones(len(names), bool)
        )
        self.samples, self.sent, self.sfreq = samples, 0, sfreq

    def now(self):
        return self.sent / self.sfreq

    def pull(self):
        if self.sent == len(self.samples):
            raise StreamEnded(lost=False)
        start, self.sent = self.sent, min(self.sent + round(0.02 * self.sfreq), len(self.samples))
        return Packet(self.samples[start : self.sent], np.arange(start, self.sent) / self.sfreq, [])


def exported(study, data, settings):
    with tempfile.TemporaryDirectory() as folder:
        return open_decoder(cg.run(study, data, settings, progress=False).export(f"{folder}/decoder.ts"))


def play(decoder, samples):
    """Return the samples at which grasps began, and at which the hand was stopped."""
    names, settings, switch = decoder.target_names, ControlSettings("testing"), "decoder:file"
    if decoder.kind == "continuous":
        settings, switch = (
            ControlSettings("continuous", explicit_map([f"{names[0]}:index:0:1"], names)),
            "key",
        )
    if decoder.kind == "classifier":
        classes = class_names(names)
        choice = ChoiceSettings(classes, class_actions([], classes), decoder.output_sfreq, always_on=True)
        settings, switch = ControlSettings("testing", choice=choice), "key"
    with tempfile.TemporaryDirectory() as folder:
        source = Played(samples, decoder.channel_names, decoder.sfreq)
        loop = Loop(
            source, Path(folder, "run"), settings, decoders=[decoder], make_hand=SimulatedHand, switch=switch
        )
        loop.run()
        log = read_log(loop.path)
    grasps = [entry["at"] for entry in log if entry["type"] == "decision" and entry["outcome"] == "acted"]
    return np.array(grasps), np.array([entry["sample"] for entry in log if entry["type"] == "fault"])


def fail_each_channel(decoder, later, failure, rng):
    """Yield the seconds until the stop, and the grasps that began which the sound signal does not give."""
    rate = decoder.sfreq
    before, after = round((decoder.settle_seconds + 2) * rate), round(2 * rate)
    for channel in range(later.shape[1]):
        start = rng.integers(before, len(later) - after)
        sound = later[start - before : start + after]
        broken = sound.copy()
        columns = slice(None) if failure == "Unplugged cap" else channel
        broken[before:, columns] = FAILURES[failure](sound[before:], channel, np.arange(after) / rate, rng)
        grasps, stops = play(decoder, broken)
        grasps, stops = grasps[grasps >= before], stops[stops >= before - 0.02 * rate]
        if len(grasps):
            grasps = [at for at in grasps if not np.any(np.abs(play(decoder, sound)[0] - at) < 0.25 * rate)]
        # A fault is logged with the samples before the tick that found it.
        yield (stops[0] - before) / rate + 0.02 if len(stops) else np.inf, len(grasps)


def failures(data):
    days = [
        imagery_eeg(classes=["cylindrical", "lateral", "rest"], channel_names=MOTOR_CAP, seed=seed)
        for seed in (0, 1)
    ]
    classifier = exported("motor_imagery", days[0], CLASSES | {"task.decision": [0.5, 2.5]})
    leg = cg.read(data / "eeg-emg/dorsiflexions.mat").raw.load_data()
    leg.apply_function(lambda x: 1e-6 * x, picks="all").set_annotations(None)
    first, later = leg.copy().crop(0, 300), leg.get_data("eeg", tmin=300).T
    target = QUICK | {"data.targets": ["emgData"]}
    cases = {
        "classifier": (classifier, days[1].get(classifier.channel_names)),
        "detector": (exported("onset", first, target), later),
        "continuous": (exported("eeg_kinematics", first, target | SLOW | {"targets": "emg"}), later),
    }
    print("| Failure | Stopped | Slowest stop, ms:", " / ".join(cases), "| Grasps that it started |")
    rng = np.random.default_rng(0)
    for failure in FAILURES:
        found = [np.array(list(fail_each_channel(*case, failure, rng))) for case in cases.values()]
        seconds, grasps = np.concatenate(found).T
        slowest = " / ".join(f"{1e3 * own[:, 0].max():.0f}" for own in found)
        print(
            f"| {failure} | {np.isfinite(seconds).sum()} of {len(seconds)} | {slowest} | {grasps.sum():.0f} "
            "|",
            flush=True,
        )


@torch.inference_mode()
def time_stopped(decoder, raw):
    """Return the seconds that the guard took, with the settling after it, and all seconds."""
    stream = Played(None, decoder.channel_names, decoder.sfreq).description
    decoding, samples = Decoding(decoder, stream, Limits()), raw.get_data(decoder.channel_names).T
    samples = samples[: np.flatnonzero(samples.any(axis=1))[-1]]  # some files end in padding
    chunks, n_stopped, has_failed = np.array_split(samples, round(5 * len(samples) / decoder.sfreq)), 0, False
    for chunk in chunks:
        has_failed |= decoding.step(chunk) is not None
        n_stopped += has_failed and not decoding.is_settled
    return n_stopped / 5, len(chunks) / 5


def sound(data):
    def runs(pattern):
        files = sorted(data.glob(pattern))
        for person in dict.fromkeys(file.name[:4] for file in files):
            raws = [mne.io.read_raw_edf(file) for file in files if file.name.startswith(person)]
            decoder = exported("motor_imagery", raws[:2], CLASSES | {"data.labels": ["T1", "T2"]})
            yield from (time_stopped(decoder, raw) for raw in raws[2:])

    def halves(path, study, settings):
        raw = cg.read(data / path).raw.load_data()
        raw.set_annotations(None)
        middle = raw.times[-1] / 2
        yield time_stopped(
            exported(study, raw.copy().crop(0, middle), QUICK | settings), raw.copy().crop(middle)
        )

    sets = {
        "eeg-imagery-people": runs("eeg-imagery-people/*.edf"),
        "eeg-movement-classes": runs("eeg-movement-classes/*.edf"),
        "eeg-emg": halves("eeg-emg/dorsiflexions.mat", "onset", {"data.targets": ["emgData"]}),
        "ecog-force-raw": halves("ecog-force-raw", "ecog_force", {"data.targets": ["MOV_RIGHT"]}),
    }
    for name, found in sets.items():
        stopped, seconds = np.array(list(found)).T
        print(
            f"| {name} | {seconds.sum() / 60:.1f} | {stopped.sum() / seconds.sum():.1%} | "
            f"{(stopped / seconds).max():.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    torch.set_num_threads(1)
    for part in (failures, sound):
        if part.__name__ in sys.argv or len(sys.argv) == 2:
            part(Path(sys.argv[1]))
