"""One piece of work in a forked child, while the parent does something else."""

import mmap
import os
import pickle
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO, NoReturn, TypeVar

from cortigrasp.io._processes import can_have_helpers, end_children, try_fork, wait_for

Returned = TypeVar("Returned")


@contextmanager
def head_start(work: Callable[[], Returned]) -> Iterator[Callable[[], Returned | None]]:
    """Start the work, and yield what waits for its result.

    That is None if there was no child, or if the work failed or warned there. The caller then does it itself,
    so that the user sees the same either way.
    """
    if not (can_have_helpers() and hasattr(os, "memfd_create") and len(os.sched_getaffinity(0)) > 1):
        yield lambda: None
        return
    with ExitStack() as ending:
        summary, arrays = (ending.enter_context(_file_in_memory()) for _ in range(2))
        child = try_fork()
        if child == 0:
            _work_and_exit(work, summary, arrays)
        children = [child] if child else []
        ending.callback(end_children, children)

        def result() -> Returned | None:
            wait_for(children)
            summary.seek(0)
            try:
                pickled, places = pickle.load(summary)
            except (EOFError, pickle.UnpicklingError):
                return None
            shared = memoryview(mmap.mmap(arrays.fileno(), 0, access=mmap.ACCESS_COPY))
            return pickle.loads(pickled, buffers=[shared[start:stop] for start, stop in places])

        yield result


def _file_in_memory() -> BinaryIO:
    """It has no name, so no one else can write to it, and nothing is left behind."""
    return os.fdopen(os.memfd_create("result"), "w+b")


def _work_and_exit(work: Callable[[], object], summary: BinaryIO, arrays: BinaryIO) -> NoReturn:
    """Write the result's arrays apart from the rest, so that the parent need not copy them."""
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # it has nothing to clean up
        with warnings.catch_warnings(record=True) as warned:
            result = work()
        buffers: list[pickle.PickleBuffer] = []
        pickled, places = pickle.dumps(result, protocol=5, buffer_callback=buffers.append), []
        arrays.write(b"\0")  # an empty file cannot be mapped
        for buffer in buffers:
            start = arrays.seek(-arrays.tell() % 64, os.SEEK_CUR)
            places.append((start, start + arrays.write(buffer.raw())))
        arrays.flush()
        if not warned:
            pickle.dump((pickled, places), summary)
            summary.flush()
    finally:
        os._exit(0)
