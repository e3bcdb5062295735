"""Preparing a command's own process, and importing torch and Lightning sooner."""

import ctypes
import gc
import os
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, with their values in bytes.
_MALLOC_OPTIONS = {-1: 2**27, -3: 2**25}
_OWN_PROCESS = threading.Event()


def is_own_process() -> bool:
    """Say whether this process belongs to a command, and not to a user's program."""
    return _OWN_PROCESS.is_set()


@contextmanager
def loading_torch() -> Iterator[None]:
    """Keep the garbage collector off the libraries' objects, which it would else search for seconds.

    A program that has loaded torch itself is left as it is.
    """
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    _OWN_PROCESS.set()
    _avoid_page_faults()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _avoid_page_faults() -> None:
    """Linux hands out each new tensor page by page, which can take a fifth of a run's time.

    So freed memory is kept for the next tensor, and torch asks for huge pages, as NumPy does.
    """
    with suppress(OSError):
        if "[madvise]" in _HUGE_PAGES.read_text(encoding="ascii"):
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        for option, n_bytes in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, n_bytes)
