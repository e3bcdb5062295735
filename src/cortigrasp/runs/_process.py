"""Preparing a command's own process, and importing torch and Lightning sooner."""

import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from cortigrasp.io import allow_helpers
from cortigrasp.study import Settings

_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_MALLOC_OPTIONS = {  # by glibc's numbers for them
    -1: 2**27,  # M_TRIM_THRESHOLD: the bytes of freed memory that are kept
    -3: 2**25,  # M_MMAP_THRESHOLD: a larger block is always given back
    -8: 1,  # M_ARENA_MAX: so that one thread can use what another has freed
}


@contextmanager
def loading_torch() -> Iterator[None]:
    """Keep the garbage collector off the libraries' objects, which it would else search for seconds.

    A program that has loaded torch itself is left as it is.
    """
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    allow_helpers()
    _avoid_page_faults()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def preload_libraries(settings: Settings) -> None:
    """Import what the run will import later, while the collector is off and a simulation may be under way."""
    if settings.features.as_dict().get("ica"):
        import_module("picard")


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
