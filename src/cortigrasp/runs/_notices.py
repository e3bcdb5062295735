"""Keeping the notices that a piece of work gives."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cortigrasp.errors import CortigraspWarning


@contextmanager
def collecting_notices(*, pass_on: bool = True) -> Iterator[list[str]]:
    """Yield a list that gets each notice once. Other warnings are shown as usual."""
    seen: list[str] = []
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if issubclass(category, CortigraspWarning):
            if str(message) in seen:
                return
            seen.append(str(message))
            if not pass_on:
                return
        show(message, category, *place, **options)

    with warnings.catch_warnings(action="always", category=CortigraspWarning):
        warnings.showwarning = collect
        yield seen
