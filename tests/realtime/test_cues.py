from collections import Counter

import mne
import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.cli.live_display import Display
from cortigrasp.realtime.control import ControlSettings
from cortigrasp.realtime.intent import CueProtocol, CueSettings
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.success import read_log

CLASSES = ["left", "right", "rest"]


def calibrate(source, path, n_trials, seed=0, watch=lambda loop: None, **options):
    settings = ControlSettings("cued", n_trials=n_trials, seed=seed, cues=CueSettings(CLASSES, **options))
    loop = Loop(source, path, settings)
    loop.run(lambda: watch(loop))
    return cg.read(loop.path)


def test_cues_come_equally_often_in_a_seeded_order_and_are_the_only_markers(fakes, tmp_path):
    first, again, other = (
        calibrate(fakes.Source(seconds=70, markers=[(20.0, "left")]), tmp_path / name, 9, seed, seconds=1.0)
        for name, seed in (("a", 0), ("b", 0), ("c", 1))
    )
    assert first.events == again.events != other.events and first.channel_names == ["Cz", "C4", "C3"]
    assert Counter(event.label for event in first.events) == dict.fromkeys(CLASSES, 3)
    pauses = np.diff([event.onset for event in first.events]) - 1
    assert 2.95 < pauses.min() < pauses.max() - 0.5 < 4.55 and {event.duration for event in first.events} == {
        1
    }
    assert [entry["at"] for entry in read_log(tmp_path / "a") if entry["type"] == "marker"] == [2000]
    notes = mne.io.read_raw_brainvision(tmp_path / "a.vhdr", verbose="error").annotations
    assert list(notes.description) == [f"Cue/{event.label}" for event in first.events]


def test_a_cue_is_marked_when_it_was_shown_however_late_the_samples_come(fakes, tmp_path):
    source, shown = fakes.Source(seconds=21), []
    source.arrivals += 0.4

    def watch(loop):
        if loop.cues.current and not shown:
            shown.append(source.now())
            with Display(loop) as display:
                display.update()
            assert f">>>  {loop.cues.current.label.upper()}  <<<" in display._lines()[1]

    (cue,) = calibrate(source, tmp_path / "a", 1, watch=watch).events
    assert cue.onset == pytest.approx(shown[0], abs=0.011)


def test_a_cue_that_a_fault_spoils_is_marked_bad_and_repeated(fakes, tmp_path):
    source = fakes.Source(seconds=75)
    source.samples[1550] = np.nan
    labels = [event.label for event in calibrate(source, tmp_path / "a", 9, seconds=1.0).events]
    assert labels[:2] == ["BAD_cue cut short", "Bad Interval/nan"]
    assert Counter(labels[2:]) == dict.fromkeys(CLASSES, 3)


def test_another_programs_markers_can_be_the_cues(fakes, tmp_path):
    markers = [(1.0, "cue/left"), (2.0, "beep"), (4.0, "Stimulus/rest"), (9.0, "right"), (14.0, "left")]
    recording = calibrate(fakes.Source(seconds=20, markers=markers), tmp_path / "a", 3, from_markers=True)
    assert recording.events == [(1, 3, "left"), (4, 4, "rest"), (9, 4, "right")]


@pytest.mark.parametrize("n_cues", [3, 12, 15, 100])
def test_any_number_of_cues_is_as_balanced_as_it_can_be(n_cues):
    for seed in range(5):
        given = []
        protocol = CueProtocol(CueSettings(CLASSES), 1.0, np.random.default_rng(seed), given.append, n_cues)
        for n_samples in range(30 + 10 * n_cues):
            protocol.step(n_samples, 0, may_begin=True)
        counts = [sum(cue.label == name for cue in given[:n_cues]) for name in CLASSES]
        assert sum(counts) == n_cues and np.ptp(counts) <= 1
