import subprocess
import sys

import pytest

SCRIPT = """
import sys, time
from cortigrasp.cli._terminal import showing_progress
from cortigrasp.io import allow_helpers, can_have_helpers

allow_helpers()
with showing_progress() as progress:
    progress("Waiting", None)
    print(can_have_helpers(), file=sys.__stdout__)
    time.sleep(1.3)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")
def test_a_command_in_a_terminal_may_fork_and_its_bar_keeps_moving(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # rich then takes a pipe for a terminal
    monkeypatch.setenv("TERM", "xterm")
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "True"
    assert done.stderr.count("Waiting") > 3
