"""Detectors and classifiers from real runs, over real LSL on loopback."""

import json
import re
import shlex
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path
from threading import Event, Thread

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.realtime.lsl_outlets import lsl
from cortigrasp.realtime.success import read_log

pytestmark = [
    pytest.mark.usefixtures("loopback"),
    pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning"),
]
MANUAL = Path(__file__).parents[2] / "docs" / "intent.md"
STORED = Path(__file__).parents[1] / "stored"
QUICK = "chance.surrogates=0 cv.folds=3 save.figures=false"
QUICK_CLASSES = f"{QUICK} task.step=4 analyses.maps=false analyses.bands=false analyses.eyes=false"


@pytest.fixture
def shell(cli, tmp_path, monkeypatch):
    """Run lines of `cortigrasp` commands and return the last one's output. Those with & get a process."""
    monkeypatch.chdir(tmp_path)
    with ExitStack() as processes:

        def run(script):
            for line in filter(str.strip, script.splitlines()):
                words = shlex.split(line, comments=True)
                if words[-1] == "&":
                    process = subprocess.Popen([sys.executable, "-m", *words[:-1]])
                    processes.callback(process.wait)
                    processes.callback(process.kill)
                else:
                    status, out, err = cli(*words[1:])
                    assert status == 0, f"{line}: {err}"
            return out

        yield run


@pytest.mark.timeout(900)
def test_the_manuals_walk_through_moves_the_hand_by_eeg_and_only_when_coupled(shell):
    script = re.search(r"```sh\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    script = script.replace("--trials 90 --speed 50", "--trials 45 --speed 200")
    script = script.replace("--trials 30 --speed 20", "--trials 10 --speed 200")
    script = script.replace("out=when", f"out=when {QUICK}").replace(
        "out=which", f"out=which {QUICK_CLASSES}"
    )
    assert "right grasps" in shell(script)
    second_day = script.split("\n\n")[1]
    shell(second_day.replace("--trials 10", "--trials 5 --coupling 0").replace("day1", "uncoupled"))
    coupled, uncoupled = json.loads(shell("cortigrasp success day1 uncoupled --json"))["intent"]
    assert coupled["simulated"] and coupled["n_hits"] >= 7 and coupled["hit_p"] < 0.01
    assert coupled["n_right"] >= coupled["n_hits"] - 1 and coupled["right_p"] < 0.05
    assert uncoupled["n_intents"] == 5 and uncoupled["hit_p"] > 0.05
    assert np.ptp(cg.read("day1.vhdr").get(["hand_index"])) > 170


def test_a_real_recording_gives_the_offline_detections_and_classes_sample_for_sample(shell, shared):
    train, played = (
        next((shared / "data/eeg-movement-classes").rglob(f"S001R{n}.edf")) for n in ("03", "07")
    )
    data = shlex.join([f"data.path={train}", "data.labels=[T1,T2]", "data.neural=[C3,Cz,C4,Fcz,Cp3,Cp4]"])
    shell(f"""
        cortigrasp run study=onset {data} {QUICK} task.window=[0,2] task.false_per_minute=6 out=when
        cortigrasp run study=motor_imagery {data} {QUICK_CLASSES} task.decision=[0.5,2.5] out=which
        cortigrasp export when --out when.ts
        cortigrasp export which --out which.ts
    """)
    recording, chains = cg.read(played), {"": cg.load("which"), "-detector": cg.load("when")}
    # The file may end in zeros, which the loop refuses as flat.
    n_samples = np.flatnonzero(recording.get(chains[""].channel_names).any(axis=1))[-1] - 2
    offline = {
        key: chain.predict(recording.get(chain.channel_names, 0, n_samples)) for key, chain in chains.items()
    }
    name, published, finished = f"test-{uuid.uuid4().hex[:8]}", {}, Event()

    def listen_and_replay():
        inlets = {
            key: lsl().StreamInlet(*lsl().resolve_streams(60, name=f"{name}-out{key}")) for key in chains
        }
        for inlet in inlets.values():
            inlet.open_stream(10)
        replay = [sys.executable, "-m", "cortigrasp", "replay", played, "--name", name, "--speed", "100"]
        with subprocess.Popen(replay) as process:
            for key, inlet in inlets.items():
                published[key] = inlet.pull_chunk(120, len(offline[key]))[0].copy()
            finished.wait(120)
            process.kill()

    listener = Thread(target=listen_and_replay, daemon=True)
    listener.start()
    try:
        shell(
            "cortigrasp live which.ts --switch decoder:when.ts --action T1:open --action T2:close "
            f"--stream {name} --wait 120 --publish {name}-out --out run"
        )
    finally:
        finished.set()
        listener.join(130)
    for key, outputs in offline.items():
        np.testing.assert_allclose(published[key], outputs, atol=1e-8)
    samples = np.ceil(chains["-detector"].clock.positions(len(offline["-detector"])))
    detected = samples[offline["-detector"][:, 2] == 1].tolist()
    live = [entry["at"] for entry in read_log(Path("run")) if entry["type"] == "detection"]
    assert len(detected) >= 3 and [sample for sample in live if sample < n_samples] == detected
    assert json.loads(shell("cortigrasp success run --json"))["intent"][0]["n_intents"] >= 10


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("live", "Give a DECODER"),
        ("live --switch decoder:", "none of marker"),
        ("live --switch decoder:nothing.ts", "no decoder at"),
        ("live --switch decoder:{old}", "is a continuous decoder.*study=onset"),
        ("live --classifier {old}", "is a continuous decoder.*study=motor_imagery"),
        ("live {old} --action a:open", "--action needs a classifier"),
        ("calibrate --switch decoder:{old}", "decodes nothing"),
        ("calibrate --classes a,b --hand simulated", "No hand moves"),
        ("calibrate --cues markers", "need the classes"),
        ("replay --participant --channels 8", "need --imagine"),
        ("success x --window 2 1", "earlier first"),
    ],
)
def test_mistakes_are_told_before_a_stream_is_looked_for(cli, words, message):
    status, out, err = cli(*(word.format(old=STORED / "decoder_format_1.ts") for word in words.split()))
    assert status == 2 and re.search(message, err) and "Looking" not in out
