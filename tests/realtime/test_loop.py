"""Each fault is injected at 2 s, on an injected clock."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cortigrasp.errors import CortigraspError, CortigraspWarning
from cortigrasp.realtime.decoding import Decoding
from cortigrasp.realtime.guard import Limits


def offline(decoder, microvolts):
    return decoder.forward(torch.from_numpy(microvolts[:, ::-1] * 1e-6), decoder.initial_state())[0].numpy()


def pause(hand):
    """Return the times of the commands on either side of the longest wait."""
    longest = np.argmax(np.diff(hand.moves))
    return hand.moves[longest], hand.moves[longest + 1]


def test_a_clean_run_commands_every_tick_once_the_filters_have_settled(rig, fakes):
    source = fakes.Source()
    run = rig(source)
    assert run.hand.moves == []
    run.loop.run()
    assert run.hand.moves[0] == pytest.approx(0.49, abs=0.005)
    np.testing.assert_allclose(np.diff(run.hand.moves), 0.02)
    np.testing.assert_allclose(run.published, offline(run.decoder, source.samples))
    assert run.logged("fault") == [] and run.hand.stops == [source.time]


@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 1000))
def test_bursts_and_jitter_are_no_fault_and_change_no_output(rig, fakes, tmp_path, seed):
    for file in tmp_path.iterdir():
        file.unlink()
    rng, source = np.random.default_rng(seed), fakes.Source(seconds=2)
    ends = np.cumsum(rng.integers(1, 6, 200))
    source.arrivals = ends[np.searchsorted(ends, np.arange(200))] / 100
    source.stamps += rng.uniform(-0.005, 0.005, 200)
    run = rig(source)
    run.loop.run()
    np.testing.assert_allclose(run.published, offline(run.decoder, source.samples))
    assert run.logged("fault") == [] and run.loop.stamps.n_lost == 0


@pytest.mark.parametrize(
    ("where", "value", "kind", "message"),
    [
        (np.s_[200, 1], np.nan, "nan", "NaN or infinity in C4"),
        (np.s_[200, 1], -np.inf, "nan", "NaN or infinity in C4"),
        (np.s_[200, 2], 1200.0, "amplitude", "Implausible amplitude in C3"),
        (np.s_[196:202], 0.0, "flat", "flat"),
    ],
)
def test_a_bad_sample_stops_the_hand_and_does_not_poison_the_filters(rig, fakes, where, value, kind, message):
    source = fakes.Source()
    source.samples[where] = value
    run = rig(source)
    run.loop.run()
    (fault,) = run.logged("fault")
    assert fault["fault"] == kind and message in fault["message"]
    before, after = pause(run.hand)
    assert before < run.hand.stops[0] < 2.02 and after == pytest.approx(2.51, abs=0.005)
    np.testing.assert_allclose(run.published[-198:], offline(run.decoder, source.samples[202:]))


def test_an_offset_a_drift_and_a_blink_are_no_fault(rig, fakes):
    source = fakes.Source()
    source.samples += 50_000 + 0.3 * np.arange(400)[:, None]
    source.samples[200:235, 0] += 700 * np.hanning(35)
    run = rig(source)
    run.loop.run()
    assert run.logged("fault") == []


@pytest.mark.parametrize("factor", [1e-6, 1e3, 1e6])
def test_a_wrong_unit_never_moves_the_hand(rig, fakes, factor):
    source = fakes.Source()
    source.samples *= factor
    run = rig(source)
    run.loop.run()
    assert run.hand.moves == [] and "unit" in run.logged("fault")[0]["message"]


def test_nan_from_the_decoder_never_moves_the_hand(rig, fakes):
    run = rig(fakes.Source(), fakes.Decoder(intercept=np.nan))
    run.loop.run()
    assert run.hand.moves == run.published == [] and "decoder" in run.logged("fault")[0]["message"]


@pytest.mark.parametrize(("jump", "n_lost"), [(0.3, 30), (-0.3, 0)])
def test_a_jump_in_the_time_stamps_restarts_the_filters(rig, fakes, jump, n_lost):
    source = fakes.Source()
    source.stamps[201:] += jump
    run = rig(source)
    run.loop.run()
    assert [fault["fault"] for fault in run.logged("fault")] == ["jump"]
    assert run.loop.stamps.n_lost == n_lost
    before, after = pause(run.hand)
    assert before < 2.02 and before < run.hand.stops[0] <= before + 0.1 and after >= 2.5
    np.testing.assert_allclose(run.published[-199:], offline(run.decoder, source.samples[201:]))


def stamp_on_arrival(source, burst):
    source.arrivals = (np.arange(len(source.samples)) // burst + 1) * burst / 100
    source.stamps = source.arrivals + 1e-5 * (np.arange(len(source.samples)) % burst - burst)


@pytest.mark.parametrize("most", [1, 2, 4096])
def test_bursts_that_are_stamped_on_arrival_settle_and_move_the_hand(rig, fakes, most):
    source = fakes.Source()
    stamp_on_arrival(source, 6)
    source.most = most
    run = rig(source)
    run.loop.run()
    assert run.logged("fault") == [] and run.hand.moves[0] < 0.6
    np.testing.assert_allclose(run.published[:396], offline(run.decoder, source.samples[:396]))


def test_a_lost_burst_stops_the_hand(rig, fakes):
    source = fakes.Source()
    stamp_on_arrival(source, 5)
    source.arrivals[200:] += 0.05
    source.stamps[200:] += 0.05
    run = rig(source)
    run.loop.run()
    assert "jump" in [fault["fault"] for fault in run.logged("fault")] and run.loop.stamps.n_lost == 5
    before, after = pause(run.hand)
    assert before <= 2.0 < run.hand.stops[0] <= 2.1 and after >= 2.5


@pytest.mark.parametrize("speed", [0.1, 30.0])
def test_a_replays_speed_is_no_jump(rig, fakes, speed):
    source = fakes.Source()
    source.description, source.stamps = replace(source.description, speed=speed), source.stamps / speed
    run = rig(source, limits=Limits(delay=0.01))
    run.loop.run()
    assert run.logged("fault") == []
    np.testing.assert_allclose(run.published, offline(run.decoder, source.samples))


@pytest.mark.parametrize("most", [2, 4096])
def test_a_stall_stops_the_hand_and_its_backlog_sends_no_command(rig, fakes, most):
    source = fakes.Source()
    source.arrivals[200:300], source.most = 3.0, most
    run = rig(source)
    run.loop.run()
    assert [fault["fault"] for fault in run.logged("fault")] == ["stall", "backlog"]
    before, after = pause(run.hand)
    assert before < run.hand.stops[0] <= before + 0.1 and after >= 3.0
    assert run.logged("resume")[0]["sample"] >= 292
    np.testing.assert_allclose(run.published, offline(run.decoder, source.samples))


def test_a_switch_that_waited_in_a_backlog_starts_no_trial(rig, fakes):
    source = fakes.Source(markers=[(2.5, "switch")], seconds=6)
    run = rig(source, mode="testing")

    def freeze():
        source.time += 1.0 * (source.n_sent == 200)

    run.loop.run(freeze)
    assert run.logged("fault")[0]["fault"] == "backlog" and run.logged("trial") == []


def test_a_lost_stream_stops_the_hand_and_ends_the_run(rig, fakes):
    source = fakes.Source(seconds=2)
    source.lost = True
    run = rig(source)
    run.loop.run()
    assert run.hand.stops == [run.hand.moves[-1]]
    assert run.logged("fault")[0]["fault"] == "lost" and "lost" in run.logged("end")[0]["reason"]


def test_a_silent_hand_gets_no_commands_until_it_answers(rig, fakes):
    run = rig(fakes.Source(), silent=(2.0, 3.0))
    run.loop.run()
    (fault,) = run.logged("fault")
    assert "does not answer" in fault["message"]
    before, after = pause(run.hand)
    assert before <= run.hand.stops[0] < 2.02 and 3.0 < after < 3.05


def test_a_fault_aborts_the_trial_which_is_not_taken_up_again(rig, fakes):
    source = fakes.Source(markers=[(1.7, "object/lateral"), (1.8, "Comment/switch")], seconds=9)
    source.samples[200] = np.nan
    run = rig(source, mode="testing")
    run.loop.run()
    assert [(trial["grasp"], trial["outcome"]) for trial in run.logged("trial")] == [("lateral", "aborted")]
    assert [entry["phase"] for entry in run.logged("phase")][2:] == ["control", "paused", "return", "rest"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_exception_stops_the_hand_and_closes_the_recording(rig, fakes, error):
    source = fakes.Source()
    run = rig(source)

    def fail():
        if source.n_sent == 200:
            raise error("injected")

    with pytest.raises(error):
        run.loop.run(fail)
    assert run.hand.stops == [run.hand.moves[-1]]
    (end,) = run.logged("end")
    assert (end["sample"], end["reason"]) == (200, f"{error.__name__}: injected")


def test_gain_changes_between_trials_only(rig, fakes):
    source = fakes.Source(markers=[(2.0, "switch")], seconds=8)
    run = rig(source, mode="testing")

    def turn_up():
        if source.n_sent == 300:
            run.loop.control.next_gain = np.array([2.0, 2.0])

    run.loop.run(turn_up)
    _, changed = run.logged("gain")
    assert changed["gain"] == [2, 2] and changed["sample"] > run.logged("trial")[0]["sample"] >= 700


@pytest.mark.parametrize(("rule", "onset"), [("rise:Button", 2.0), ("fall:Button", 2.5), ("key", 3.0)])
def test_a_channel_or_a_key_is_a_switch(rig, fakes, rule, onset):
    source = fakes.Source(names=("Cz", "C4", "C3", "Button"), markers=[(1.8, "switch")])
    source.samples[:, 3] = (source.stamps >= 2) & (source.stamps < 2.5)
    run = rig(source, mode="testing", switch=rule)
    run.loop.run(lambda: source.n_sent == 300 and run.loop.switch.press())
    assert run.logged("trial")[0]["onset"] == pytest.approx(onset, abs=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"channel_names": ["C3", "C4", "Pz"]}, "lacks.*Pz"), ({"sfreq": 250.0}, "100 Hz.*needs 250 Hz")],
)
def test_a_decoder_that_does_not_fit_the_stream_is_refused_at_once(rig, fakes, tmp_path, change, message):
    decoder = fakes.Decoder()
    vars(decoder).update(change)
    with pytest.raises(CortigraspError, match=message):
        rig(fakes.Source(), decoder)
    assert list(tmp_path.iterdir()) == []


def test_unknown_units_are_refused_or_told(fakes):
    source, decoder = fakes.Source(), fakes.Decoder()
    source.description.volts[1] = 0
    with pytest.raises(CortigraspError, match="no unit of voltage for C4.*--unit"):
        Decoding(decoder, source.description, Limits())
    decoder.units = ["", "", ""]
    with pytest.warns(CortigraspWarning, match="unscaled"):
        Decoding(decoder, source.description, Limits())
