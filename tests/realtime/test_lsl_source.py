"""Streams as amplifiers' own programs describe and send them."""

import configparser
import ctypes
import os
import uuid

import numpy as np
import pytest

from cortigrasp.errors import CortigraspError, CortigraspWarning
from cortigrasp.realtime.decoding import Monitoring
from cortigrasp.realtime.guard import Limits
from cortigrasp.realtime.lsl_outlets import configure_lsl, lsl
from cortigrasp.realtime.lsl_source import ChannelOverrides, LslSource, read_description

pytestmark = pytest.mark.usefixtures("loopback")


def stream(channels, n_channels=None, name="amp", dtype="float32"):
    info = lsl().StreamInfo(name, "EEG", n_channels or len(channels), 250.0, dtype, name)
    parent = info.desc.append_child("channels") if channels else None
    for fields in channels:
        element = parent.append_child("channel")
        for key, value in fields.items():
            element.append_child_value(key, value)
    return info


def described(info, **given):
    return read_description(info, ChannelOverrides(**given))


def test_a_scaling_factor_is_honoured_told_and_can_be_overridden():
    info = stream(
        [
            {"label": "C3", "type": "EEG", "unit": "microvolts", "scaling_factor": "0.100000"},
            {"label": "C4", "type": "EEG", "unit": "microvolts", "scaling_factor": "152,6"},
            {"label": "Cz", "type": "EEG", "unit": "0.5 µV"},
            {"label": "AccX", "type": "ACC", "unit": "g", "scaling_factor": "8191"},
        ]
    )
    with pytest.warns(CortigraspWarning, match="scaling factor.*--scale 1"):
        description, scales = described(info)
    np.testing.assert_allclose(scales * description.volts, [0.1e-6, 152.6e-6, 0.5e-6, 0])
    assert scales[3] == 1 and described(info, scale=1.0)[1].tolist() == [1] * 4


@pytest.mark.parametrize("factor", ["0", "nan", "high"])
def test_a_useless_scaling_factor_is_refused_with_a_remedy_that_works(factor):
    info = stream([{"label": "C3", "unit": "uV", "scaling_factor": factor}])
    with pytest.raises(CortigraspError, match="--scale X"):
        described(info)
    assert described(info, scale=0.5)[1].tolist() == [0.5]


@pytest.mark.parametrize("kind", ["signal", "EEG", "", "unknown"])
def test_where_every_channel_has_one_vague_type_the_names_decide(kind):
    labels = ["C3", "Channel 2", "triggerStream", "EMG 1", "AccX"]
    description, _ = described(
        stream([{"label": label, "type": kind, "unit": "unknown"} for label in labels]), unit="uV"
    )
    assert Monitoring(description, Limits()).picks.tolist() == [0, 1]


def test_channels_of_an_unknown_type_can_be_named_as_neural():
    info = stream([{"label": label, "type": "biopotential", "unit": "uV"} for label in ("G1", "G2", "x")])
    with pytest.raises(CortigraspError, match="--neural"):
        Monitoring(described(info)[0], Limits())
    assert Monitoring(described(info, neural=["g*"])[0], Limits()).picks.tolist() == [0, 1]
    with pytest.raises(CortigraspError, match="--neural names 'G3'"):
        described(info, neural=["G3"])


def test_channels_with_no_label_are_numbered_or_named():
    with pytest.warns(CortigraspWarning, match="--channel-names"):
        assert described(stream([], 2))[0].channel_names == ["ch1", "ch2"]
        assert described(stream([{"name": "C3"}, {"unit": "uV"}]))[0].channel_names == ["C3", "ch2"]
    miscounted = stream([{"label": "C3"}], 2)
    with pytest.raises(CortigraspError, match="has 2 channels but describes 1.*--channel-names"):
        described(miscounted)
    assert described(miscounted, names=["C3", "C4"])[0].channel_names == ["C3", "C4"]
    with pytest.raises(CortigraspError, match="gives 3 different names"):
        described(miscounted, names=["a", "b", "c"])


@pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")
def test_counts_and_text_in_a_windows_code_page_arrive_whole():
    from mne_lsl.lsl.load_liblsl import lib

    name = f"test-{uuid.uuid4().hex[:8]}"
    info = stream([{"label": "C3", "scaling_factor": "0.5"}], name=name, dtype="int16")
    lib.lsl_append_child_value(info.desc.child("channels").child("channel").e, b"unit", "µV".encode("cp1252"))
    outlet = lsl().StreamOutlet(info)
    markers = lsl().StreamOutlet(lsl().StreamInfo(f"{name}-markers", "Markers", 1, 0.0, "string", "m"))
    source = LslSource(name)
    text = (ctypes.c_char_p * 1)("Hand öffnen".encode("cp1252"))
    lib.lsl_push_sample_strtp(markers._obj, text, ctypes.c_double(1234.5), ctypes.c_int(1))
    markers.push_sample(["Hand schließen"], 1235.5)
    outlet.push_sample(np.array([-32768], dtype=np.int16))
    samples, heard = [], []
    for _ in range(400):
        packet = source.pull()
        samples += packet.samples[:, 0].tolist()
        heard += packet.markers
        if samples and len(heard) == 2:
            break
    assert samples == [-16384] and source.description.volts.tolist() == [1e-6]
    assert [label for _, label in heard] == ["Hand öffnen", "Hand schließen"]
    assert [stamp for stamp, _ in heard] == pytest.approx([1234.5, 1235.5], abs=0.1)


def test_twins_are_refused_whatever_their_source(loopback):
    from mne_lsl import lsl

    outlets = [lsl.StreamOutlet(lsl.StreamInfo("twin", "EEG", 3, 250, "float32", "amp")) for _ in range(2)]
    with pytest.raises(CortigraspError, match=f"{len(outlets)} LSL streams match"):
        LslSource("twin", wait=10)


def test_a_stream_of_another_host_must_be_named(loopback, monkeypatch):
    from mne_lsl import lsl

    outlet = lsl.StreamOutlet(lsl.StreamInfo("theirs", "EEG", 3, 250, "float32", "amp"))
    monkeypatch.setattr("socket.gethostname", lambda: "another rig")
    with pytest.raises(CortigraspError, match="name it with --stream"):
        LslSource(wait=10)
    LslSource(outlet.name, None, ChannelOverrides(names=["a", "b", "c"]), wait=10).close()


def test_a_bystanders_name_cannot_crash_the_search(loopback, monkeypatch):
    from mne_lsl.lsl.functions import lib

    def one_stream(found, size, seconds):
        found._obj[0] = lib.lsl_create_streaminfo(b"\xc4ugen", b"Gaze", 1, ctypes.c_double(60), 1, b"eyes")
        return 1

    monkeypatch.setattr(lib, "lsl_resolve_all", one_stream)
    with pytest.raises(CortigraspError, match="Streams seen: Äugen"):
        LslSource("ours", wait=0)


@pytest.mark.parametrize("local_only", [False, True])
def test_a_replay_keeps_to_this_machine_and_the_users_other_settings_stay(tmp_path, monkeypatch, local_only):
    own = tmp_path / "own.cfg"
    own.write_text("[multicast]\nResolveScope = site\n[lab]\nKnownPeers = {rig} ; ours\nSessionID = lab\n")
    monkeypatch.setenv("LSLAPICFG", str(own))
    configure_lsl(local_only=local_only)
    config = configparser.ConfigParser()
    config.read(os.environ["LSLAPICFG"])
    expected = ("machine", "{127.0.0.1}") if local_only else ("site", "{rig, 127.0.0.1}")
    assert (config["multicast"]["ResolveScope"], config["lab"]["KnownPeers"]) == expected
    assert config["lab"]["SessionID"] == "lab"
