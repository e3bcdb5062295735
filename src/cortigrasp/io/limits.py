"""Guards against damaged files: what cannot be true, what cannot fit, and what crashes a library."""

import faulthandler
import os
import pickle
import re
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NoReturn, TypeVar

from cortigrasp.errors import CortigraspError, CortigraspWarning, notice

MAX_CHANNELS = 16_384
MAX_HEADER_BYTES = 32 * 2**20
MIN_SFREQ, MAX_SFREQ = 1e-4, 1e7
# Rates that differ by less are one nominal rate, estimated from two sets of time stamps.
RATE_TOLERANCE = 1e-3
_READ_LESS = (
    "Use a shorter recording or fewer channels, or a format that is read in chunks "
    "(BCI2000, BrainVision, EDF, FIF, NWB)."
)
Read = TypeVar("Read")
# A reader that takes longer than this is caught in a loop. A sound file takes about a hundredth of it.
_CPU_SECONDS, _CPU_SECONDS_A_MEGABYTE = 60, 10


def damaged(path: Path, cause: str) -> CortigraspError:
    return CortigraspError(f"{path.name} is damaged: {cause}. Copy or export the file again.")


def check_channel_count(path: Path, count: int) -> None:
    if not 1 <= count <= MAX_CHANNELS:
        raise CortigraspError(
            f"{path.name} claims {count:,} channels, and 1 to {MAX_CHANNELS:,} can be read. "
            "If that is not its true count, copy or export the file again."
        )


def check_rate(path: Path, sfreq: float) -> float:
    if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise damaged(path, f"it gives a sampling rate of {sfreq:g} Hz")
    return float(sfreq)


def whole_frames(
    path: Path, n_bytes: int, frame_bytes: int, promised: int | None, word: str = "sample"
) -> int:
    """Count the samples or records that are there in full. Only the last one may be cut off."""
    held, rest = divmod(max(n_bytes, 0), frame_bytes)
    if promised is not None and promised > held + bool(rest):
        raise CortigraspError(
            f"{path.name} is truncated: its header promises {promised:,} {word}s, and it holds {held:,}. "
            "Copy or export the file again."
        )
    if not held:
        raise CortigraspError(f"{path.name} is empty or truncated: it holds no whole {word}. Copy it again.")
    if promised is not None and promised <= held:
        if promised < held:
            notice(
                f"{path.name} holds {held:,} {word}s. Only the {promised:,} that its header states are read."
            )
        return promised
    if rest:
        notice(f"{path.name} is cut off (truncated) in mid-{word}. Its {held:,} whole {word}s are read.")
    return held


def check_fits(n_bytes: float, what: str, remedy: str = _READ_LESS) -> None:
    free = free_memory()
    if free is not None and n_bytes > free:
        raise CortigraspError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )


def free_memory() -> int | None:
    """Return the bytes that the system, and the container if there is one, can still give."""
    bounds = []
    with suppress(AttributeError, ValueError, OSError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        found = re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        if found:
            bounds.append(int(found[1]) * 1024)
    with suppress(OSError, ValueError):
        bounds.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(OSError, TypeError):  # a cap on the address space, as clusters set
        cap = re.search(r"Max address space\s+(\d+)", Path("/proc/self/limits").read_text())
        if cap:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            bounds.append(int(cap[1]) - pages * os.sysconf("SC_PAGE_SIZE"))
    return min(bounds, default=None)


@contextmanager
def library_errors(path: Path, format_name: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into our error."""
    try:
        yield
    except (CortigraspError, CortigraspWarning, PermissionError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise CortigraspError(
            f"{path.name} cannot be read as {format_name}; it may be truncated or damaged ({detail}). "
            "Copy or export the file again."
        ) from error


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
