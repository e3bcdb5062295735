"""Errors that name their cause, and notices."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from types import ModuleType

__all__ = ["CortigraspError", "CortigraspWarning"]


class CortigraspError(ValueError):
    """A mistake in the input or the settings. The message names the cause and the remedy.

    It is a `ValueError`. On the command line it ends the program with exit status 2.

    Examples
    --------
    >>> import cortigrasp as cg
    >>> try:
    ...     cg.Recording.from_arrays([[0.0, 1.0]], sfreq=0)
    ... except cg.CortigraspError as error:
    ...     print(error)
    sfreq is 0. Give the sampling rate in Hz, above 0.
    """


class MissingRateError(CortigraspError):
    """A file states no sampling rate, and none was given."""


class MissingEventsError(CortigraspError):
    """A file has none of the events that were asked for."""


class MissingChannelError(CortigraspError):
    """A file has no channel of a name that was asked for. `cause` is the message without its remedy."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause = cause


class OutOfDeviceMemory(CortigraspError):
    """The work does not fit on the device, even in the smallest batches."""


class CortigraspWarning(UserWarning):
    """Something that was changed or left out. A run lists these in its report.

    The manual calls it a notice. Python's warning filters can hide notices, or turn them into errors.

    Examples
    --------
    >>> import warnings
    >>> import cortigrasp as cg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", cg.CortigraspWarning)
    ...     decoder = cg.WienerFilter(n_lags=1, alpha=1.0).fit([[0], [1], [2]], [0, 1, float("nan")])
    """


# The lists that collect notices, innermost last, and whether each passes them on. Each thread has its own.
_collectors: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("collectors", default=())


def notice(message: str) -> None:
    """Tell the user of something that does not stop the work."""
    collectors = _collectors.get()
    if not collectors:
        return warnings.warn(message, CortigraspWarning, stacklevel=3)
    for seen, pass_on in reversed(collectors):
        if message in seen:
            return
        seen.append(message)
        if not pass_on:
            return
    # Past the filters, since none may end a run or hide what it records.
    warnings.showwarning(CortigraspWarning(message), CortigraspWarning, __file__, 0)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or "" where none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) or "none") + more


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise CortigraspError(
            f"{purpose} needs {module}, which cannot be imported ({error}). "
            f"In your cortigrasp checkout, run: pip install '.[{extra}]'"
        ) from error


@contextmanager
def collecting_notices(*, pass_on: bool = True) -> Iterator[list[str]]:
    """Yield a list that gets each of this thread's notices once."""
    seen: list[str] = []
    before = _collectors.set((*_collectors.get(), (seen, pass_on)))
    try:
        yield seen
    finally:
        _collectors.reset(before)


def refuse_foreign(path: Path, mark: str) -> None:
    """Refuse to replace a file that lacks the mark which ours of its kind have."""
    if path.is_file() and path.stat().st_size and mark.encode() not in path.read_bytes():
        raise CortigraspError(
            f"{path} exists, and cortigrasp did not write it. Delete it, or choose another."
        )
