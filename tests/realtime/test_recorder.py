import os
import shutil
import time
from pathlib import Path

import mne
import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.data.grasps import HAND_CHANNELS, grasp_posture
from cortigrasp.errors import CortigraspError, CortigraspWarning
from cortigrasp.realtime.control import ControlSettings
from cortigrasp.realtime.drivers import SimulatedHand
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.success import read_log


def test_a_calibration_reads_back_with_its_movements(fakes, tmp_path):
    markers = [(1.5, "object/lateral"), (2.0, "switch"), (3.0, "a,b\nMk9=c"), (5.0, "grasp/cylindrical")]
    source = fakes.Source(names=("Cz", "C,4", "EMG", "hand_index"), markers=markers, seconds=12)
    source.description.neural[2:] = False
    loop = Loop(source, tmp_path / "s.1", ControlSettings("calibration", n_trials=1), make_hand=SimulatedHand)
    loop.run()
    recording = cg.read(tmp_path / "s.1.vhdr")
    assert recording.channel_names == ["Cz", "C,4", "EMG", "input_hand_index", *HAND_CHANNELS]
    assert [name for name, unit in recording.units.items() if unit == "V"] == ["Cz", "C,4"]
    assert recording.n_samples == 802
    np.testing.assert_allclose(recording.get(["Cz", "C,4"]), 1e-6 * source.samples[:802, :2], rtol=1e-6)
    (movement,) = [event for event in recording.events if "grasp/" in event.label and event.duration > 0.1]
    assert movement.label.endswith("grasp/lateral") and movement[:2] == pytest.approx((2.01, 2.0))
    assert not any(event.label.endswith("grasp/cylindrical") for event in recording.events)
    assert [event.onset for event in recording.events if event.label.endswith("a,b Mk9=c")] == [3.0]
    # Linear interpolation of the 50 Hz commands is out by 0.08.
    played = grasp_posture("lateral", np.arange(200) / 100)
    np.testing.assert_allclose(recording.get(HAND_CHANNELS, 201, 401)[5:, 1:], played[5:, 1:], atol=0.07)


@pytest.mark.parametrize("amplifier_delay", [0.0, 0.5, 2.0])
@pytest.mark.parametrize("marker_delay", [0.0, 1.2])
def test_a_marker_is_put_on_the_sample_of_its_stamp_whenever_it_arrives(
    rig, fakes, amplifier_delay, marker_delay
):
    source = fakes.Source()
    source.stamps[200:] += 0.4  # samples are lost between the marker and its late arrival
    source.arrivals = source.stamps + amplifier_delay
    pull, waiting = source.pull, [(1.5, "early"), (3.0, "after the loss")]

    def pull_with_markers():
        packet = pull()
        if waiting and source.time >= waiting[0][0] + marker_delay:
            packet.markers.append(waiting.pop(0))
        return packet

    source.pull = pull_with_markers
    run = rig(source)
    run.loop.run()
    found = {event.label: event.onset for event in cg.read(run.loop.path).events}
    assert (found["Comment/early"], found["Comment/after the loss"]) == pytest.approx((1.5, 2.6))


def test_a_marker_on_another_clock_is_put_where_it_arrives_and_one_past_the_end_is_logged(rig, fakes):
    source = fakes.Source(markers=[(1.0, "a"), (3.9, "b")])
    pull, shift = source.pull, {"a": 1e9, "b": 2.0}

    def pull_with_other_stamps():
        packet = pull()
        return packet._replace(markers=[(stamp + shift[label], label) for stamp, label in packet.markers])

    source.pull = pull_with_other_stamps
    run = rig(source)
    with pytest.warns(CortigraspWarning, match="put where they arrive"):
        run.loop.run()
    assert [(entry["label"], entry["at"]) for entry in run.logged("marker")] == [("a", 101), ("b", None)]


def test_mne_reads_outputs_and_bad_spans(rig, fakes):
    source = fakes.Source()
    source.samples[200:210] = np.nan
    run = rig(source)
    run.loop.run()
    raw = mne.io.read_raw_brainvision(run.loop.path, verbose="error")
    decoded = raw.get_data(["decoded_synergy_flexion", "decoded_synergy_rotation"]).T
    np.testing.assert_allclose(np.delete(decoded, np.s_[200:210], 0), run.published, rtol=1e-6)
    assert np.isnan(decoded[200:210]).all()
    # A refit that took the outputs for brain signals would score almost perfectly.
    assert cg.read(run.loop.path).raw.get_channel_types() == ["eeg"] * 3 + ["misc"] * 7
    assert raw.get_data(["Cz"], reject_by_annotation="omit", verbose="error").shape == (1, 390)


def let_the_disk_catch_up(run):
    """The source's clock is scripted and the disk's is not, so one slow write would count as seconds."""
    run.loop._recorder._writer.submit(int).result()


@pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")
@pytest.mark.parametrize("sync_seconds", [0, 0.03])
def test_a_crash_loses_under_a_second(rig, fakes, tmp_path, monkeypatch, sync_seconds):
    monkeypatch.setattr(os, "fsync", lambda descriptor: time.sleep(sync_seconds))
    source = fakes.Source(markers=[(1.0, "seen")])
    run = rig(source)
    wreck = tmp_path / "wreck"

    def crash():
        let_the_disk_catch_up(run)
        if source.n_sent == 300:
            wreck.mkdir()
            for file in tmp_path.glob("run.*"):
                shutil.copy(file, wreck)

    run.loop.run(crash)
    for name, torn in (("run.eeg", b"\0" * 7), ("run.jsonl", b'{"type": "tri')):
        with (wreck / name).open("ab") as file:
            file.write(torn)
    recording = cg.read(wreck / "run.vhdr")
    assert 270 <= recording.n_samples <= 300 and recording.events[0].label.endswith("seen")
    np.testing.assert_allclose(
        recording.get(["Cz"])[:, 0], 1e-6 * source.samples[: recording.n_samples, 0], 1e-6
    )
    with pytest.warns(CortigraspWarning, match="stops short"):
        assert read_log(wreck / "run.vhdr")[0]["stream"] == "amp"


def test_a_full_disk_stops_the_hand(rig, fakes, monkeypatch):
    source = fakes.Source(seconds=30)
    run = rig(source)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    def fill():
        if source.n_sent == 200:
            monkeypatch.setattr(os, "fsync", full)
        let_the_disk_catch_up(run)

    with pytest.raises(OSError, match="No space"):
        run.loop.run(fill)
    assert run.hand.stops == [run.hand.moves[-1]] and source.time < 2.6


def test_a_recording_is_never_overwritten(rig, fakes, tmp_path):
    (tmp_path / "run.eeg").write_text("precious")
    with pytest.raises(CortigraspError, match="never overwritten"):
        rig(fakes.Source())
    assert [Path(file).read_text() for file in tmp_path.iterdir()] == ["precious"]
