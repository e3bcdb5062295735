"""The manual's table of settings, made from the schema."""

import json
from typing import Any

from cortigrasp.study.settings._schema import Group
from cortigrasp.study.settings._settings import GROUPS, Settings

HEADING = "## Every setting"


def reference_tables() -> str:
    """Return every setting with its default and meaning, as Markdown."""
    parts = [HEADING, "### General", _table(Settings, "")]
    for name, classes in GROUPS.items():
        for group in classes:
            kind = group.defaults().get("kind")
            title = f"`{name}` of kind `{kind}`" if kind else f"`{name}`"
            parts += [f"### {title}", group.__doc__ or "", _table(group, f"{name}.")]
    return "\n\n".join(filter(None, parts)) + "\n"


def _table(group: type[Group], prefix: str) -> str:
    rows = []
    for name, spec in group.specs().items():
        if not spec.meaning:
            continue
        meaning = spec.meaning
        if spec.tasks:
            meaning += f" (tasks: {', '.join(spec.tasks)})"
        rows.append(f"| `{prefix}{name}` | `{_typed(spec.default)}` | {meaning} |")
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows]) if rows else ""


def _typed(value: Any) -> str:
    return json.dumps(value, separators=(",", ":")).replace('"', "")
