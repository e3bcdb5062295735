"""A report's page: sections of text, figures and tables, as one HTML file that needs no network."""

import base64
import io
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cortigrasp._typing import Indices
from cortigrasp.io.tables.write import write_csv

WIDTH = 9.6
MEASURED, DECODED, CHANCE, BASELINE, OTHER = "#333333", "#0072b2", "#b8b8b8", "#d55e00", "#009e73"
STYLE = {
    "figure.dpi": 110,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "text.parse_math": False,  # a channel's name is never a formula
    "text.usetex": False,
    "svg.fonttype": "none",  # text stays text, for an editor
    "svg.hashsalt": "cortigrasp",
}
_IN_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "≤": r"$\le$", "≥": r"$\ge$"}
)


class Image(NamedTuple):
    png: bytes
    svg: bytes


def panels(
    figure: Figure,
    count: int,
    columns: int,
    height: float,
    *,
    left: float = 0.7,
    below: float = 0.55,
    **options: Any,
) -> list[Axes]:
    """Lay out `count` axes, each `height` inches high, with room for a legend on top.

    Margins are fixed, in inches: Matplotlib's layout engines would take most of a report's time.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    top, between = 0.6, below + 0.25
    total = top + rows * height + (rows - 1) * between + below
    figure.set_size_inches(WIDTH, total)
    width = (WIDTH - 0.25) / columns - left
    spacing = {
        "left": left / WIDTH,
        "right": 1 - 0.25 / WIDTH,
        "top": 1 - top / total,
        "bottom": below / total,
    }
    grid = figure.add_gridspec(rows, columns, hspace=between / height, wspace=left / width, **spacing)
    axes = [figure.add_subplot(grid[divmod(index, columns)], **options) for index in range(count)]
    for ax in axes:
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return axes


def legend(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="upper left", ncols=min(len(labels), 7), bbox_to_anchor=(0.06, 1.0))


def name_ticks(ax: Axes, names: list[str]) -> None:
    """Label the x axis with names, thinned and turned as their number needs."""
    room = ax.get_position().width / len(names)
    step = math.ceil(1 / (room * 80))
    turned = sum(len(name) + 2 for name in names) > ax.get_position().width * 125
    shown = [short(name) for name in names[::step]]
    options: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "size": 8} if turned else {}
    )
    if room < 0.025:
        shared = len(os.path.commonprefix(names).rstrip("0123456789"))  # noqa: RUF071
        shown, options = [short(name[shared:], 14) for name in names[::step]], {"rotation": 90, "size": 7}
    ax.set_xticks(np.arange(len(names))[::step], shown, **options)


def evenly(count: int, most: int) -> Indices:
    """Return up to `most` places out of `count`, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def short(name: str, most: int = 22) -> str:
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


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
    """Written to tables/NAME.csv. One with a caption is shown in the page, and written as LaTeX too."""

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
    """A task's part of a report.

    `headlines` has its own wording of some outcomes, and `text` explains the outcome. `steps` says what was
    done after the front end, and `lessons` how its learning curve is made.
    """

    headlines: Mapping[str, str]
    text: Sequence[str]
    summary: Table
    sections: Sequence[Section]
    steps: Sequence[str]
    lessons: str


@dataclass(frozen=True)
class Report:
    title: str
    conclusion: Conclusion
    summary: Table
    sections: Sequence[Section]
    steps: Sequence[str] = ()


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
    drawn: Iterable[Image] | None = None,
) -> None:
    """Write report.html, with figures/ and tables/ beside it. `drawn` may give the images, in order."""
    plots = [plot for section in sections for plot in section.plots]
    if drawn is None:
        drawn = (draw_image(plot, simulated) for plot in plots)
    images = {
        plot.name: _saved(image, folder / "figures" / f"{plot.name}.png")
        for plot, image in zip(plots, drawn, strict=True)
    }
    for table in (summary, *(table for section in sections for table in section.tables)):
        write_table(folder / "tables" / f"{table.name}.csv", table.columns, simulated)
        if table.caption:
            (folder / "tables" / f"{table.name}.tex").write_text(as_latex(table, simulated), encoding="utf-8")
    template = _template("report.html.jinja")
    page = template.render(
        title=title, verdict=verdict, summary=summary, sections=sections, images=images, simulated=simulated
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def draw_image(plot: Plot, simulated: bool) -> Image:
    png, svg = io.BytesIO(), io.BytesIO()
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure()
        plot.draw(figure)
        if simulated:
            figure.text(
                0.995, 0.995, "SIMULATED", ha="right", va="top", color="#9a5b00", size=8, weight="bold"
            )
        figure.savefig(png, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Image(png.getvalue(), svg.getvalue())


def as_latex(table: Table, simulated: bool) -> str:
    """Return a table for the booktabs package."""

    def line(values: Iterable[Any]) -> str:
        # Braces keep a first cell that starts with [ or * from being read as the last row's option.
        return "{}" + " & ".join(cell(value).translate(_IN_LATEX) for value in values) + r" \\"

    caption = (table.caption + (" Simulated data." if simulated else "")).translate(_IN_LATEX)
    alignment = "".join(
        "l" if isinstance(next(iter(own), ""), str) else "r" for own in table.columns.values()
    )
    head = [r"\begin{table}", rf"\caption{{{caption}}}", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    rows = map(line, zip(*table.columns.values(), strict=True))
    foot = [r"\bottomrule", r"\end{tabular}", r"\end{table}", ""]
    return "\n".join([*head, line(table.columns), r"\midrule", *rows, *foot])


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


def _saved(image: Image, path: Path) -> str:
    """Write an image in both forms, and return it as text for the page."""
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(image.png)
    path.with_suffix(".svg").write_bytes(image.svg)
    return base64.b64encode(image.png).decode()
