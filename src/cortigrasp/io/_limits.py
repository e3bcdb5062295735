"""Refuse what cannot be true or cannot fit, before anything is allocated."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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
