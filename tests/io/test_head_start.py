"""Work that a child does ahead gives the parent its result, or leaves the work to it."""

import os
import sys
import time
import warnings

import numpy as np
import pytest

from cortigrasp.io import _head_start
from cortigrasp.io._head_start import head_start

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")


@pytest.fixture
def as_a_command(monkeypatch):
    monkeypatch.setattr(_head_start, "can_have_helpers", lambda: True)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})


def test_a_users_program_is_not_forked():
    with head_start(os.getpid) as result:
        assert result() is None


@pytest.mark.usefixtures("as_a_command")
@pytest.mark.parametrize("n_arrays", [0, 1, 4])
def test_arrays_come_back_whole_and_can_be_changed(n_arrays):
    grid = np.arange(35.0).reshape(5, 7)
    arrays = [grid.T, np.arange(3, dtype=np.int8), grid[::2, 1:], np.empty(0)][:n_arrays]
    with head_start(lambda: (os.getpid(), arrays)) as result:
        child, found = result()
    assert child != os.getpid()
    for ours, expected in zip(found, arrays, strict=True):
        ours += 1
        np.testing.assert_array_equal(ours, expected + 1, strict=True)


@pytest.mark.usefixtures("as_a_command")
@pytest.mark.parametrize("fault", ["warns", "raises", "dies", "cannot pickle"])
def test_a_child_in_trouble_gives_nothing(fault):
    def work():
        if fault == "warns":
            warnings.simplefilter("always")
            warnings.warn("The user must see this.", stacklevel=1)
        if fault == "raises":
            raise ValueError
        if fault == "dies":
            os._exit(1)
        return work if fault == "cannot pickle" else 1

    with head_start(work) as result:
        assert result() is None


@pytest.mark.usefixtures("as_a_command")
def test_an_error_in_the_parent_ends_the_child(tmp_path):
    def linger():
        (tmp_path / "draft").write_text(str(os.getpid()))
        (tmp_path / "draft").rename(tmp_path / "child")
        time.sleep(60)

    with pytest.raises(KeyboardInterrupt), head_start(linger):
        while not (tmp_path / "child").exists():
            time.sleep(0.01)
        raise KeyboardInterrupt
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "child").read_text()), 0)
