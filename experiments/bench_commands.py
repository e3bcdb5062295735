"""Wall time and peak memory of whole commands, from start-up to report, with no cache.

    python experiments/bench_commands.py [WORD ...]

With words, only the commands that hold one are run. All data are simulated. It needs a Unix.
"""

import os
import subprocess
import sys
import tempfile
import time

REPEATS = 2  # of which the faster counts
COMMANDS = [
    "--help",
    "demo",
    "run study=ecog_force",
    "run study=ecog_force simulation.duration=600 simulation.n_channels=64",
    "run study=eeg_kinematics",
    "run study=grasp_type",
    "run study=synergy_weights",
    "run study=closed_loop",
]


def cost(command):
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "cortigrasp", *command.split()],
            cwd=folder,
            env={**os.environ, "CORTIGRASP_CACHE": f"{folder}/cache"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"cortigrasp {command} failed")
        return time.perf_counter() - start, usage.ru_maxrss / (
            1e9 if sys.platform == "darwin" else 1e9 / 1024
        )


if __name__ == "__main__":
    print("| `cortigrasp` | Seconds | Peak memory (GB) |\n|---|---|---|")
    for command in COMMANDS:
        if not sys.argv[1:] or any(word in command for word in sys.argv[1:]):
            seconds, gigabytes = min(cost(command) for _ in range(REPEATS))
            print(f"| `{command}` | {seconds:.{2 if seconds < 1 else 0}f} | {gigabytes:.2f} |", flush=True)
