"""The report: sections of text, figures and tables, as one HTML file that needs no network."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from cortigrasp.io.tables._write_table import write_csv
from cortigrasp.report.figures._style import STYLE


@dataclass(frozen=True)
class Plot:
    """`draw` fills an empty figure. `name` becomes a file name, so it never comes from a user's text.

    `shows` may hold all that the figure depends on, so that a sweep need not draw it for every job.
    """

    name: str
    caption: str
    draw: Callable[[Figure], None]
    shows: Any = None


@dataclass(frozen=True)
class Table:
    """Written to tables/NAME.csv; shown in the page too, unless it has no caption."""

    name: str
    caption: str
    columns: Mapping[str, Any]


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    items: Sequence[str] = ()
    plots: Sequence[Plot] = ()
    tables: Sequence[Table] = ()


@dataclass(frozen=True)
class Conclusion:
    """The result in plain words. `tone` is good, mixed or none."""

    headline: str
    tone: str
    text: Sequence[str] = field(default_factory=list)


@dataclass(frozen=True)
class TaskReport:
    """A task's part of a report. `steps` says what was done after the front end."""

    verdict: Conclusion
    summary: Table
    sections: Sequence[Section]
    steps: Sequence[str]


@dataclass(frozen=True)
class Report:
    title: str
    verdict: Conclusion
    summary: Table
    sections: Sequence[Section]


def cell(value: Any) -> str:
    """Format a table's value for reading."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{value:.3f}" if value == 0 or 0.0005 <= abs(value) < 1000 else f"{value:.3g}"
    return str(value)


def write_table(path: Path, columns: Mapping[str, Any], simulated: bool) -> None:
    label = {"simulated": np.ones(len(next(iter(columns.values()))), np.int64)} if simulated else {}
    path.parent.mkdir(parents=True, exist_ok=True)
    write_csv(path, {**columns, **label})


def write_report(
    folder: Path,
    title: str,
    verdict: Conclusion,
    summary: Table,
    sections: Sequence[Section],
    simulated: bool,
    drawn: Iterable[bytes] | None = None,
) -> None:
    """Write report.html, with figures/ and tables/ beside it. `drawn` may give the images, in order."""
    plots = [plot for section in sections for plot in section.plots]
    if drawn is None:
        drawn = (draw_png(plot, simulated) for plot in plots)
    images = {
        plot.name: _saved(image, folder / "figures" / f"{plot.name}.png")
        for plot, image in zip(plots, drawn, strict=True)
    }
    for table in (summary, *(table for section in sections for table in section.tables)):
        write_table(folder / "tables" / f"{table.name}.csv", table.columns, simulated)
    template = _template("report.html.jinja")
    page = template.render(
        title=title, verdict=verdict, summary=summary, sections=sections, images=images, simulated=simulated
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def draw_png(plot: Plot, simulated: bool) -> bytes:
    image = io.BytesIO()
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure()
        plot.draw(figure)
        if simulated:
            figure.text(
                0.995, 0.995, "SIMULATED", ha="right", va="top", color="#9a5b00", size=8, weight="bold"
            )
        figure.savefig(image, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def notebook_html(verdict: Conclusion, summary: Table, figure: bytes | None, simulated: bool) -> str:
    """Return the verdict, the table and one figure, as a fragment of HTML."""
    image = base64.b64encode(figure).decode() if figure else None
    template = _template("notebook.html.jinja")
    return template.render(verdict=verdict, summary=summary, image=image, simulated=simulated)


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["cell"] = cell
    environment.filters["rows"] = lambda columns: zip(*columns.values(), strict=True)
    return environment.from_string(files(__package__).joinpath(name).read_text("utf-8"))


def _saved(image: bytes, path: Path) -> str:
    """Write an image, and return it as text for the page."""
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(image)
    return base64.b64encode(image).decode()
