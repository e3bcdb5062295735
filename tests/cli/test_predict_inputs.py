"""`predict` finds the decoder's channels in other arrays, and the remedies that its errors name work."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import cortigrasp as cg

TRAIN, TEST = np.random.default_rng(0).normal(0, 20, (2, 600, 4))
QUICK = {"data.sfreq": 10, "cv.folds": 3, "chance.surrogates": 0, "decoder": "wiener", "decoder.n_lags": 1}
QUICK |= {"analyses.electrodes": False, "analyses.bands": False, "save.figures": False}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A decoder in volts, fitted on one of a file's two arrays of one shape."""
    folder = tmp_path_factory.mktemp("arrays")
    savemat(folder / "a.mat", {"train_data": TRAIN, "test_data": TEST, "train_dg": TRAIN @ [1, 2, 3, 4]})
    data = {"data.neural": "train_data", "data.targets": ["train_dg"], "data.unit": "uV"}
    cg.run("features", folder / "a.mat", QUICK | data, out=folder / "run")
    return folder


def expected(fitted):
    return cg.load(fitted / "run").predict(TEST * 1e-6)[:, 0]


def test_second_array_of_the_file_is_decoded_and_not_the_first(cli, fitted, tmp_path):
    words = ["predict", fitted / "run", fitted / "a.mat", "--out", tmp_path / "out.csv"]
    assert cli(*words, "data.neural=test_data", "data.unit=uV")[0] == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").train_dg, expected(fitted), rtol=1e-6)


def test_only_array_is_found_and_the_unit_that_the_error_names_works(cli, fitted, tmp_path):
    np.savez(tmp_path / "b.npz", run2=TEST)
    words = ["predict", fitted / "run", tmp_path / "b.npz", "--out", tmp_path / "out.csv"]
    status, _, err = cli(*words)
    assert status == 2
    assert cli(*words, re.search(r"data\.unit=\w+", err)[0])[0] == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").train_dg, expected(fitted), rtol=1e-6)


@pytest.mark.parametrize("settings", [[], ["data.neural=other"]])
def test_array_of_another_width_is_refused(cli, fitted, tmp_path, settings):
    np.savez(tmp_path / "b.npz", other=np.c_[TEST, TEST[:, 0]])
    status, _, err = cli(
        "predict", fitted / "run", tmp_path / "b.npz", "--out", tmp_path / "o.csv", *settings
    )
    assert status == 2 and "train_data_1" in err
