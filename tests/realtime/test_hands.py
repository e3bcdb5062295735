import os
import time
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cortigrasp.data.grasps import REST, grasp_posture
from cortigrasp.realtime.drivers import Azzurra, SimulatedHand
from cortigrasp.realtime.hand import BoundedHand, HandError
from cortigrasp.realtime.stream import SampleClock


@given(st.lists(st.tuples(st.integers(-5, 5000), st.lists(st.floats(), min_size=5, max_size=5)), min_size=2))
def test_commands_are_bounded_whatever_is_asked(fakes, steps):
    clock = SampleClock(1000)
    hand = fakes.Hand(clock)
    bounded = BoundedHand(hand, clock, max_speed=400)
    for milliseconds, target in steps:
        clock.n_samples += milliseconds
        bounded.move_towards(np.array(target))
    sent = np.array(hand.postures[1:])
    assert ((sent >= 0) & (sent <= 255) & (sent == sent.round())).all()
    allowed = 400 * np.diff(hand.moves).clip(0, 0.1) + 1  # rounding
    assert (np.abs(np.diff(sent, axis=0)).max(axis=1) <= allowed).all()


def test_after_a_stop_commands_start_from_where_the_hand_is(fakes):
    hand = fakes.Hand(lambda: 1.0)
    bounded = BoundedHand(hand, lambda: 1.0)
    bounded.move_towards(REST)
    bounded.stop()
    hand.postures.append(np.full(5, 77.0))
    bounded.move_towards(REST)
    assert (hand.postures[-1] == 77).all()


def test_the_simulated_hand_has_a_top_speed_and_stops():
    clock = SampleClock(10)
    hand = SimulatedHand(clock)
    hand.move(np.zeros(5))
    clock.n_samples = 1
    hand.stop()
    clock.n_samples = 9
    np.testing.assert_allclose(hand.positions(), [0, 155, 155, 155, 155])


@pytest.mark.parametrize(
    ("thing", "grasp", "held"),
    [
        ("cylindrical", "cylindrical", True),
        ("lateral", "lateral", True),
        ("cylindrical", "lateral", False),
        ("lateral", "cylindrical", False),
        (None, "lateral", False),
    ],
)
def test_current_rises_only_when_the_grasp_suits_the_object(thing, grasp, held):
    clock = SampleClock(50)
    hand = SimulatedHand(clock)
    hand.reach_for(thing)
    for clock.n_samples in range(110):
        hand.move(grasp_posture(grasp, clock()))
    assert (hand.currents()[1:] > 300).tolist() == (hand.positions()[1:] < 199).tolist() == [held] * 4


def test_the_driver_sends_the_documented_frames(emulator):
    with closing(Azzurra(emulator.port, timeout=2)) as hand:
        assert hand.positions().tolist() == [1, 2, 3, 4, 5]
        assert hand.currents().tolist() == [0, 10, 255, 256, 1023]
        hand.move(np.array([0.0, 10, 13, 0x48, 255]))
        hand.stop()
        assert hand.positions().tolist() == [0, 10, 13, 0x48, 255]
    assert b"".join(emulator.frames[:12]).hex() == (
        "45004501450245034504" + "49004901490249034904" + "48000a0d48ff48" + "41"
    )


def test_a_late_answer_is_not_taken_for_the_next(emulator):
    with closing(Azzurra(emulator.port, timeout=2)) as hand:
        os.write(emulator.line, b"\x63")
        while not hand._port.in_waiting:
            time.sleep(0.001)
        assert hand.positions().tolist() == [1, 2, 3, 4, 5]


def test_the_current_is_the_low_ten_bits_of_its_answer(emulator):
    emulator.currents = [0x0400, 0xFC01, 0x8123, 0xFFFF, 0x03FF]
    with closing(Azzurra(emulator.port, timeout=2)) as hand:
        assert hand.currents().tolist() == [0, 1, 0x123, 1023, 1023]


def test_a_silent_or_unplugged_hand_says_so(emulator):
    with closing(Azzurra(emulator.port, timeout=0.5)) as hand:
        emulator.silent = True
        with pytest.raises(HandError, match="does not answer"):
            hand.positions()
        emulator.unplug()
        with pytest.raises(HandError, match="is gone"):
            hand.currents()


def test_a_busy_or_missing_port_says_so(emulator, tmp_path):
    with closing(Azzurra(emulator.port)), pytest.raises(HandError, match="is busy"):
        Azzurra(emulator.port)
    with pytest.raises(HandError, match="cannot be opened"):
        Azzurra(str(tmp_path / "nothing"))
    assert emulator.frames == []
