"""Stand-ins for the amplifier, the decoder and the hand."""

import os
import select
import threading
import uuid
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import signal

from cortigrasp.data.grasps import REST
from cortigrasp.features.targets import SYNERGY_NAMES
from cortigrasp.realtime.control import ControlSettings, synergy_map
from cortigrasp.realtime.hand import HandError
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.stream import Packet, StreamDescription, StreamEnded
from cortigrasp.realtime.success import read_log


@pytest.fixture(scope="session")
def loopback(tmp_path_factory):
    """Keep LSL on this machine, and apart from any other test run. liblsl reads this once, on first use."""
    pytest.importorskip("mne_lsl")
    config = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    config.write_text(
        "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\nMachineAddresses = {127.0.0.1}\n"
        f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {uuid.uuid4()}\n[log]\nlevel = -3\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(config))
        yield


class FilterDecoder:
    """A recursive filter and a linear map, so that a NaN would stay in its state for good."""

    def __init__(self, names=("C3", "C4", "Cz"), sos=None, coef=None, intercept=130.0):
        self.channel_names, self.sfreq, self.output_sfreq = list(names), 100.0, 100.0
        self.units, self.input_scale = ["V"] * len(names), [1e-5] * len(names)
        self.target_names, self.output_scale = list(SYNERGY_NAMES), [200.0, 220.0]
        self.kind, self.clock, self.settle_seconds = "continuous", [0, 1, 1], 0.5
        self.sos = signal.butter(2, 3, fs=100, output="sos") if sos is None else sos
        self.coef = 2e7 * np.eye(len(names), 2) if coef is None else coef
        self.intercept = intercept

    def initial_state(self):
        return np.zeros((len(self.sos), 2, len(self.channel_names)))

    def forward(self, chunk, state):
        filtered, state = signal.sosfilt(self.sos, chunk.numpy(), axis=0, zi=state)
        return torch.from_numpy(filtered @ self.coef + self.intercept), state


class ChannelDecoder:
    """A classifier or a detector that is told its outputs: `read` turns a channel's microvolts into them.

    It gives one output for every five samples, from the fifth on.
    """

    def __init__(self, kind, target_names, channel, read):
        self.kind, self.target_names, self.read = kind, list(target_names), read
        self.channel_names, self.units, self.input_scale = [channel, "Cz", "C3"], ["V"] * 3, [1e-5] * 3
        self.sfreq, self.output_sfreq, self.clock, self.settle_seconds = 100.0, 20.0, [4, 5, 1], 0.5
        self.used_channels = ["Cz", "C3"]  # the first holds codes, and is flat

    def initial_state(self):
        return 0

    def forward(self, chunk, seen):
        values = 1e6 * chunk.numpy()[(4 - seen) % 5 :: 5, 0]
        outputs = np.array([self.read(value) for value in values], dtype=float)
        return torch.from_numpy(outputs.reshape(-1, len(self.target_names))), seen + len(chunk)


class ScriptedSource:
    """Delivers microvolts on a clock of its own. `arrivals` says when each sample comes."""

    def __init__(self, samples=None, names=("Cz", "C4", "C3"), markers=(), seconds=4):
        if samples is None:
            samples = np.random.default_rng(0).normal(0, 10, (round(100 * seconds), len(names)))
        self.description = StreamDescription(
            "amp", list(names), 100.0, np.full(len(names), 1e-6), np.ones(len(names), bool)
        )
        self.samples, self.markers = samples, sorted(markers)
        self.stamps = np.arange(len(samples)) / 100
        self.arrivals = (np.arange(len(samples)) // 2 * 2 + 1) / 100 + 0.001
        self.time, self.n_sent, self.lost, self.most = 0.0, 0, False, 4096

    def now(self):
        return self.time

    def pull(self):
        if self.n_sent == len(self.samples):
            raise StreamEnded(self.lost)
        self.time = min(max(self.time, self.arrivals[self.n_sent]), self.time + 0.025)
        start = self.n_sent
        self.n_sent = min(np.searchsorted(self.arrivals, self.time, "right"), start + self.most)
        due = []
        while self.markers and self.markers[0][0] <= self.time:
            due.append(self.markers.pop(0))
        return Packet(self.samples[start : self.n_sent], self.stamps[start : self.n_sent], due)


class WatchedHand:
    """Notes the time of everything that it is told, and is silent between two times."""

    simulated = False

    def __init__(self, clock, silent=(0, 0)):
        self.clock, self.silent = clock, silent
        self.moves, self.postures, self.stops = [], [REST], []

    def reach_for(self, grasp):
        pass

    def move(self, posture):
        self.moves.append(self.clock())
        self.postures.append(posture)

    def positions(self):
        self.currents()
        return self.postures[-1]

    def currents(self):
        if self.silent[0] <= self.clock() < self.silent[1]:
            raise HandError("The hand does not answer.")
        return np.zeros(5)

    def stop(self):
        self.stops.append(self.clock())


@pytest.fixture(scope="session")
def fakes():
    return SimpleNamespace(
        Decoder=FilterDecoder, Told=ChannelDecoder, Source=ScriptedSource, Hand=WatchedHand
    )


@pytest.fixture
def rig(tmp_path):
    """Build a loop that follows a stand-in decoder all the time, with a watched hand."""

    def build(source, decoder=None, mode="continuous", silent=(0, 0), **options):
        decoder = decoder or FilterDecoder()
        hand, published = WatchedHand(source.now, silent), []
        loop = Loop(
            source,
            tmp_path / "run.vhdr",
            ControlSettings(mode, synergy_map(SYNERGY_NAMES, decoder.output_scale), seed=0),
            decoders=[decoder],
            make_hand=lambda clock: hand,
            publishers=[lambda outputs, stamps: published.extend(outputs)],
            **options,
        )

        def logged(kind):
            return [entry for entry in read_log(loop.path) if entry["type"] == kind]

        return SimpleNamespace(loop=loop, hand=hand, published=published, logged=logged, decoder=decoder)

    return build


class Emulator(threading.Thread):
    """The IH2 Azzurra's serial protocol, on a pseudo-terminal."""

    def __init__(self):
        super().__init__(daemon=True)
        self.line, self._far_end = os.openpty()
        self.port = os.ttyname(self._far_end)
        self.frames, self.positions, self.currents = [], [1, 2, 3, 4, 5], [0, 10, 255, 256, 1023]
        self.silent = self.done = False

    def run(self):
        pending = b""
        while not self.done:
            if select.select([self.line], [], [], 0.01)[0]:
                pending += os.read(self.line, 256)
            while pending:
                size = {0x48: 7, 0x45: 2, 0x49: 2}.get(pending[0], 1)
                if len(pending) < size:
                    break
                frame, pending = pending[:size], pending[size:]
                self.frames.append(frame)
                self._obey(frame)
        os.close(self.line)
        os.close(self._far_end)

    def _obey(self, frame):
        if frame[0] == frame[-1] == 0x48:
            self.positions = list(frame[1:6])
        elif frame[0] == 0x45 and not self.silent:
            os.write(self.line, bytes([self.positions[frame[1]]]))
        elif frame[0] == 0x49 and not self.silent:
            os.write(self.line, bytes(divmod(self.currents[frame[1]], 256)))

    def unplug(self):
        self.done = True
        self.join()


@pytest.fixture
def emulator():
    pytest.importorskip("serial")
    pytest.importorskip("termios")
    hand = Emulator()
    hand.start()
    yield hand
    hand.unplug()
