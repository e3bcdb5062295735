"""Whole commands, from start-up to report and with an empty cache, each beside its peer.

    python experiments/bench_commands.py [JOB ...] [--repeats N] [--set key=value ...] [--data FOLDER]

Jobs: demo, the five papers' studies by name, file, sweep and hour. Without any, all but hour are run.
Their data are simulated. With --data, a real job of each task follows: people, force, onsets and reaches.
It needs a Unix, and hour needs 4 GB in the temporary folder.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
IMPORTS = ("-c", "import torch, pytorch_lightning, mne.io, matplotlib.pyplot")
STUDIES = ("ecog_force", "synergy_weights", "closed_loop", "eeg_kinematics", "grasp_type")
ECOG = ("run", "study=ecog_force", "data.targets=[Force,EMG]", "features.notch=60")
AGREEMENT = 0.02  # in r; the script's folds end a few samples from ours, and it tries fewer penalties


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float
    metrics: dict


class Bench:
    """Runs each command in a new process, and only once for all the rows that need it."""

    def __init__(self, repeats: int, settings: list[str]) -> None:
        self.repeats, self.settings = repeats, settings
        self.known: dict[tuple[str, ...], Cost] = {}

    def python(self, *words: str) -> Cost:
        if words not in self.known:
            self.known[words] = fastest(words, self.repeats)
        return self.known[words]

    def cortigrasp(self, *words: str) -> Cost:
        return self.python("-m", "cortigrasp", *words, *self.settings, "out=out")

    def imports(self) -> Cost:
        """Measured anew for each row, since a shared machine's speed drifts."""
        return fastest(IMPORTS, max(self.repeats, 2))  # the first may have to read the disk


def fastest(words: tuple[str, ...], repeats: int) -> Cost:
    return min((measure(words) for _ in range(repeats)), key=lambda cost: cost.seconds)


def measure(words: tuple[str, ...]) -> Cost:
    """This process stays small, since a child's peak memory starts from its parent's."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "output.txt").open("w+") as output:
        environment = {**os.environ, "CORTIGRASP_CACHE": f"{folder}/cache", "MPLBACKEND": "Agg"}
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *words], cwd=folder, env=environment, stdout=output, stderr=output
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            output.seek(0)
            sys.exit(f"{' '.join(words)} failed:\n{output.read()}")
        written = Path(folder, "out", "metrics.json")
        metrics = json.loads(written.read_text()) if written.exists() else {}
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak_bytes / 1e9, metrics)


def row(job: str, ours: Cost, beside: str, ratio: str) -> str:
    costs = f"{ours.seconds:.1f} s | {ours.cpu_seconds:.1f} s | {ours.gigabytes:.2f} GB"
    return f"| {job} | {costs} | {beside} | {ratio} |"


def beside_imports(words: list[str], bench: Bench) -> Iterator[str]:
    before, ours, after = bench.imports(), bench.cortigrasp(*words), bench.imports()
    imports = before if before.seconds < after.seconds else after
    ratio = f"{ours.seconds / imports.seconds:.1f} times as long"
    yield row(f"`{' '.join(words)}`", ours, f"The imports, {imports.seconds:.1f} s", ratio)


def memory_row(job: str, ours: Cost, bench: Bench, minutes: float, n_channels: int) -> str:
    recording = 8 * 60_000 * minutes * n_channels / 1e9
    beyond = ours.gigabytes - bench.imports().gigabytes
    ratio = f"{beyond / recording:.1f} times as much memory, beyond the imports"
    return row(job, ours, f"The recording in float64, {recording:.2f} GB", ratio)


def write_ecog(folder: str, minutes: float, n_channels: int) -> str:
    measure((str(HERE / "long_ecog.py"), folder, str(minutes), str(n_channels)))
    return f"{folder}/ecog.vhdr"


def from_a_file(bench: Bench, minutes: float = 10, n_channels: int = 64) -> Iterator[str]:
    job = f"{minutes:g} minutes of {n_channels}-channel ECoG, from a file"
    with tempfile.TemporaryDirectory() as folder:
        path = write_ecog(folder, minutes, n_channels)
        script = bench.python(str(HERE / "peer_ecog.py"), path, "out")
        beside = f"MNE and scikit-learn with no chance level, {script.seconds:.1f} s"
        for label, settings in (("with no chance level", ["chance.surrogates=0"]), ("with its defaults", [])):
            ours = bench.cortigrasp(*ECOG, f"data.path={path}", *settings)
            for name, theirs in script.metrics["targets"].items():
                r = ours.metrics["targets"][name]["r"]
                if not abs(r - theirs["r"]) < AGREEMENT:
                    sys.exit(f"{name} has r = {r:.3f} here, and {theirs['r']:.3f} in the script.")
            yield row(f"{job}, {label}", ours, beside, f"{script.seconds / ours.seconds:.1f} times as fast")
        yield memory_row("The same", ours, bench, minutes, n_channels)


def hour(bench: Bench, minutes: float = 60, n_channels: int = 256) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        ours = bench.cortigrasp(*ECOG, f"data.path={write_ecog(folder, minutes, n_channels)}")
    job = f"{minutes:g} minutes of {n_channels}-channel ECoG, from a file"
    yield memory_row(job, ours, bench, minutes, n_channels)


def sweep(bench: Bench) -> Iterator[str]:
    lines = (HERE / "sweeps" / "channel_sets.txt").read_text().splitlines()
    sets = next(line for line in lines if line.startswith("channels="))
    one = bench.cortigrasp("run", "study=eeg_kinematics")
    twelve = bench.cortigrasp("run", "-m", "study=eeg_kinematics", sets)
    ratio = f"{twelve.seconds / one.seconds:.1f} times as long"
    yield row("Twelve channel sets of `eeg_kinematics`", twelve, f"One, {one.seconds:.1f} s", ratio)


JOBS = {
    "demo": partial(beside_imports, ["demo"]),
    **{study: partial(beside_imports, ["run", f"study={study}"]) for study in STUDIES},
    "file": from_a_file,
    "sweep": sweep,
    "hour": hour,
}

REAL = {
    "people": r"study=motor_imagery data.path={}/eeg-imagery-people/*.edf data.labels=[T1,T2] "
    r"data.subject_pattern=S\d+",
    "force": "study=ecog_force data.path={}/ecog-force-raw data.targets=[MOV_RIGHT] cv.folds=4",
    "onsets": (
        "study=onset data.path={}/eeg-emg/dorsiflexions.mat data.neural=eegData data.event_channels=emgOnsets"
    ),
    "reaches": "study=eeg_kinematics data.path={}/eeg-reach/*.mat data.neural=OUT.EEG data.sfreq=100 "
    "data.targets=[OUT.x_mm,OUT.y_mm,OUT.z_mm]",
}


def real(name: str, folder: Path, bench: Bench) -> str:
    (line,) = beside_imports(["run", *(word.format(folder.resolve()) for word in REAL[name].split())], bench)
    return f"| `{name}` |{line.split('|', 2)[2]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB")
    parser.add_argument("--repeats", type=int, default=1, help="runs of each command; the fastest counts")
    parser.add_argument("--set", nargs="+", default=[], metavar="key=value", help="settings for every run")
    parser.add_argument(
        "--size", nargs=2, type=int, metavar=("MINUTES", "CHANNELS"), help="for file and hour"
    )
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="of the real recordings")
    args = parser.parse_args()
    jobs = [*JOBS, *(REAL if args.data else ())]
    if set(args.jobs) - set(jobs):
        parser.error(f"The jobs are {', '.join(jobs)}.")
    bench = Bench(args.repeats, args.set)
    print("| Job | Time | CPU time | Peak memory | Beside | Ratio |\n|---|---|---|---|---|---|")
    for name in args.jobs or [name for name in jobs if name != "hour"]:
        size = args.size if args.size and name in ("file", "hour") else []
        for line in [real(name, args.data, bench)] if name in REAL else JOBS[name](bench, *size):
            print(line, flush=True)


if __name__ == "__main__":
    main()
