"""`replay`, `calibrate` and `live` over real LSL on loopback."""

import gc
import os
import select
import signal
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest
import torch

import cortigrasp as cg
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.export import export
from cortigrasp.decoders.wiener import WienerFilter
from cortigrasp.errors import CortigraspError
from cortigrasp.features.front_ends import band_power_front_end, time_domain_front_end
from cortigrasp.features.targets import SYNERGY_NAMES
from cortigrasp.realtime.drivers import Azzurra
from cortigrasp.realtime.lsl_outlets import Publisher, lsl, stream_info
from cortigrasp.realtime.lsl_source import LslSource
from cortigrasp.realtime.stream import StreamEnded
from cortigrasp.realtime.success import read_log
from cortigrasp.stages.linear import Standardise
from cortigrasp.storage import save

pytestmark = pytest.mark.usefixtures("loopback")
NAMES = ["C3", "Cz", "C4"]


def fit_chain(front_end, samples, targets):
    """Return a chain with arbitrary weights, whose outputs vary about 130."""
    features = front_end.transform(lambda start, stop: torch.from_numpy(samples[start:stop]), len(samples))
    scaler = Standardise.of(torch.arange(features.shape[1]), features.mean(0), 1 / features.std(0))
    X = ((features - features.mean(0)) / features.std(0)).numpy()
    y = 130 + 10 * X @ np.random.default_rng(0).standard_normal((X.shape[1], len(targets)))
    spread, n = samples.std(axis=0).tolist(), len(targets)
    facts = ChainFacts(["V"] * len(spread), spread, list(targets), [""] * n, [200.0] * n)
    return Chain(front_end, scaler, WienerFilter(n_lags=3, alpha=10.0).fit(X, y), facts)


@pytest.fixture(scope="module")
def decoder(tmp_path_factory):
    path = tmp_path_factory.mktemp("decoder") / "decoder.safetensors"
    front_end = time_domain_front_end(NAMES, 100.0, highpass=None, lowpass=10.0, order=2, causal=True)
    save(fit_chain(front_end, np.random.default_rng(0).normal(0, 1e-5, (500, 3)), SYNERGY_NAMES), path)
    return path


@pytest.fixture
def name():
    return f"test-{uuid.uuid4().hex[:8]}"


@contextmanager
def command(*words, **options):
    process = subprocess.Popen([sys.executable, "-m", "cortigrasp", *map(str, words)], **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def amplifier(name, names=NAMES, units="microvolts", sfreq=100.0):
    """Send float32 noise in real time, as an amplifier's own program would."""
    info = stream_info(name, "EEG", names, sfreq, "float32")
    if units:
        info.set_channel_units(units)
    outlet, done = lsl().StreamOutlet(info), threading.Event()

    def send(outlet):
        rng, stamp = np.random.default_rng(0), lsl().local_clock()
        while not done.wait(stamp + 2 / sfreq - lsl().local_clock()):
            stamp += 2 / sfreq
            outlet.push_chunk(rng.normal(0, 10, (2, len(names))), stamp)

    with ThreadPoolExecutor() as pool:
        pool.submit(send, outlet)
        try:
            yield
        finally:
            done.set()
    del outlet
    gc.collect()  # the stream closes with its outlet


def listen(name, n_outputs, ready):
    (info,) = lsl().resolve_streams(30, name=name)
    inlet = lsl().StreamInlet(info)
    inlet.open_stream(10)
    ready.set()
    return inlet.pull_chunk(30, n_outputs)[0].copy()


@pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")
@pytest.mark.parametrize("kind", ["eeg", "ecog"])
def test_a_real_recording_replayed_by_another_process_gives_the_offline_predictions(
    shared, cli, tmp_path, name, kind
):
    if kind == "eeg":
        file, speed = min((shared / "data/eeg-movement-classes").rglob("*.edf")), 60
        recording = cg.read(file)
        names = recording.channel_names[::-1]
        front_end = time_domain_front_end(names, recording.sfreq, highpass=0.1, order=2, causal=True)
    else:
        file, speed = min((shared / "data/ecog-force-raw").rglob("*.vhdr")), 15
        recording = cg.read(file)
        names = [channel for channel in recording.channel_names if channel.startswith("ECOG")]
        front_end = band_power_front_end(names, recording.sfreq)
    samples = recording.get(names)
    chain = fit_chain(front_end, samples, ["first", "second"])
    export(chain, tmp_path / "decoder.ts")
    # The EEG file ends in zeros, which the loop refuses as flat.
    offline = chain.predict(samples[: np.flatnonzero(samples.any(axis=1))[-1] + 1])

    def replay_to_listener():
        ready = threading.Event()
        heard = pool.submit(listen, f"{name}-out", len(offline) - 2, ready)
        ready.wait(60)
        with command("replay", file, "--name", name, "--speed", speed) as replay:
            return heard.result(), replay.wait(15)

    with ThreadPoolExecutor() as pool:
        played = pool.submit(replay_to_listener)
        options = ["--stream", name, "--publish", f"{name}-out", "--out", tmp_path / "run.vhdr"]
        status, _, err = cli("live", tmp_path / "decoder.ts", *options)
        published, replay_status = played.result()
    assert (status, replay_status) == (0, 0) and "no hand moves" in err
    assert (np.abs(published - offline[:-2]) < 1e-6 * offline.std(axis=0)).all()
    again = cg.read(tmp_path / "run.vhdr")
    np.testing.assert_allclose(again.get(names), samples, rtol=1e-6)
    for event in recording.events:
        times = [other.onset for other in again.events if other.label.endswith(event.label)]
        assert np.abs(np.array(times) - event.onset).min() <= 2 / recording.sfreq


def test_a_simulated_participant_is_calibrated(cli, tmp_path, name):
    with command("replay", "--participant", "--trials", 4, "--speed", 50, "--name", name):
        status, out, _ = cli("calibrate", "--stream", name, "--trials", 3, "--out", tmp_path / "c.vhdr")
    assert status == 0 and "3 grasps were played" in out and "simulated" in out
    events = cg.read(tmp_path / "c.vhdr").events
    cues, movements = ([event for event in events if word in event.label] for word in ("object/", "grasp/"))
    assert len(movements) == 3
    for cue, movement in zip(cues, movements, strict=True):
        assert cue.label.rpartition("/")[2] == movement.label.rpartition("/")[2]
        assert (movement.onset - cue.onset, movement.duration) == pytest.approx((0.5, 2), abs=0.07)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_hand_and_closes_the_recording(cli, tmp_path, name, decoder, emulator, number):
    emulator.currents, done = [0] * 5, threading.Event()

    def interrupt():
        while not done.wait(0.01):
            if sum(frame[0] == 0x48 for frame in emulator.frames) > 10:
                return os.kill(os.getpid(), number)

    with amplifier(name), ThreadPoolExecutor() as pool:
        pool.submit(interrupt)
        options = ["--stream", name, "--continuous", "--out", tmp_path / "run.vhdr"]
        status, _, err = cli("live", decoder, "--hand", f"azzurra:{emulator.port}", "--unproven", *options)
        done.set()
    assert status == 128 + number, err
    with closing(Azzurra(emulator.port, timeout=2)) as hand:
        assert hand.positions()[2] > 3
    assert [frame for frame in emulator.frames if frame[0] in (0x41, 0x48)][-1] == b"\x41"
    end = read_log(tmp_path / "run.vhdr")[-1]
    assert (end["reason"], end["sample"]) == (number.name, cg.read(tmp_path / "run.vhdr").n_samples)


def test_the_display_and_the_keys_in_a_terminal(tmp_path, name, decoder):
    ours, theirs = os.openpty()
    screen = ""

    def wait_for(text):
        nonlocal screen
        deadline = time.monotonic() + 40
        while text not in screen:
            assert time.monotonic() < deadline, screen[-2000:]
            if select.select([ours], [], [], 0.1)[0]:
                screen += os.read(ours, 65536).decode(errors="replace")

    options = ["--stream", name, "--gain", 2, "--switch", "key", "--max-delay", 2000, "--out", tmp_path / "r"]
    terminal = {"stdin": theirs, "stdout": theirs, "stderr": theirs, "env": {**os.environ, "TERM": "xterm"}}
    with amplifier(name), command("live", decoder, *options, **terminal) as live:
        for text, keys in (("rest, next:", b"+"), ("2.20 2.20", b" "), ("control,", b"q"), ("Ended", b"")):
            wait_for(text)
            os.write(ours, keys)
        assert live.wait(30) == 0
    assert all(word in screen for word in ("ring_little", "####", "latency", "lost samples    0"))
    os.close(ours)
    os.close(theirs)


def test_the_decoded_stream_is_not_offered(name):
    publisher = Publisher(name, ["a"], 10.0)
    with pytest.raises(CortigraspError, match="Streams seen") as refusal:
        LslSource(f"{name}x", wait=0.1)
    assert f"'{name}'" not in str(refusal.value)
    del publisher


def test_no_stream_or_two_are_refused(name):
    with amplifier(name), amplifier(name):
        with pytest.raises(CortigraspError, match=f"No regularly sampled LSL stream.*Did you mean '{name}'"):
            LslSource(f"{name}x", wait=0.1)
        with pytest.raises(CortigraspError, match="2 LSL streams match"):
            LslSource(name)


def test_units_are_read_and_a_closed_stream_is_lost(name):
    with amplifier(name, list("abcdef"), ["µV", "microvolts", "-6", "mV", "Volts", "counts"]):
        source = LslSource(name)
        assert source.description.volts.tolist() == [1e-6, 1e-6, 1e-6, 1e-3, 1, 0]
        while not len(source.pull().stamps):
            pass
    with pytest.raises(StreamEnded) as ended:
        for _ in range(400):
            source.pull()
    assert ended.value.lost


def test_a_silent_stream_is_lost_only_once_it_is_no_longer_announced(name, monkeypatch):
    monkeypatch.setattr("cortigrasp.realtime.lsl_source._SILENCE_SECONDS", 0)
    with amplifier(name):
        source = LslSource(name)
        monkeypatch.setattr(source, "_samples", lambda: (np.zeros((0, 3)), np.zeros(0)))
        assert not len(source.pull().stamps)
    with pytest.raises(StreamEnded) as ended:
        source.pull()
    assert ended.value.lost


def test_mistakes_are_told_before_the_hand_moves(cli, tmp_path, name, decoder, emulator):
    def refusal(*words):
        status, _, err = cli("live", *words, "--stream", name, "--continuous", "--out", tmp_path / "run")
        assert status == 2 and "Traceback" not in err
        return err

    hand = ["--hand", f"azzurra:{emulator.port}", "--unproven"]
    (tmp_path / "broken.ts").write_bytes(b"PK\x03\x04")
    assert "damaged" in refusal(tmp_path / "broken.ts", *hand)
    assert "none of simulated" in refusal(decoder, "--hand", "real")
    assert "3 values" in refusal(decoder, "--gain", "1,2,3")
    with closing(Azzurra(emulator.port)):
        assert "is busy" in refusal(decoder, *hand)
    with amplifier(name, sfreq=200.0):
        assert "runs at 200 Hz" in refusal(decoder, *hand)
    assert all(frame[0] == 0x45 for frame in emulator.frames) and not list(tmp_path.glob("run*"))
    assert "either a FILE" in cli("replay")[2]
