"""The text exports of particular programs."""

from pathlib import Path

from cortigrasp.io._contents import Contents, Hints


def read_export(path: Path, lines: list[str], separator: str, hints: Hints) -> Contents | None:
    return None
