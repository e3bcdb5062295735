import numpy as np
import pytest

from cortigrasp.data.dataset import Origin
from cortigrasp.evaluation.classification.design import read_design
from cortigrasp.evaluation.classification.folds import TrialFolds, time_and_file_accuracy
from cortigrasp.evaluation.splitters import Splitter, Unit, rotate_folds

ONE_FILE = [Origin()] * 60


def files_of(length, count, subjects=False):
    return [
        Origin(str(file), None, str(file) if subjects else None)
        for file in range(count)
        for _ in range(length)
    ]


def dealt(codes, n_folds=5):
    return np.argsort(np.argsort(codes, kind="stable")) % n_folds


@pytest.mark.parametrize(
    ("codes", "origins", "follows"),
    [
        (np.repeat([0, 1], 30), ONE_FILE, "time"),
        (np.repeat([0, 1], [25, 35]), ONE_FILE, "time"),
        (np.repeat([0, 1, 2], 20), ONE_FILE, "time"),
        (np.repeat([0, 1, 0, 1], 15), ONE_FILE, "time"),
        (np.arange(60) // 3 % 2, files_of(6, 10), "time"),
        (np.repeat([0, 1], 30), files_of(30, 2), "file"),
        (np.repeat([0, 1], 30), files_of(5, 12), "file"),
        (np.arange(60) // 5 % 2, files_of(5, 12, subjects=True), "subject"),
    ],
)
def test_a_class_that_is_the_same_as_time_file_or_subject_cannot_be_tested(codes, origins, follows):
    design = read_design(codes, origins)
    assert (design.follows, design.can_answer(np.zeros(60, int))) == (follows, False)


def test_many_short_runs_are_exchanged_whole():
    codes = np.repeat(np.arange(20) % 2, 5)
    design, folds = read_design(codes, [Origin()] * 100), np.arange(100) // 20
    shuffles = design.shuffles(folds, 50, seed=0).reshape(50, 20, 5)
    assert design.can_answer(folds)
    assert (np.ptp(shuffles, axis=2) == 0).all()
    assert len(np.unique(shuffles, axis=0)) > 40


def test_shuffles_keep_the_class_counts_of_each_file_and_each_fold():
    generator = np.random.default_rng(1)
    codes = np.concatenate([generator.permutation(np.arange(20) < count) for count in (4, 10, 16)]).astype(
        int
    )
    folds = dealt(codes)
    design = read_design(codes, files_of(20, 3))
    shuffles = design.shuffles(folds, 200, seed=0)
    assert design.follows == "file"
    assert (shuffles.reshape(200, 3, 20).sum(axis=2) == [4, 10, 16]).all()
    assert (shuffles @ np.eye(5)[folds] == codes @ np.eye(5)[folds]).all()
    assert len(np.unique(shuffles, axis=0)) == 200


def test_shuffles_keep_a_gradual_change_of_class():
    codes = (np.random.default_rng(0).random(120) < np.linspace(0.05, 0.95, 120)).astype(int)
    shuffles = read_design(codes, [Origin()] * 120).shuffles(dealt(codes), 100, seed=0)
    by_quarter = shuffles.reshape(100, 4, 30).mean(axis=(0, 2))
    np.testing.assert_allclose(by_quarter, codes.reshape(4, 30).mean(axis=1), atol=0.12)
    assert (shuffles != codes).mean() > 0.3


def test_randomised_designs_can_be_tested_and_are_seldom_restricted():
    generator = np.random.default_rng(0)
    designs = [read_design(generator.permutation(np.arange(60) % 2), ONE_FILE) for _ in range(60)]
    assert all(design.can_answer(np.zeros(60, int)) for design in designs)
    assert sum(design.follows is not None for design in designs) <= 5


def test_one_random_order_that_every_file_repeats_can_be_tested():
    codes = np.tile([0, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1, 1, 0], 8)
    assert read_design(codes, files_of(14, 8)).can_answer(dealt(codes))


def test_trials_that_were_sorted_afterwards_are_shuffled_freely_when_the_user_says_so():
    codes = np.repeat([0, 1], 30)
    assert read_design(codes, ONE_FILE, in_order=False).can_answer(dealt(codes))


@pytest.mark.parametrize(
    ("codes", "origins", "folds", "least", "most"),
    [
        (np.repeat([0, 1], 30), ONE_FILE, np.arange(60) % 5, 0.95, 1),
        (np.arange(60) // 10 % 2, files_of(10, 6), np.arange(60) % 5, 1, 1),
        (np.arange(60) // 10 % 2, files_of(20, 3), np.arange(60) // 20, 0.95, 1),
        (np.random.default_rng(0).permutation(np.arange(60) % 2), ONE_FILE, np.arange(60) % 5, 0.35, 0.65),
    ],
)
def test_the_baseline_finds_a_class_in_time_file_or_place_in_the_file(codes, origins, folds, least, most):
    class Given(Splitter):
        holds_out = "file"

        def split(self, units, validate):
            return rotate_folds(folds, False)

    units = [Unit(origin, str(code)) for origin, code in zip(origins, codes, strict=True)]
    assert least <= time_and_file_accuracy(TrialFolds(units, Given())) <= most
