"""Forked children, for work that holds the interpreter's lock and so gains nothing from threads."""

import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NoReturn, TypeVar

Item = TypeVar("Item")
Returned = TypeVar("Returned")

_SECONDS_TO_CLEAN_UP = 2
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_OWN_PROCESS = threading.Event()
_BETWEEN_FORKS = threading.Lock()
_TICKER = "cortigrasp-ticker"


def allow_helpers() -> None:
    """Declare that this process belongs to a command, and not to a user's program, so that it may fork."""
    _OWN_PROCESS.set()


def can_have_helpers() -> bool:
    """A child would inherit the locks that other threads hold, so only `repeating` ones may exist.

    Nor can a child use CUDA once its parent has, and Lightning starts CUDA even to train on the CPU.
    """
    torch = sys.modules.get("torch")
    if torch is not None and torch.cuda.is_initialized():
        return False
    n_threads = sum(thread.name != _TICKER for thread in threading.enumerate())
    return _OWN_PROCESS.is_set() and sys.platform == "linux" and n_threads == 1


@contextmanager
def repeating(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call `action` every so often during the block, on a thread that rests whenever the process forks."""
    ended = threading.Event()

    def tick() -> None:
        while not ended.wait(seconds):
            with _BETWEEN_FORKS:
                action()

    ticker = threading.Thread(target=tick, name=_TICKER, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        ended.set()
        ticker.join()


def try_fork() -> int | None:
    """As `os.fork`, or None if the system has no room for another process."""
    with _BETWEEN_FORKS, warnings.catch_warnings(), suppress(OSError):
        # Python warns of forks beside threads. Our children do one job, and take none of their locks.
        warnings.simplefilter("ignore", DeprecationWarning)
        return os.fork()
    return None


def _end_at_first_signal() -> None:
    """Ctrl-C reaches a child, and then its parent's SIGTERM does. That must not cut its clean-up short."""

    def end(*_: object) -> None:
        for number in _ENDING_SIGNALS:
            signal.signal(number, lambda *_: None)  # with SIG_IGN, Python would complain of a waiting one
        raise KeyboardInterrupt

    for number in _ENDING_SIGNALS:
        signal.signal(number, end)


@contextmanager
def with_helpers(
    work: Callable[[Item], Returned], items: Sequence[Item], n_helpers: int, most_seconds: int | None = 60
) -> Iterator[Iterator[Returned]]:
    """Let children start on the last items at once, and yield the results in order.

    The parent does the items that no child has taken, as it iterates. It also repeats any that failed or
    warned in a child, so that the user sees the same as without helpers. `work` must use one thread. A
    child that spends `most_seconds` on one item is taken to be stuck.
    """
    n_helpers = min(n_helpers, len(items) - 1)
    if n_helpers < 1 or not can_have_helpers():
        yield map(work, items)
        return
    children: list[int] = []
    parent = os.getpid()
    with ExitStack() as ending:
        folder = Path(ending.enter_context(tempfile.TemporaryDirectory(prefix="cortigrasp-helpers-")))
        ending.callback(end_children, children)
        for _ in range(n_helpers):
            child = try_fork()
            if child == 0:
                _help_and_exit(work, items, folder, parent, most_seconds)
            if child:
                children.append(child)
        yield _results(work, items, folder, children)


def _results(
    work: Callable[[Item], Returned], items: Sequence[Item], folder: Path, children: list[int]
) -> Iterator[Returned]:
    for index, item in enumerate(items):
        if not _claim(folder, index):
            wait_for(children)
        answer = folder / f"{index}.answer"  # in a folder that only this user can write to
        yield pickle.loads(answer.read_bytes()) if answer.exists() else work(item)


def _help_and_exit(
    work: Callable[[Item], Returned],
    items: Sequence[Item],
    folder: Path,
    parent: int,
    most_seconds: int | None,
) -> NoReturn:
    try:
        _end_at_first_signal()
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        for index in reversed(range(len(items))):
            if os.getppid() != parent:  # it was killed
                break
            if not _claim(folder, index):
                continue
            signal.alarm(most_seconds or 0)
            with warnings.catch_warnings(record=True) as warned:
                result = work(items[index])
            if not warned:
                draft = folder / f"{index}.draft"
                draft.write_bytes(pickle.dumps(result))
                draft.replace(draft.with_suffix(".answer"))
    finally:
        os._exit(0)  # without the parent's clean-up, and without flushing its buffers a second time


def _claim(folder: Path, index: int) -> bool:
    """Say whether this process is the first to take the item on."""
    try:
        (folder / str(index)).mkdir()
    except FileExistsError:
        return False
    return True


def wait_for(children: list[int]) -> None:
    while children:
        with suppress(ChildProcessError):
            os.waitpid(children[-1], 0)
        children.pop()


def end_children(children: list[int]) -> None:
    """Let each child remove its unfinished files, and then kill it."""
    deadline = time.monotonic() + _SECONDS_TO_CLEAN_UP
    for child in children:
        with suppress(ProcessLookupError):
            os.kill(child, signal.SIGTERM)
    while children:
        with suppress(ChildProcessError):
            while not os.waitpid(children[-1], os.WNOHANG)[0]:
                if time.monotonic() > deadline:
                    os.kill(children[-1], signal.SIGKILL)
                time.sleep(0.005)
        children.pop()
