"""A broken electrode stops the hand, is named, and is treated alike wherever a decoder is applied."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from made_up import RATE, Person, run

import cortigrasp as cg
from cortigrasp.chain.streaming import open_decoder
from cortigrasp.realtime.control import ControlSettings, explicit_map
from cortigrasp.realtime.intent import ChoiceSettings
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.success import read_log
from cortigrasp.stages.base import run_stages
from cortigrasp.stages.channel_faults import channel_judge

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

NAMES = ("FC3", "C3", "Cz", "C4", "FC4")
BREAKS_AT, MENDED_AT = 2000, 2600  # samples
FAILURES = {
    "flat": lambda x, k: 0 * x[:, k],
    "railed": lambda x, k: 0 * x[:, k] + 0.1875,
    "quiet": lambda x, k: x[:, k] / 15,
    "loud": lambda x, k: x[:, k] * 15,
    "mains": lambda x, k: x[:, k] + 3e-4 * np.cos(np.pi * np.arange(len(x))),
    "bridged": lambda x, k: x[:, k - 1],
}


def with_force(person):
    force = np.zeros(person.x.shape[1])
    for start in person.starts:
        force[start : start + 4 * RATE] = 1
    return cg.Recording.from_arrays(
        np.c_[person.x.T, force],
        RATE,
        [*NAMES, "Force"],
        types=[*["eeg"] * 5, "misc"],
        units=[*["V"] * 5, ""],
    )


def grips(seed):
    return Person(("right",) * 20, 0.3, NAMES, seed)


FORCE = {"data__targets": ["Force"], "features__bands": [[7, 14]], "analyses__electrodes": False}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decoders")
    labels = ("left", "right", "rest") * 14
    classes = run("motor_imagery", Person(labels, 0.4, NAMES).raw, task__decision=[0.5, 2.5])
    classes.export(folder / "classifier.ts")
    force = run("ecog_force", with_force(grips(0)), **FORCE)
    force.save(folder / "force")
    force.export(folder / "force.pt2")
    return folder


@pytest.fixture(scope="module")
def decoders(files):
    return {
        "classifier": open_decoder(files / "classifier.ts"),
        "continuous": open_decoder(files / "force/decoder.ts"),
    }


def resting(failure=None, channel=1, until=None):
    x = Person(("rest",) * 5, names=NAMES, seed=5).x.T[:4500].copy()
    if failure:
        x[BREAKS_AT:until, channel] = FAILURES[failure](x[BREAKS_AT:until], channel)
    return x


@pytest.fixture
def play(fakes, decoders, tmp_path):
    def go(kind, samples, after_tick=lambda loop: None, **options):
        source = fakes.Source(1e6 * samples, NAMES)
        hand, settings = (
            fakes.Hand(source.now),
            ControlSettings("continuous", explicit_map(["Force:index:0:1"], ["Force"])),
        )
        if kind == "classifier":
            choice = ChoiceSettings(
                ["left", "rest", "right"], {"left": "lateral", "right": "cylindrical"}, 10, always_on=True
            )
            settings = ControlSettings("testing", choice=choice)
        loop = Loop(
            source, tmp_path / "run", settings, decoders=[decoders[kind]], make_hand=lambda _: hand, **options
        )
        loop.run(lambda: after_tick(loop))
        return hand, pd.DataFrame(read_log(loop.path))

    return go


@pytest.mark.parametrize("kind", ["classifier", "continuous"])
@pytest.mark.parametrize("failure", FAILURES)
def test_a_failure_stops_the_hand_for_as_long_as_it_lasts(play, kind, failure):
    channel = 1 + list(FAILURES).index(failure) % 4
    hand, log = play(kind, resting(failure, channel)[:3600])
    assert 0 <= hand.stops[0] - BREAKS_AT / RATE <= 0.25 and max(hand.moves) <= hand.stops[0]
    last = log[log.type == "fault"].iloc[-1]
    assert last.fault == failure.replace("railed", "flat") and NAMES[channel] in last.channels
    assert NAMES[channel] in last.message and not {"resume", "decision"} & set(
        log.type[log["sample"] >= BREAKS_AT]
    )


def test_a_sound_signal_stops_nothing_and_a_mended_one_goes_on(play):
    _, log = play("continuous", resting("railed", until=MENDED_AT))
    assert log["sample"][log.type == "fault"].min() >= BREAKS_AT
    assert log["sample"][log.type == "resume"].item() > MENDED_AT + RATE


def test_noise_alone_is_a_fault(play):
    x = resting()
    x[BREAKS_AT:] = x.std(0) * np.random.default_rng(0).standard_normal(x[BREAKS_AT:].shape)
    hand, log = play("continuous", x[:2600])
    assert hand.stops[0] - BREAKS_AT / RATE <= 0.25 and set(log.fault.dropna()) == {"noise"}


def test_the_operator_goes_on_without_a_channel_only_where_the_decoder_can(play, decoders):
    def press_x(loop):
        if loop.fault and loop.clock() > 22 and not pressed:
            pressed.append(loop.go_on_without(loop.fault.channels))

    pressed = []
    hand, log = play("continuous", resting("loud"), press_x)
    assert log.channels[log.type == "without"].item() == ["C3"] and max(hand.moves) > 44
    with pytest.raises(cg.CortigraspError, match="cannot do without C3"):
        play("classifier", resting(), without=["c3"])


@pytest.mark.parametrize("name", ["force/decoder.ts", "force.pt2"])
def test_an_export_tells_when_it_cannot_be_trusted(files, name):
    step, x = open_decoder(files / name), torch.tensor(resting("quiet", 3))
    state, found = step.initial_state(), []
    for chunk in (x[:10], x[10:BREAKS_AT], x[BREAKS_AT : BREAKS_AT + 25]):
        state = step(chunk, state)[1]
        found.append([step.fault_names[int(code)] for code in state[-1][-1]])
        if name.endswith(".ts"):
            assert step.trusted(state) == (len(found) == 2) and torch.equal(
                step.faults(state), state[-1][-1].long()
            )
    assert found == [["sound"] * 5] * 2 + [["sound", "sound", "sound", "quiet", "sound"]]


@given(st.lists(st.integers(0, 2400), max_size=8))
def test_any_chunking_gives_the_same_verdicts_and_outputs(decoders, cuts):
    step, x = decoders["continuous"], torch.tensor(resting("flat", until=2200)[:2400])
    chunks = x.tensor_split(sorted(cuts))
    judge = channel_judge(step.fault_limits, RATE, 1.0)
    assert torch.equal(run_stages(judge, chunks), run_stages(judge, [x]))
    state, outputs = step.initial_state(), []
    for chunk in chunks:
        y, state = step(chunk, state)
        outputs.append(y)
    torch.testing.assert_close(torch.cat(outputs), step(x, step.initial_state())[0])


@pytest.mark.parametrize(("dies_at", "value"), [(0, 0.0), (0, 3e-5), (6000, 0.0)])
@pytest.mark.parametrize("adapt", ["none", "running"])
def test_scoring_predict_and_the_export_treat_a_dead_channel_alike(cli, tmp_path, dies_at, value, adapt):
    later = grips(1)
    later.x[3, dies_at:] = value
    result = run(
        "ecog_force", with_force(grips(0)), with_force(later), adapt=adapt, save__figures=False, **FORCE
    )
    assert result.metrics["targets"]["Force"]["r"] > 0.45
    scored = result.predictions.Force_predicted.to_numpy()[-1000:]
    folder = result.save(tmp_path / "run")
    step = torch.jit.load(folder / "decoder.ts")
    # A stream needs 0.1 s to see that a channel stands still, and running statistics remember that time.
    np.testing.assert_allclose(
        step(torch.tensor(later.x.T), step.initial_state())[0][-1000:, 0], scored, atol=0.03
    )
    later.raw.save(tmp_path / "later_raw.fif", verbose="error")
    assert cli("predict", folder, tmp_path / "later_raw.fif", "--out", tmp_path / "out.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").Force[-1000:], scored, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--action", "left:open", "--action", "rest:close", "--continuous"], "is rest, so it would move"),
        (["--action", "left:open", "--hand", "azzurra:nowhere"], "--unproven"),
    ],
)
def test_what_could_move_a_hand_unasked_is_refused(cli, tmp_path, options, message):
    noise = run("motor_imagery", Person(("left", "right", "rest") * 6, names=NAMES).raw)
    status, printed, error = cli("live", noise.export(tmp_path / "noise.ts"), *options)
    assert status == 2 and message in error
    assert ("not shown to decode (" in printed) == ("--hand" in options)
