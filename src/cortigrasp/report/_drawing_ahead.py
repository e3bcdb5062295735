"""Drawing figures on a second core. Matplotlib holds the interpreter's lock, so that takes a process."""

import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from cortigrasp.io import try_fork
from cortigrasp.report._page import DrawAll, Plot, draw_all, draw_png

_MOST_SECONDS = 60  # after which the child is taken to be stuck, and the parent draws the rest


@contextmanager
def drawing_ahead(plots: Sequence[Plot], simulated: bool) -> Iterator[DrawAll]:
    """Let a forked child start on the plots, and yield what draws the rest and gives all of them by name.

    A plot that fails or warns in the child is drawn again by the parent, where the user gets to see why.
    """
    if len(plots) < 2 or sys.platform != "linux" or threading.active_count() > 1:
        yield draw_all
        return
    with tempfile.TemporaryDirectory(prefix="cortigrasp-figures-") as name:
        folder = Path(name)
        child = try_fork()
        if child == 0:
            _draw_and_exit(plots, simulated, folder)

        def finish(wanted: Sequence[Plot], simulated: bool) -> dict[str, bytes]:
            nonlocal child
            images = {plot.name: draw_png(plot, simulated) for plot in wanted if _claim(plot, folder)}
            _wait_for(child)
            child = None
            images |= {path.stem: path.read_bytes() for path in folder.glob("*.png")}
            return {plot.name: images.get(plot.name) or draw_png(plot, simulated) for plot in wanted}

        try:
            yield finish
        finally:
            if child:
                with suppress(ProcessLookupError):
                    os.kill(child, signal.SIGKILL)
            _wait_for(child)


def _draw_and_exit(plots: Sequence[Plot], simulated: bool, folder: Path) -> NoReturn:
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(_MOST_SECONDS)
        for plot in reversed(plots):
            if not _claim(plot, folder):
                break
            with warnings.catch_warnings(record=True) as warned:
                image = draw_png(plot, simulated)
            if not warned:
                draft = folder / f"{plot.name}.part"
                draft.write_bytes(image)
                draft.replace(draft.with_suffix(".png"))
    finally:
        os._exit(0)  # without the parent's clean-up, and without flushing its buffers a second time


def _claim(plot: Plot, folder: Path) -> bool:
    """Say whether this process is the first to take the plot on."""
    try:
        (folder / plot.name).mkdir()
    except FileExistsError:
        return False
    return True


def _wait_for(child: int | None) -> None:
    if child:
        with suppress(ChildProcessError):
            os.waitpid(child, 0)
