"""A study of many people, as a paper shows it: people against methods, tests, and the learning curve."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from cortigrasp._typing import Array
from cortigrasp.evaluation.significance import holm, mean_and_sem, paired_difference
from cortigrasp.report.page import CHANCE, DECODED, Plot, Section, Table, legend, name_ticks, panels, short

_MOST_NAMED = 40


class PersonScore(NamedTuple):
    score: float
    outcome: str


# By method, and then by person.
Scores = Mapping[str, Mapping[str, PersonScore]]
# By method: for each run, its amounts of training data and its scores.
Curves = Mapping[str, Sequence[tuple[Sequence[float], Sequence[float]]]]


def people_section(scores: Scores, label: str) -> Section:
    people = sorted({person for own in scores.values() for person in own})
    absent = PersonScore(math.nan, "not run")
    found = {method: [own.get(person, absent) for person in people] for method, own in scores.items()}
    values = {method: np.array([each.score for each in own], float) for method, own in found.items()}
    columns: dict[str, Any] = {"person": people}
    for method, own in found.items():
        columns |= {method: values[method].tolist(), f"{method} verdict": [each.outcome for each in own]}
    means, errors = zip(*map(mean_and_sem, values.values()), strict=True)
    group = {
        "method": list(scores),
        "people": [len(own) for own in scores.values()],
        "decoded": [sum(each.outcome == "decoded" for each in own.values()) for own in scores.values()],
        f"mean {label}": means,
        "s.e.m.": errors,
    }
    tables = [
        Table("people", f"Each person's {label} and verdict, by method.", columns),
        Table(
            "group",
            "How many people were decoded, each at p < 0.05 with no correction for their number.",
            group,
        ),
    ]
    if tests := paired_tests(values):
        caption = (
            "Wilcoxon's signed-rank test over people, corrected by Holm's method. With fewer than six "
            "people it cannot reach 0.05. dz is the mean difference over its standard deviation."
        )
        tables.append(Table("people_tests", caption, tests))
    caption = "One line a person. The marker is the mean, with its standard error."
    return Section(
        "People", plots=[Plot("people", caption, lambda f: _draw(f, people, values, label))], tables=tables
    )


def paired_tests(values: Mapping[str, Array]) -> dict[str, list[Any]]:
    """Return the columns that test every pair of methods on the people that both have."""
    rows = []
    for first, second in combinations(values, 2):
        if difference := paired_difference(values[first], values[second]):
            gains = difference.values.round(9)  # equal accuracies must tie
            spread = float(gains.std(ddof=1))
            rows.append(
                {
                    "first": first,
                    "second": second,
                    "people": len(gains),
                    "first is better for": int((gains > 0).sum()),
                    "mean difference": difference.mean,
                    "dz": difference.mean / spread if spread else math.nan,
                    "p": float(stats.wilcoxon(gains).pvalue) if gains.any() else 1.0,
                }
            )
    columns: dict[str, list[Any]] = {name: [row[name] for row in rows] for row in rows[:1] for name in row}
    return columns and columns | {"corrected p": holm(columns["p"])}


def learning_section(curves: Curves, unit: str, label: str) -> Section:
    """Each run halves its own training data, so the curves are averaged from their last points back."""
    rows = []
    for method, own in curves.items():
        for back in range(min(len(amounts) for amounts, _ in own), 0, -1):
            amount = float(np.mean([amounts[-back] for amounts, _ in own]))
            rows.append((method, amount, *mean_and_sem([scores[-back] for _, scores in own])))
    columns = dict(zip(("method", unit, f"mean {label}", "s.e.m."), zip(*rows, strict=True), strict=True))

    def draw(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 2.6)
        for method in curves:
            amounts, means, errors = np.array([row[1:] for row in rows if row[0] == method]).T
            ax.errorbar(amounts, means, errors, marker="o", ms=4, capsize=2, label=short(method, 30))
        ax.set(xlabel=f"{unit} of training data", ylabel=label)
        legend(figure, ax)

    caption = "The mean over people, with its standard error."
    plot = Plot("learning_curve", caption, draw)
    return Section(
        "The group's learning curve", plots=[plot], tables=[Table("learning_curve", caption, columns)]
    )


def _draw(figure: Figure, people: list[str], values: Mapping[str, Array], label: str) -> None:
    (ax,) = panels(figure, 1, 1, max(2.8, 0.16 * min(len(people), _MOST_NAMED)), below=0.9)
    table, places = np.array(list(values.values())), np.arange(len(values))
    ax.plot(places, table, "o-", ms=3.5, lw=0.8, color=CHANCE)
    means, errors = np.array([mean_and_sem(own) for own in table]).T
    ax.errorbar(places - 0.06, means, errors, fmt="D", color=DECODED, capsize=3, zorder=3)
    ax.set(ylabel=label, xlim=(-0.5, len(values) - 0.3))
    name_ticks(ax, list(values))
    if len(people) > _MOST_NAMED:
        return
    # The names stand evenly in the order of each person's last dot, so that none covers another.
    known = np.isfinite(table)
    last = len(table) - 1 - known[::-1].argmax(axis=0)
    heights = table[last, np.arange(len(people))]
    order = [person for person in np.argsort(heights) if known[:, person].any()]
    for person, height in zip(order, np.linspace(*ax.get_ylim(), len(order) + 2)[1:-1], strict=True):
        line = {"arrowstyle": "-", "color": CHANCE, "lw": 0.5, "linestyle": "dotted", "relpos": (0, 0.5)}
        dot, beside = (last[person], heights[person]), (len(values) - 0.75, height)
        ax.annotate(short(people[person]), dot, beside, size=8, va="center", arrowprops=line)
