"""What the verdict rests on, what never stands on both sides of a fold, and defaults that keep a signal."""

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up import RATE, Person, accuracy, run
from scipy import signal

import cortigrasp as cg
from cortigrasp.data.dataset import Origin
from cortigrasp.evaluation.splitters import Unit, make_splitter

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

FEW = ("C3", "Cz", "C4")


def test_nothing_is_decoded_or_saved_before_the_onset():
    person = Person(names=FEW)
    for start, label in zip(person.starts, person.labels, strict=True):
        person.x[0, start + 10 : start + 110] += (1 if label == "left" else -1) * 1e-4 * np.hanning(100)
    found = run("grasp_type", person.raw, features="low_frequency").metrics["classification"]
    before = [score for time, score in zip(found["times"], found["accuracy"], strict=True) if time <= 0]
    assert max(before) < 0.75 and found["headline"] == "final"
    assert found["final"]["accuracy"] > 0.9 and found["final"]["time"] > 0


def test_rest_alone_does_not_carry_the_verdict():
    metrics = run("motor_imagery", Person(("key", "ball", "rest") * 20, 0.4, FEW).raw).metrics
    assert metrics["outcome"] == "rest only" and metrics["classification"]["final"]["p"] < 0.01
    assert run("motor_imagery", Person(("left", "right", "rest") * 15, 0.4, FEW).raw).metrics["decoded"]


def test_unequal_classes_are_judged_by_balanced_accuracy():
    metrics = run("motor_imagery", Person(("rest",) * 80 + ("right",) * 12, 0.65, FEW).raw).metrics
    assert metrics["decoded"] and metrics["classification"]["measure"] == "balanced_accuracy"
    assert metrics["classification"]["baseline"]["accuracy"] == 0.5


def test_swapped_classes_are_told():
    later = Person(mu=0.4, names=FEW, seed=1)
    later.labels = np.where(later.labels == "left", "right", "left")
    metrics = run("motor_imagery", Person(mu=0.4, names=FEW).raw, later.raw).metrics
    assert not metrics["decoded"] and "swapped" in metrics["verdict_text"][0]


def test_one_ruined_fold_is_not_hidden_by_the_median():
    rng = np.random.default_rng(0)
    force = np.abs(np.sin(np.cumsum(rng.uniform(0, 0.3, 3000))))
    x = np.c_[force + 0.2 * rng.standard_normal(3000), rng.standard_normal(3000), force]
    x[1300:1450, 0] += 5
    recording = cg.Recording.from_arrays(x, 10, ["G1", "G2", "Force"])
    metrics = run("features", recording, data__targets=["Force"], cv__folds=10, decoder="wiener").metrics
    assert metrics["targets"]["Force"]["fvaf"] > 0 > metrics["targets"]["Force"]["fvaf_pooled"]
    assert metrics["outcome"] == "not throughout"


def test_a_detector_far_over_its_false_rate_is_not_decoded():
    def day(seed, unmarked):
        person = Person(("go",) * 60, names=FEW, seed=seed)
        for start in person.starts:
            person.x[1, start - 40 : start + 60] -= 80e-6 * np.hanning(100)
        raw = person.raw
        return raw.set_annotations(raw.annotations[:: 1 + unmarked])

    assert run("onset", day(0, 0), day(1, 0)).metrics["decoded"]
    assert run("onset", day(0, 0), day(1, 1)).metrics["outcome"] == "too many false"


@pytest.mark.parametrize("as_test", [False, True])
@pytest.mark.parametrize(
    "copy",
    [
        lambda raw: raw.crop(61.37),
        lambda raw: raw.filter(1, 30, verbose="error"),
        lambda raw: raw.filter(None, 3, verbose="error").crop(20, 150),
        lambda raw: raw.apply_function(lambda x: 1.5 * x + 1e-4),
    ],
)
def test_a_copy_of_a_recording_is_refused(copy, as_test):
    raw = Person().raw
    sides = (raw, copy(raw.copy())) if as_test else ([raw, copy(raw.copy())],)
    with pytest.raises(cg.CortigraspError, match="same samples come twice"):
        run("motor_imagery", *sides)


def test_overlapping_crops_of_noise_decode_nothing():
    person = Person(names=FEW, seed=1)
    crops = mne.concatenate_epochs([person.epochs(tmin, 2).shift_time(0, False) for tmin in (0, 0.2, 0.4)])
    result = run("motor_imagery", crops[np.random.default_rng(0).permutation(len(crops))], adapt="none")
    assert "120 of the 120 cut trials share samples" in " ".join(result.metrics["notices"])
    assert accuracy(result) < 0.7 and not result.metrics["decoded"]


@given(st.lists(st.integers(5, 150), min_size=24, max_size=60), st.sampled_from(["block", "stratified"]))
def test_no_fold_trains_on_a_sample_that_it_tests(gaps, pooled):
    starts = np.cumsum(gaps).tolist()
    units = [Unit(Origin("file"), "ab"[k % 2], span=(0, start, start + 20)) for k, start in enumerate(starts)]
    for fold in make_splitter("block", 3, pooled=pooled).checked_split(units, False):
        assert min(abs(starts[a] - starts[b]) for a in fold.train for b in fold.test) > 20


def test_several_people_are_held_out_whole():
    raws = [Person(("left", "right") * 6, names=FEW, seed=seed).raw for seed in range(3)]
    found = run("motor_imagery", raws, data__subjects=["a", "b", "c"]).metrics["classification"]
    assert found["held_out"]["by"] == "subject"
    pooled = run("motor_imagery", raws, data__subjects=["a", "b", "c"], cv__by="block").metrics
    assert "held_out" not in pooled["classification"]


def test_a_column_of_no_family_is_no_input(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((600, 6))).add_prefix("band").assign(Force=rng.random(600))
    table.assign(dynamo=table.Force).to_csv(tmp_path / "day.csv", index=False)
    result = run("features", tmp_path / "day.csv", data__targets=["Force"], data__sfreq=10)
    assert result.decoder.channel_names == [f"band{k}" for k in range(6)] and not result.metrics["decoded"]


def test_classes_in_blocks_are_not_adapted_away():
    raws = [Person((label,) * 12, 0.7, FEW, seed).raw for seed, label in enumerate(["left", "right"] * 4)]
    result = run("motor_imagery", raws)
    assert accuracy(result) > 0.85 and "frozen" not in result.metrics["classification"]["final"]


def test_a_short_gap_does_not_end_a_trial(tmp_path):
    person = Person(mu=0.5, names=FEW)
    table = pd.DataFrame(1e6 * person.x.T, columns=FEW).assign(time=person.raw.times, label="rest")
    for start, label in zip(person.starts, person.labels, strict=True):
        table.loc[start : start + 4 * RATE - 1, "label"] = label
    table.drop(index=(person.starts[::2, None] + [20, 21, 22]).ravel()).to_csv(
        tmp_path / "eeg.csv", index=False
    )
    result = run(
        "motor_imagery", tmp_path / "eeg.csv", data__event_channels=["label"], data__labels=["left", "right"]
    )
    assert result.metrics["n_trials"] == 40 and result.metrics["classification"]["final"]["window"] > 3.5


@pytest.mark.parametrize(("mains", "stated"), [(50, None), (60, 50), (None, None)])
def test_mains_is_found_in_the_spectrum(mains, stated):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4, 20_000))
    x[:3] += 2 * np.sin(2 * np.pi * (mains or 0) * np.arange(20_000) / 500)
    info = mne.create_info(["G1", "G2", "G3", "Force"], 500, ["ecog"] * 3 + ["misc"])
    info["line_freq"] = stated
    raw = mne.io.RawArray(x, info, verbose="error")
    steps = run("ecog_force", raw, data__targets=["Force"], chance__surrogates=0).decoder.front_end.steps
    assert [hertz for hertz in (50, 60) if f"{hertz} Hz" in " ".join(s for s in steps if "otch" in s)] == (
        [mains] if mains else []
    )


def test_a_drifting_zero_moves_no_onset():
    person = Person(("go",) * 30, names=FEW)
    force = np.linspace(0, 0.5, person.x.shape[1]) + 0.005 * person.rng.standard_normal(person.x.shape[1])
    for start in person.starts:
        force[start : start + 150] += signal.windows.tukey(150, 0.2)
    info = mne.create_info([*FEW, "Force"], RATE, ["eeg"] * 3 + ["misc"])
    raw = mne.io.RawArray(np.vstack([person.x, force]), info, verbose="error")
    assert run("onset", raw, data__targets=["Force"]).metrics["detection"]["n_onsets"] == 30
