"""Work that forked children help with gives what the parent would have got alone."""

import os
import signal
import sys
import time
import warnings

import pytest

from cortigrasp.io import _processes
from cortigrasp.io._processes import with_helpers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")


@pytest.fixture
def as_a_command(monkeypatch):
    monkeypatch.setattr(_processes, "can_have_helpers", lambda: True)


def wait_for(path):
    while not path.exists():
        time.sleep(0.01)


def test_a_users_program_is_not_forked():
    with with_helpers(lambda item: os.getpid(), range(3), 2) as results:
        time.sleep(0.1)
        assert set(results) == {os.getpid()}


@pytest.mark.usefixtures("as_a_command")
@pytest.mark.parametrize("fault", [None, "warns", "raises", "dies"])
def test_the_results_are_the_same_whatever_happens_in_a_child(tmp_path, fault):
    parent, done_here = os.getpid(), []

    def square(number):
        if os.getpid() == parent:
            done_here.append(number)
        elif number == 4:
            (tmp_path / "started").touch()
            if fault == "warns":
                warnings.simplefilter("always")
                warnings.warn("A glyph is missing.", stacklevel=1)
            if fault == "raises":
                raise ValueError(number)
            if fault == "dies":
                os._exit(1)
        return number**2

    with with_helpers(square, range(5), 2) as results:
        wait_for(tmp_path / "started")
        assert list(results) == [0, 1, 4, 9, 16]
    assert (4 in done_here) == (fault is not None)


@pytest.mark.usefixtures("as_a_command")
def test_an_error_in_the_parent_ends_the_child(tmp_path):
    def linger(item):
        (tmp_path / "draft").write_text(str(os.getpid()))
        (tmp_path / "draft").rename(tmp_path / "child")
        time.sleep(60)

    with pytest.raises(KeyboardInterrupt), with_helpers(linger, range(2), 1):
        wait_for(tmp_path / "child")
        raise KeyboardInterrupt
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "child").read_text()), 0)


@pytest.mark.usefixtures("as_a_command")
def test_a_second_signal_does_not_cut_a_childs_clean_up_short(tmp_path):
    def interrupted(item):
        try:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(60)
        finally:
            (tmp_path / "cleaning").touch()
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.05)
            (tmp_path / "clean").touch()

    with with_helpers(interrupted, range(2), 1):
        wait_for(tmp_path / "cleaning")
    assert (tmp_path / "clean").exists()
