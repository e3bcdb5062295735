"""Time a sweep over twelve channel sets beside one over a single set, on the simulated EEG.

    python experiments/bench_sweep.py [--settings ready defaults] [--one all] [key=value ...]

`ready` is experiments/sweeps/channel_sets.txt as it stands. `defaults` takes only its study and channel sets,
so every job also pays for surrogates, the channel curve, figures and predictions. The one and the twelve get
the same settings, one job at a time, each in a new process with an empty cache. The clock starts once the
libraries are imported.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from cortigrasp.runs.sweep._plan import read_words

READY = Path(__file__).parent / "sweeps" / "channel_sets.txt"
TIMED = """
import sys, time
import cortigrasp.runs._run, cortigrasp.runs.sweep._sweep
from cortigrasp.cli._main import main
wall, cpu = time.perf_counter(), time.process_time()
status = main(["run", "-m", *sys.argv[1:]])
print(time.perf_counter() - wall, time.process_time() - cpu)
sys.exit(status)
"""


def seconds(words: list[str]) -> list[float]:
    """Return the wall and the CPU time. On a busy machine, trust the second."""
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, "-c", TIMED, *words, f"out={Path(folder, 'sweep')}"],
            env={**os.environ, "CORTIGRASP_CACHE": str(Path(folder, "cache"))},
            capture_output=True,
            text=True,
        )
    if done.returncode:
        sys.exit(done.stderr)
    return [float(word) for word in done.stdout.split()[-2:]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="more settings, for both sides")
    parser.add_argument("--settings", nargs="+", choices=["ready", "defaults"], default=["ready", "defaults"])
    parser.add_argument("--one", default="all", help="the single channel set")
    args = parser.parse_args()
    ready = read_words(READY)
    choices = {"ready": ready, "defaults": [w for w in ready if w.startswith(("study=", "channels="))]}
    print(
        f"Simulated EEG, {os.cpu_count()} cores, OMP_NUM_THREADS={os.environ.get('OMP_NUM_THREADS', 'unset')}"
    )
    print(f"{'settings':<10}{'clock':<6}{'one (s)':>9}{'twelve (s)':>12}{'ratio':>7}")
    for name in args.settings:
        words = [*choices[name], *args.overrides]
        one, twelve = seconds([*words, f"channels={args.one}"]), seconds(words)
        for clock, a, b in zip(("wall", "CPU"), one, twelve, strict=True):
            print(f"{name:<10}{clock:<6}{a:>9.1f}{b:>12.1f}{b / a:>7.2f}", flush=True)


if __name__ == "__main__":
    main()
