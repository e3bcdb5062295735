"""Figures that a child process draws are the ones that the parent would have drawn."""

import os
import sys
import threading
import time
import warnings

import pytest

from cortigrasp.report._drawing_ahead import drawing_ahead
from cortigrasp.report._page import Plot, draw_all

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")


@pytest.fixture(autouse=True)
def _one_thread(monkeypatch):
    """Other tests leave idle threads behind."""
    monkeypatch.setattr(threading, "active_count", lambda: 1)


def plots_with(last):
    def label(figure):
        figure.set_size_inches(1, 1)
        figure.text(0.1, 0.5, "first")

    def draw(figure):
        figure.set_size_inches(1, 1)
        last()

    return [Plot("first", "", label), Plot("last", "", draw)]


def wait_for(path):
    while not path.exists():
        time.sleep(0.01)


@pytest.mark.parametrize("fault", [None, "warns", "dies"])
def test_the_images_are_the_same_whatever_happens_in_the_child(tmp_path, fault):
    parent, drawn_here = os.getpid(), []

    def last():
        if os.getpid() == parent:
            drawn_here.append("last")
            return
        (tmp_path / "started").touch()
        if fault == "warns":
            warnings.simplefilter("always")
            warnings.warn("A glyph is missing.", stacklevel=1)
        if fault == "dies":
            os._exit(1)

    plots = plots_with(last)
    with drawing_ahead(plots, simulated=True) as draw:
        wait_for(tmp_path / "started")
        images = draw(plots, True)
    assert drawn_here == ([] if fault is None else ["last"])
    assert images == draw_all(plots, True)


def test_an_error_in_the_parent_ends_the_child(tmp_path):
    def last():
        (tmp_path / "draft").write_text(str(os.getpid()))
        (tmp_path / "draft").rename(tmp_path / "child")
        time.sleep(60)

    with pytest.raises(KeyboardInterrupt), drawing_ahead(plots_with(last), simulated=False):
        wait_for(tmp_path / "child")
        raise KeyboardInterrupt
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "child").read_text()), 0)
