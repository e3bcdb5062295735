from dataclasses import replace

import numpy as np
import pytest
from reference import stacked, trials
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneGroupOut, StratifiedKFold

import cortigrasp as cg
from cortigrasp.data.dataset import Origin
from cortigrasp.decoders.inputs import Series
from cortigrasp.evaluation.cross_validation import run_folds
from cortigrasp.evaluation.folds import FoldedData, Recipe, plan_blocks
from cortigrasp.evaluation.splitters import SPLITTERS, Unit, fold_numbers, group_names, make_splitter
from cortigrasp.solvers.split import Split
from cortigrasp.testing import check_splitter


def study_units(seed, n_subjects=3, n_sessions=2, n_files=2):
    """Files in a random order, each with 4 to 8 trials of two classes. The last two are the test set."""
    rng = np.random.default_rng(seed)
    places = rng.permutation(list(np.ndindex(n_subjects, n_sessions, n_files)))
    units = []
    for number, (subject, session, _) in enumerate(places):
        origin = Origin(f"file{number}", f"day{session}", f"s{subject}")
        is_test = number >= len(places) - 2
        units += [Unit(origin, "ab"[trial % 2], is_test) for trial in range(rng.integers(4, 9))]
    return units


def groups(units, indices, level):
    names = group_names([unit.origin for unit in units], level)
    return {names[index] for index in indices}


@pytest.mark.parametrize("name", SPLITTERS)
@pytest.mark.parametrize("seed", range(3))
def test_every_splitter_keeps_the_contract(name, seed):
    check_splitter(SPLITTERS[name], seed)


def test_groups_and_strata_are_scikit_learns():
    units = study_units(0)
    labels = [unit.label for unit in units]
    subjects = [unit.origin.subject for unit in units]
    peers = {
        make_splitter("subject", 4): LeaveOneGroupOut().split(labels, groups=subjects),
        make_splitter("block", 4, 7, pooled="stratified"): StratifiedKFold(
            4, shuffle=True, random_state=7
        ).split(labels, labels),
    }
    for splitter, peer in peers.items():
        own = sorted((p.train, p.test) for p in splitter.split(units, False))
        assert own == sorted((train.tolist(), test.tolist()) for train, test in peer)


def test_dealt_folds_are_stratified():
    labels = np.repeat(["a", "b", "c"], [30, 15, 9])
    partitions = SPLITTERS["dealt"](3).split([Unit(label=label) for label in labels], False)
    folds = fold_numbers(partitions, len(labels))
    assert [np.bincount(folds[labels == label]).tolist() for label in "abc"] == [[10] * 3, [5] * 3, [3] * 3]


def test_two_subjects_days_are_different_sessions():
    assert len(make_splitter("session", 5).split(study_units(0), False)) == 6


def test_with_one_training_subject_a_whole_session_validates():
    units = study_units(1, n_subjects=2)
    for partition in make_splitter("subject", 5).split(units, True):
        validation = groups(units, partition.validation, "session")
        assert len(validation) == 1 and not validation & groups(units, partition.train, "session")


def test_a_fixed_test_set_never_trains():
    units = study_units(2)
    partitions = SPLITTERS["test"]().split(units, True)
    assert [p.name for p in partitions] == ["file10", "file11"]
    assert not any(units[index].is_test for p in partitions for index in p.train + p.validation)


def test_unknown_or_single_groups_are_refused_with_a_remedy():
    units = study_units(0, n_subjects=1)
    with pytest.raises(cg.CortigraspError, match="two subjects or more"):
        make_splitter("subject", 5).split(units, False)
    units[3] = replace(units[3], origin=Origin("odd"))
    with pytest.raises(cg.CortigraspError, match=r"data\.sessions"):
        make_splitter("session", 5).split(units, False)
    with pytest.raises(cg.CortigraspError, match="Did you mean 'session'"):
        make_splitter("sessions", 5)


def test_the_rows_that_a_cascade_passes_over_grow_in_proportion_to_the_sessions(monkeypatch):
    passed, convolve = [], Split.convolve
    monkeypatch.setattr(
        Split, "convolve", lambda split, *rest: passed.append(split.n_rows) or convolve(split, *rest)
    )

    def rows_and_r(n_sessions):
        series = Series.of(*trials([2600] * n_sessions), None)
        origins = [Origin(str(number)) for number in range(n_sessions)]
        plan = plan_blocks(make_splitter("file", 5), series.usable(2), series.stretch, origins=origins)
        passed.clear()
        results = run_folds(cg.WienerCascade(2, 1.0), FoldedData(series.split(plan.times, 2), Recipe(), plan))
        return sum(passed), np.mean([result.r.mean() for result in results])

    (few, few_r), (many, many_r) = rows_and_r(3), rows_and_r(30)
    assert many <= 12 * few
    assert many_r == pytest.approx(few_r, abs=0.01)


@pytest.mark.parametrize("sessions", ["abab", "abcd"])
def test_a_held_out_session_is_predicted_as_by_a_ridge_fitted_on_the_others(sessions):
    xs, ys = trials([90, 120, 70, 100], offset=5.0)
    series, decoder = Series.of(xs, ys, None), cg.WienerFilter(3, 10.0)
    origins = [Origin(str(number), session) for number, session in enumerate(sessions)]
    plan = plan_blocks(make_splitter("session", 5), series.usable(3), series.stretch, gap=9, origins=origins)
    results = run_folds(decoder, FoldedData(series.split(plan.times, 3), Recipe(), plan))
    assert [result.fold.name for result in results] == sorted(set(sessions))
    for result in results:
        test = [k for k in range(4) if sessions[k] == result.fold.name]
        train = [k for k in range(4) if k not in test]
        ridge = Ridge(10.0).fit(*stacked([xs[k] for k in train], [ys[k] for k in train], 3))
        x_test, _ = stacked([xs[k] for k in test], [ys[k] for k in test], 3)
        np.testing.assert_allclose(result.predicted, ridge.predict(x_test), atol=1e-8)
