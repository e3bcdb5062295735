"""A detector and a classifier drive the hand. Their outputs are planted in two channels of the stream."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.cli.live_display import Display
from cortigrasp.data.grasps import HAND_CHANNELS, POSTURES, REST, grasp_posture
from cortigrasp.errors import CortigraspError
from cortigrasp.features.targets import SYNERGY_NAMES
from cortigrasp.realtime.control import ControlSettings, synergy_map
from cortigrasp.realtime.intent import ChoiceSettings, class_actions
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.success import read_log

CLASSES = ["cylindrical", "lateral", "rest"]
# The classifier's outputs, by the value of its channel.
THOUGHTS = {
    "rest": [0.05, 0.05, 0.9],
    "first": [0.9, 0.05, 0.05],
    "second": [0.05, 0.9, 0.05],
    "torn": [0.5, 0.5, 0],
}
OPEN_AND_CLOSE = {"cylindrical": "open", "lateral": "close"}


@pytest.fixture
def scene(fakes):
    """Return a source whose detector fires at `onsets`, and whose classifier sees (start, stop, thought)."""

    def build(seconds, onsets=(), thoughts=(), markers=()):
        source = fakes.Source(names=("Cz", "C4", "C3", "when", "which"), seconds=seconds, markers=markers)
        source.samples[:, 3:] = 0
        for onset in onsets:
            source.samples[round(100 * onset) + 4, 3] = 1
        for start, stop, thought in thoughts:
            source.samples[round(100 * start) : round(100 * stop), 4] = list(THOUGHTS).index(thought)
        return source

    return build


@pytest.fixture
def play(fakes, tmp_path):
    def run(
        source, kinds=("detector", "classifier"), actions=None, always_on=False, mode="testing", hand=None
    ):
        made = {
            "detector": fakes.Told(
                "detector", ["rest", "onset", "detected"], "when", lambda x: [1 - 0.8 * x, 0.8 * x, round(x)]
            ),
            "classifier": fakes.Told(
                "classifier", CLASSES, "which", lambda x: list(THOUGHTS.values())[round(x) % 4]
            ),
            "continuous": fakes.Decoder(),
        }
        choice = None
        if "classifier" in kinds:
            choice = ChoiceSettings(CLASSES, actions or class_actions([], CLASSES), 20.0, always_on=always_on)
        motor_map = synergy_map(SYNERGY_NAMES, [200, 220]) if "continuous" in kinds else None
        hand, published = hand or fakes.Hand(source.now), {kind: [] for kind in kinds}
        loop = Loop(
            source,
            tmp_path / "run.vhdr",
            ControlSettings(mode, motor_map, seed=0, choice=choice),
            decoders=[made[kind] for kind in kinds],
            publishers=[lambda _, stamps, kind=kind: published[kind].extend(stamps) for kind in kinds],
            make_hand=lambda clock: hand,
            switch="decoder:file" if "detector" in kinds else "marker:switch",
        )
        loop.run()
        log, postures = read_log(loop.path), np.array(hand.postures[1:])
        return SimpleNamespace(
            loop=loop,
            path=loop.path,
            logged=lambda kind: [entry for entry in log if entry["type"] == kind],
            posture=lambda time: postures[np.searchsorted(hand.moves, time)],
            moved=bool((postures != REST).any()),
            stamps=published,
        )

    return run


def test_a_detected_onset_starts_the_next_grasp_and_none_starts_during_it(scene, play):
    run = play(scene(9, onsets=[2, 4], markers=[(1.0, "object/lateral"), (1.7, "switch")]), ["detector"])
    (decision,), (trial,) = run.logged("decision"), run.logged("trial")
    assert (decision["trigger"], decision["at"], decision["onset_probability"]) == (
        "detector",
        205,
        pytest.approx(0.8),
    )
    assert (trial["grasp"], trial["outcome"], trial["onset"]) == ("lateral", "intended", 2.05)
    assert [entry["at"] for entry in run.logged("detection")] == [204, 404]
    np.testing.assert_allclose(run.posture(3.05), grasp_posture("lateral", 1.0), atol=1)


@pytest.mark.parametrize(("thought", "grasp"), [("first", "cylindrical"), ("second", "lateral")])
def test_the_classifier_chooses_the_grasp_when_its_evidence_reaches_the_threshold(
    scene, play, thought, grasp
):
    run = play(scene(7, [2], [(1.5, 7, thought)], markers=[(1.0, "object/lateral")]))
    (decision,) = run.logged("decision")
    # From a third towards 0.9 with a time constant of 1 s, whatever was thought before the onset.
    assert decision["seconds"] == pytest.approx(math.log((0.9 - 1 / 3) / (0.9 - 0.7)), abs=0.06)
    assert decision["action"] == grasp and 0.7 <= decision["evidence"][grasp] < 0.72
    assert (run.posture(2.95) == REST).all()
    np.testing.assert_allclose(run.posture(6), grasp_posture(grasp, 2), atol=1)


@pytest.mark.parametrize("thoughts", [[], [(2, 7, "torn")], [(2, 2.6, "first"), (2.6, 3.2, "second")]])
def test_when_unsure_the_hand_does_nothing(scene, play, thoughts):
    run = play(scene(9, [2], [*thoughts, (6.2, 9, "first")]))
    (decision,) = run.logged("decision")
    assert (decision["outcome"], decision["action"]) == ("unsure", None) and not run.moved
    assert decision["seconds"] == pytest.approx(4, abs=0.03)


def test_a_marker_can_say_when_and_the_classifier_how(scene, play):
    run = play(scene(5, thoughts=[(0, 5, "second")], markers=[(3.0, "switch")]), ["classifier"])
    (decision,) = run.logged("decision")
    assert (decision["trigger"], decision["action"]) == ("switch", "lateral") and decision["at"] > 390


def test_a_classifier_opens_and_closes_the_hand_once_for_each_thought(scene, play):
    thoughts = [(2, 8, "first"), (10, 13, "second")]
    run = play(scene(16, thoughts=thoughts), ["classifier"], OPEN_AND_CLOSE, always_on=True)
    assert [decision["action"] for decision in run.logged("decision")] == ["open", "close"]
    for time, posture in (
        (2.5, REST),
        (5, POSTURES["open"]),
        (10.5, POSTURES["open"]),
        (15.9, POSTURES["close"]),
    ):
        assert (run.posture(time) == posture).all()


def test_closing_stops_on_contact_and_a_fault_does_not_drop_what_is_held(scene, play, fakes):
    source = scene(12, thoughts=[(2, 4, "first"), (4, 7, "second")])
    source.samples[800] = np.nan
    hand = fakes.Hand(source.now)
    hand.currents = lambda: 500.0 * (hand.postures[-1] > 120) * (source.now() > 5)
    run = play(source, ["classifier"], OPEN_AND_CLOSE, always_on=True, hand=hand)
    assert 120 < run.posture(7.5)[2] < 170 and (run.posture(7.5) == run.posture(11.9)).all()
    assert run.logged("fault")[0]["fault"] == "nan"


def test_a_continuous_decoder_steers_the_fingers_of_the_chosen_grasp(scene, play):
    run = play(scene(9, [2], [(2, 6, "second")]), ["continuous", "classifier", "detector"])
    assert [(trial["grasp"], trial["outcome"]) for trial in run.logged("trial")] == [("lateral", "failure")]
    steered = np.array([run.posture(time) for time in np.arange(4, 8, 0.1)])
    assert (steered[:, 0] == 120).all() and steered[:, 2].std() > 10
    recording = cg.read(run.path)
    assert recording.channel_names[5:] == [
        *(f"decoded_{name}" for name in SYNERGY_NAMES),
        *(f"classifier_{name}" for name in CLASSES),
        *(f"detector_{name}" for name in ("rest", "onset", "detected")),
        *HAND_CHANNELS,
    ]
    # Each output is recorded from the sample that completed it, and published with that sample's stamp.
    assert np.flatnonzero(recording.get(["detector_detected"]) == 1).tolist() == [204, 205, 206, 207, 208]
    np.testing.assert_allclose(run.stamps["classifier"], np.arange(4, 900, 5) / 100)


def test_with_no_trials_the_classifier_turns_the_thumb_while_the_decoder_steers(scene, play):
    source = scene(9, thoughts=[(1, 4, "second"), (4, 9, "first")])
    run = play(source, ["continuous", "classifier"], always_on=True, mode="continuous")
    assert (run.posture(3.5)[0], run.posture(8)[0]) == (120, 220) and run.logged("trial") == []


def test_the_display_shows_the_evidence_and_tells_each_decision(scene, play, capsys):
    run = play(scene(4, [2], [(2, 4, "second")]))
    with Display(run.loop) as display:
        display.update()
    assert ": lateral." in capsys.readouterr().out
    assert f"{'lateral':<16}{'#' * 11:.<32} 0.33" in display._lines()


def spoil(source, fault):
    """Plant a fault at 3 s."""
    if fault == "nan":
        source.samples[300, 0] = np.nan
    elif fault == "amplitude":
        source.samples[300, 0] = 1e5
    elif fault == "flat":
        source.samples[296:304, :3] = 0
    elif fault == "jump":
        source.stamps[300:] += 0.3
    elif fault == "stall":
        source.arrivals[300:360] = 3.6


@pytest.mark.parametrize("fault", ["nan", "amplitude", "flat", "jump", "stall", "hand"])
@pytest.mark.parametrize("kinds", [["detector"], ["detector", "classifier"], ["classifier"]], ids="+".join)
def test_no_fault_and_no_unsettled_filter_starts_a_movement(scene, play, fakes, fault, kinds):
    """Each output would move the hand, had it come at another time or had the evidence survived."""
    onsets = [0.0, 0.2, 0.4, 0.45, 3.0, 3.1, 3.3, 3.45] + [2.3] * (len(kinds) == 2)
    source = scene(7, onsets, [(0, 1.5, "first"), (2.3, 4.5, "first")])
    spoil(source, fault)
    hand = fakes.Hand(source.now, (2.98, 3.6) if fault == "hand" else (0, 0))
    run = play(source, kinds, always_on=kinds == ["classifier"], hand=hand)
    assert fault in [entry["fault"] for entry in run.logged("fault")] and run.logged("resume")
    assert not run.moved and not any(
        entry["trusted"] for entry in run.logged("detection") if entry["at"] != 234
    )
    assert [decision["outcome"] for decision in run.logged("decision")] == ["aborted"] * (len(kinds) == 2)


@pytest.mark.parametrize("kinds", [["detector"], ["detector", "classifier"], ["classifier"]], ids="+".join)
def test_the_same_outputs_without_the_fault_move_the_hand(scene, play, kinds):
    source = scene(7, [3.0] + [2.3] * (len(kinds) == 2), [(2.3, 4.5, "first")])
    assert play(source, kinds, always_on=kinds == ["classifier"]).moved


def test_actions_come_from_rules_or_from_the_classes_names():
    classes = ["Stimulus/left", "Cue/lateral", "open", "rest"]
    assert class_actions(["left:close", "open:none"], classes) == {
        "Stimulus/left": "close",
        "Cue/lateral": "lateral",
    }
    for rule, message in (
        ("left", "CLASS:ACTION"),
        ("left:wave", "CLASS:ACTION"),
        ("opn:open", "mean 'open'"),
    ):
        with pytest.raises(CortigraspError, match=message):
            class_actions([rule], classes)
