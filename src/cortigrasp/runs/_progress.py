"""How a run says what it is doing."""

from collections.abc import Callable

# Takes what is being done, and the share that is done where that is known.
Progress = Callable[[str, float | None], None]


def silent(label: str, share: float | None) -> None:
    """Show nothing."""
