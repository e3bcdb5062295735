"""Let a compiled library read a file in a process of its own, since a damaged file can crash it."""

import faulthandler
import os
import pickle
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NoReturn, TypeVar

from cortigrasp.errors import CortigraspError

Read = TypeVar("Read")

# A reader that takes longer than this is caught in a loop. A sound file takes about a hundredth of it.
_CPU_SECONDS, _CPU_SECONDS_A_MEGABYTE = 60, 10


def read_in_isolation(read: Callable[[], Read], path: Path, format_name: str) -> Read:
    """Return what `read` returns, and pass on its notices and errors. A crash becomes an error too.

    Where the system cannot fork, as on Windows, `read` runs in this process.
    """
    if not hasattr(os, "fork"):
        return read()
    cpu_seconds = _CPU_SECONDS + _CPU_SECONDS_A_MEGABYTE * path.stat().st_size // 2**20
    receiving, sending = os.pipe()
    with os.fdopen(receiving, "rb") as answers:
        with os.fdopen(sending, "wb") as pipe:
            child = _fork()
            if child == 0:
                answers.close()
                _answer(read, pipe, cpu_seconds)
        if child is None:
            return read()
        try:
            # These bytes come from our own child, and not from the user's file.
            answer = pickle.load(answers)
        except (EOFError, pickle.UnpicklingError):
            answer = None
        except BaseException:
            os.kill(child, signal.SIGKILL)
            raise
        finally:
            answers.close()
            exit_code = _exit_code(child)
    if answer is None and exit_code < 0:
        raise CortigraspError(
            f"{path.name} cannot be read as {format_name}; it is probably damaged (the library that reads "
            f"it stopped: {signal.strsignal(-exit_code)}). Copy or export the file again."
        )
    if answer is None:  # nothing crashed, but the result could not be sent
        return read()
    value, error, told = answer
    for message, category in told:
        warnings.warn(message, category, stacklevel=2)
    if error is not None:
        raise error
    return value


def _fork() -> int | None:
    """As `os.fork`, or None if the system has no room for another process."""
    # Python warns of forks beside threads. This child reads one file, and takes none of their locks.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning), suppress(OSError):
        return os.fork()
    return None


def _answer(read: Callable[[], object], pipe: BinaryIO, cpu_seconds: int) -> NoReturn:
    try:
        import resource

        faulthandler.disable()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        for limit, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_CPU, cpu_seconds)):
            with suppress(ValueError):
                resource.setrlimit(limit, (most, resource.getrlimit(limit)[1]))
        value, error = None, None
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            try:
                value = read()
            except CortigraspError as refusal:
                error = refusal
        messages = [(str(one.message), one.category) for one in told]
        pickle.dump((value, error, messages), pipe, protocol=5)
        pipe.flush()
    finally:
        os._exit(0)


def _exit_code(child: int) -> int:
    """Wait for the child. The code is negative if a signal ended it."""
    with suppress(ChildProcessError):
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return 0
