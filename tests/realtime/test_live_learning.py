"""`live --learn` equals `adapt=supervised`, learns only from sound cued trials, and saves the result."""

import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.data.grasps import GRASPS, grasp_posture
from cortigrasp.features.targets import MOTORS_TO_SYNERGIES
from cortigrasp.realtime.control import ControlSettings, synergy_map
from cortigrasp.realtime.drivers import SimulatedHand
from cortigrasp.realtime.intent import CueSettings
from cortigrasp.realtime.learning import LearningDecoder
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.stream import StreamDescription
from cortigrasp.realtime.success import read_log
from cortigrasp.simulation.grasping import participant_eeg
from cortigrasp.simulation.imagery import MOTOR_CAP, Participant, imagery_eeg

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

QUICK = {"cv.folds": 3, "chance.surrogates": 0, "save.figures": False}
QUICK |= {f"analyses.{name}": False for name in ("maps", "bands", "eyes")}
STUDIES = {"motor_imagery": {"task.decision": [0.5, 2.5], "task.step": 9}, "onset": {"task.window": [0, 2]}}


def cued(person, n_trials=14):
    return imagery_eeg(0, 0.7, n_trials, channel_names=MOTOR_CAP, person=person)


@pytest.fixture(scope="module")
def starts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("starts")
    return {
        study: cg.run(study, cued(1, 30), QUICK | own, progress=False).save(folder / study)
        for study, own in STUDIES.items()
    }


def replayed(
    fakes, recording, start, out, settings=None, edit=lambda samples: None, after_tick=None, **options
):
    """Return the loop and its learner, once they have met a recording faster than real time."""
    names = recording.channel_names
    samples = 1e6 * recording.get(names)
    edit(samples)
    source = fakes.Source(samples, names, [(event.onset, event.label) for event in recording.events])
    ones = np.ones(len(names))
    source.description = StreamDescription("amp", names, 100.0, 1e-6 * ones, ones > 0, speed=1 + 1e-12)
    source.arrivals = (np.arange(len(samples)) // 10 * 10 + 9) / 100
    source.now = lambda: source.time
    learner = LearningDecoder(cg.load(start))
    settings = settings or ControlSettings("testing", cues=CueSettings(GRASPS, from_markers=True))
    loop = Loop(source, out, settings, decoders=[learner.step], learners=[learner], **options)
    loop.run(lambda: after_tick(loop) if after_tick else None)
    return loop, learner


def offline(study, recording, start):
    settings = {"start": start, "adapt": "supervised", "chance.surrogates": 0}
    return cg.run(study, None, settings, test=recording, progress=False).predictions


def test_a_classifier_gives_the_offline_numbers(fakes, starts, tmp_path):
    loop, learner = replayed(fakes, cued(2), starts["motor_imagery"], tmp_path / "a.vhdr")
    expected = offline("motor_imagery", cued(2), starts["motor_imagery"])[[f"p({name})" for name in GRASPS]]
    logged = [entry for entry in read_log(loop.path) if entry["type"] == "learn"]
    np.testing.assert_allclose([entry["outputs"] for entry in logged], expected, atol=1e-8)
    given = cg.read(loop.path).get([f"decoded_p({name})" for name in GRASPS])[
        [entry["at"] for entry in logged]
    ]
    np.testing.assert_allclose(given, expected, atol=1e-6)
    cues = [(entry["at"], entry["at"] + 400) for entry in read_log(loop.path) if entry["type"] == "cue"]
    assert not any(start + 10 < entry["sample"] < stop for entry in logged for start, stop in cues)

    learner.save(tmp_path / "learnt.safetensors", False, [])
    settings = {"start": starts["motor_imagery"], "cv.folds": 2, "chance.surrogates": 0}
    updated, x = (
        cg.run("motor_imagery", cued(2), settings, progress=False).decoder,
        cued(3).get(MOTOR_CAP)[:1000],
    )
    np.testing.assert_allclose(
        cg.load(tmp_path / "learnt.safetensors").predict(x), updated.predict(x), atol=1e-8
    )
    assert (tmp_path / "learnt.ts").exists()


def test_a_detector_gives_the_offline_numbers(fakes, starts, tmp_path):
    recording = cued(2)
    loop, _ = replayed(fakes, recording, starts["onset"], tmp_path / "a.vhdr")
    expected = offline("onset", recording, starts["onset"])
    given = cg.read(loop.path).get(["decoded_onset"])[(100 * expected["time"]).round().astype(int), 0]
    # Live, an update waits until its cue has ended. Offline it comes as soon as its window has closed.
    since = expected["time"].to_numpy()[:, None] - [event.onset for event in recording.events]
    is_waiting = ((since > 2) & (since < 4.2)).any(axis=1)
    np.testing.assert_allclose(given[~is_waiting], expected["p(onset)"][~is_waiting], atol=1e-5)


def test_nothing_is_learnt_from_a_trial_with_a_fault_or_one_that_is_rejected(fakes, starts, tmp_path):
    onsets = [round(100 * event.onset) for event in cued(2).events]

    def kill(samples):
        samples[onsets[3] + 200 : onsets[3] + 300, 2] = 0

    loop, _ = replayed(fakes, cued(2), starts["motor_imagery"], tmp_path / "a.vhdr", edit=kill)
    learnt = [update.at - 249 for update in loop.learning.updates if update.outcome == "kept"]
    assert learnt[:3] == onsets[:3] and onsets[3] not in learnt and learnt[-1] == onsets[-1]

    def reject_each(loop):
        if loop.learning.updates and loop.learning.updates[-1].outcome == "kept" and loop.last_cue:
            loop.reject_last_trial()

    loop, _ = replayed(
        fakes, cued(2, 6), starts["motor_imagery"], tmp_path / "b.vhdr", after_tick=reject_each
    )
    frozen = cg.run(
        "motor_imagery", None, {"start": starts["motor_imagery"]}, test=cued(2, 6), progress=False
    )
    given = [update.outputs[0] for update in loop.learning.updates if update.outputs]
    np.testing.assert_allclose(given, frozen.predictions["p(cylindrical)"], atol=1e-8)


def test_a_continuous_decoder_learns_the_cued_grasp_whatever_the_hand_does(fakes, tmp_path):
    settings = QUICK | {"simulation.n_trials": 12, "decoder": "wiener"}
    start = cg.run("closed_loop", None, settings, progress=False).save(tmp_path / "start")
    chain, recording, found = cg.load(start), participant_eeg(1, n_trials=6), []
    for gain in (0.1, 3.0):
        steering = ControlSettings(
            "testing", synergy_map(chain.target_names, chain.facts.output_scale), (gain,), seed=0
        )
        loop, _ = replayed(
            fakes, recording, start, tmp_path / f"{gain}.vhdr", steering, make_hand=SimulatedHand
        )
        found.append([(update.label, update.error) for update in loop.learning.updates])
    assert found[0] == found[1] and len(found[0]) >= 4
    first = loop.learning.updates[0]
    decoded = cg.read(loop.path).get([f"decoded_{name}" for name in chain.target_names])[
        first.at - 199 : first.at + 1
    ]
    cued_grasp = grasp_posture(first.label, np.arange(200) / 100) @ MOTORS_TO_SYNERGIES
    assert first.error == pytest.approx(np.mean((decoded - cued_grasp) ** 2), rel=1e-3)


def test_a_new_person_goes_from_anothers_decoder_to_their_own(cli, starts, loopback, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    start = starts["motor_imagery"] / "decoder.safetensors"
    before = start.read_bytes()
    status, out, _ = cli(
        "live",
        start,
        "--learn",
        "--participant",
        4,
        "--trials",
        16,
        "--speed",
        500,
        "--seed",
        0,
        "--out",
        "a.vhdr",
    )
    assert status == 0 and "16 kept" in out and "The hand acted on" in out and "(simulated)" in out
    assert start.read_bytes() == before and cg.load("a-classifier.safetensors").facts.simulated
    status, _, said = cli("run", "start=a-classifier.safetensors", "test.path=a.vhdr")
    assert status == 2 and "already learnt from" in said
    status, _, said = cli("live", "a-classifier.ts", "--learn", "--participant", 4)
    assert status == 2 and "keeps nothing to learn with" in said


def test_simulated_people_differ_more_than_their_days_and_react_to_feedback():
    def person(number, day):
        return Participant(GRASPS, MOTOR_CAP, 30, 100, 1.0, np.random.default_rng(0), number, day)

    def apart(a, b):
        return 1 - np.corrcoef(a.read(0, 3000)[:, 2], b.read(0, 3000)[:, 2])[0, 1]

    assert apart(person(1, 0), person(2, 0)) > 3 * apart(person(1, 0), person(1, 1)) > 0
    powers = []
    for was_right in (True, False):
        own = person(1, 0)
        for _ in range(10):
            own.feel(was_right)
        own.attempt("cylindrical", 10)
        powers.append(np.diff(own.read(1050, 1350)[:, 2]).var())
    assert powers[0] < powers[1]
