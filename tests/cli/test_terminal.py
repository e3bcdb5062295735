import subprocess
import sys

SCRIPT = """
import time
from cortigrasp.progress import showing_progress

with showing_progress() as progress:
    progress("Waiting", None)
    time.sleep(1.3)
"""


def test_the_bar_keeps_moving_in_a_long_step(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # rich then takes a pipe for a terminal
    monkeypatch.setenv("TERM", "xterm")
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert done.stderr.count("Waiting") > 3
