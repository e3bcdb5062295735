"""A whole session in a real browser, and what the other commands make of its folder."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.data.grasps import HAND_CHANNELS
from cortigrasp.realtime.success import read_log

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

SHORT = ["--participant", "2", "--seed", "0", "--calibration-trials", "30", "--trials", "8"]
FOLDER = "sessions/sub-simulated2/ses-*"
HOSTILE = "<img src=x onerror=alert(1)>"


@contextmanager
def on_pages(browser, folder, *words):
    """Yield the command's process, and the participant's and the operator's page."""
    command = [sys.executable, "-m", "cortigrasp", *words]
    with subprocess.Popen(
        command, cwd=folder, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            pages, errors = [], []
            for _ in range(2):
                address = re.search(r"http://127\.0\.0\.1:\d+/\w+\?key=\S+", process.stdout.readline())[0]
                pages.append(browser.new_page(viewport={"width": 1366, "height": 768}))
                pages[-1].on("pageerror", errors.append)
                pages[-1].on(
                    "request", lambda request: "127.0.0.1" in request.url or errors.append(request.url)
                )
                pages[-1].goto(address)
            yield process, *pages
            assert not errors
        finally:
            process.kill()


def press(page, selector):
    page.locator(selector).dispatch_event("click")


def wait_for(operator, selector, pattern, page=None, starts=False):
    """Wait for a text. A page may fall silent on a busy machine and pause the trials; `starts` goes on."""
    deadline = time.monotonic() + 150
    while not re.search(pattern, (page or operator).text_content(selector)):
        assert time.monotonic() < deadline, (pattern, operator.inner_text("body"))
        if starts and operator.is_enabled("#start"):
            press(operator, "#start")
        time.sleep(0.05)


def look(name, *pages):
    """Save pictures at a laptop's size and a large monitor's, if a folder is named for them."""
    for page in pages if (folder := os.environ.get("CORTIGRASP_PICTURES")) else ():
        for width, height in ((2560, 1440), (1366, 768)):
            page.set_viewport_size({"width": width, "height": height})
            time.sleep(0.3)
            page.screenshot(path=f"{folder}/{name}-{page.title().split()[-1]}-{width}.png")


@pytest.fixture(scope="module")
def whole(browser, tmp_path_factory):
    """The folder of a session with a pause, a hidden page, a rejected trial, a dead electrode and a stop."""
    root = tmp_path_factory.mktemp("whole")
    (root / "words.yaml").write_text(f"paused: 休憩\ncues:\n  lateral: {HOSTILE}\n", encoding="utf-8-sig")
    words = ["session", *SHORT, "--speed", "12", "--wording", "words.yaml"]
    with on_pages(browser, root, *words) as (process, participant, operator):
        wait_for(operator, "#state", "Check the signal")
        wait_for(operator, "#poor", "All electrodes are sound")
        assert "SIMULATED" in operator.inner_text("h1") and participant.is_visible("#simulated")
        look("check", participant, operator)
        wait_for(operator, "#said", re.escape(HOSTILE), participant, starts=True)
        assert not participant.locator("img").count()

        wait_for(operator, "#trials", "trial [3-9]", starts=True)
        press(operator, "#pause")
        wait_for(operator, "#state", "Paused|hidden")
        wait_for(operator, "#said", "休憩", participant)
        press(operator, "#reject")
        wait_for(operator, "#news", "rejected")
        wait_for(operator, "#state", "Cue", starts=True)
        address = participant.url
        participant.goto("about:blank")
        wait_for(operator, "#state", "hidden or closed")
        participant.goto(address)

        wait_for(operator, "#step", "The verdict", starts=True)
        assert int(re.search(r"(\d+)% of \d+ held-out", operator.text_content("#notes"))[1]) > 60
        look("verdict", operator)
        press(operator, "#choices button:text('Use the hand')")
        wait_for(operator, "#learning", "[3-9] kept", starts=True)
        press(operator, "#head button:text-is('C3')")
        wait_for(operator, "#fault", "Flat.*C3")
        wait_for(operator, "#poor", "C3: flat")
        look("fault", participant, operator)
        press(operator, "#head button:text-is('C3')")
        wait_for(operator, "#state", "Cue|The hand", starts=True)
        operator.keyboard.press("Escape")
        wait_for(operator, "#state", "Stopped by the operator")
        wait_for(operator, "#step", "The session has ended", starts=True)
        look("end", participant, operator)
        assert process.wait(60) == 0
    return next(root.glob(FOLDER))


def test_the_hand_is_moved_by_the_eeg_and_never_while_it_is_held(whole):
    log, recording = read_log(whole / "use-1.vhdr"), cg.read(whole / "use-1.vhdr")
    hand = recording.get(list(HAND_CHANNELS))
    assert np.ptp(hand[:, 2]) > 100
    reasons = [entry.get("reason") or entry.get("fault") for entry in log]
    assert "flat" in reasons and "Stopped by the operator." in reasons
    for stop, go in (("hold", "go"), ("fault", "resume")):
        for place, entry in enumerate(log):
            if entry["type"] == stop:
                end = next(own["sample"] for own in log[place:] if own["type"] in (go, "end"))
                assert np.abs(np.diff(hand[entry["sample"] + 2 : end], axis=0)).max(initial=0) < 1e-3
    assert "In use, the cued class was named" in (whole / "report/report.html").read_text()
    assert (whole / "use-1-classifier.ts").exists()


def test_the_calibration_has_no_hand_and_fits_on_no_rejected_or_broken_trial(whole):
    log = read_log(whole / "calibration-1.vhdr")
    assert not log[0]["hand"] and sum(entry["type"] == "reject" for entry in log) == 1
    assert sum(entry["type"] == "cue" and entry["complete"] for entry in log) == 31
    (rejected,) = (entry for entry in log if entry["type"] == "reject")
    assert (rejected["at"] / 100, 4.0, "BAD_rejected") in cg.read(whole / "calibration-1.vhdr").events
    assert 27 <= cg.open_run(whole / "fit").metrics["n_trials"] <= 30


def test_the_next_day_needs_no_calibration_and_the_commands_read_the_folders(
    whole, cli, tmp_path, monkeypatch
):
    shutil.copytree(whole.parents[1], tmp_path / "sessions")
    monkeypatch.chdir(tmp_path)
    status, out, _ = cli("session", *SHORT, "--day", 1, "--speed", 500, "--no-screen")
    first, second = sorted(Path().glob(FOLDER))
    assert status == 0 and "Fitting" not in out and not list(second.glob("calibration*"))
    assert read_log(second / "use-1.vhdr")[0]["options"]["decoder"] == str(
        first / "use-1-classifier.safetensors"
    )

    assert "right grasps" in cli("success", first, second)[1]
    assert cli("days", first, second, "--decoder", first / "fit", "--out", "days")[0] == 0
    days = json.loads(Path("days/metrics.json").read_text())["days"].values()
    assert [day["trials in use"] > 5 and day["decoder 1"] > 1 / 3 for day in days] == [True, True]
    quick = ["chance.surrogates=0", "save.figures=false", "task.step=5", "out=run"]
    assert cli("run", "study=motor_imagery", f"data.path={first}", f"test.path={second}", *quick)[0] == 0


def test_an_interrupted_session_goes_on(cli, tmp_path, monkeypatch):
    command = [sys.executable, "-m", "cortigrasp", "session", *SHORT, "--no-screen"]
    with subprocess.Popen(
        [*command, "--speed", "15"], cwd=tmp_path, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stdout if line.startswith("Trial 8"))
        process.send_signal(signal.SIGKILL)
    monkeypatch.chdir(tmp_path)
    status, _, said = cli("session", *SHORT, "--no-screen", "--classes", "open,close")
    assert status == 2 and "began with classes" in said
    assert cli("session", *SHORT, "--no-screen", "--speed", 500)[0] == 0
    (folder,) = Path().glob(FOLDER)
    cues = [sum(own["type"] == "cue" for own in read_log(folder / f"calibration-{k}.vhdr")) for k in (1, 2)]
    assert cues[0] >= 6 and sum(cues) == 30 and (folder / "use-1-classifier.safetensors").exists()


def test_with_no_amplifier_it_offers_the_simulated_participant(browser, loopback, tmp_path):
    with on_pages(browser, tmp_path, "session", "--wait", "1") as (process, _, operator):
        wait_for(operator, "#step", "No amplifier was found")
        look("no-amplifier", operator)
        press(operator, "#choices button:text('simulated')")
        wait_for(operator, "#simulated", "SIMULATED participant")
        press(operator, "#end")
        wait_for(operator, "#step", "not complete")
        press(operator, "#choices button:text('End')")
        assert process.wait(60) == 0
    assert list(tmp_path.glob("sessions/sub-simulated1/*/report/report.html"))


def test_a_stored_session_is_reported_and_keeps_its_person_and_actions(cli, tmp_path, monkeypatch):
    stored = shutil.copytree(
        Path(__file__).parents[1] / "stored/session_format_1", tmp_path / "sessions/sub-a/ses-1"
    )
    monkeypatch.chdir(tmp_path)
    status, out, _ = cli("days", stored, "--out", "days")
    assert status == 0 and "SIMULATED" in out and "of 3 trials" in out
    assert "activations" in cli("success", stored)[1]
    words = ["session", "--participant", 1, "--trials", 1, "--speed", 500, "--no-screen"]
    assert cli(*words, "--person", "a", "--out", "elsewhere")[0] == 0
    assert read_log(Path("elsewhere/use-1.vhdr"))[0]["choice"]["actions"] == {
        "lateral": "open",
        "cylindrical": "cylindrical",
    }
    status, _, said = cli(*words, "--person", "b", "--classes", "left,right")
    assert status == 2 and "--action left:open" in said and not Path("sessions/sub-b").exists()
