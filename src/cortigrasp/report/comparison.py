"""A comparison of runs: its verdict, its tests as tables, and its figures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortigrasp.errors import listing
from cortigrasp.evaluation.significance import LEVEL, PairedDifference
from cortigrasp.report.page import BASELINE, CHANCE, DECODED, Conclusion, Plot, Section, Table, panels, short

_MOST_DRAWN = 40


@dataclass(frozen=True)
class Contender:
    """A run with its folds' scores in `values`, or a method with its recordings' and their standard error."""

    name: str
    score: float
    sem: float
    values: Sequence[float]


@dataclass(frozen=True)
class Rivals:
    """`first` ranks higher. Where there is no `difference`, `obstacle` says why."""

    first: str
    second: str
    difference: PairedDifference | None
    obstacle: str
    p_corrected: float = math.nan

    @property
    def outcome(self) -> str:
        if not self.difference:
            return f"not tested: {self.obstacle}"
        if not self.p_corrected < LEVEL:
            return "no clear difference"
        return "worse" if self.difference.mean > 0 else "better on average"


def comparison_verdict(contenders: Sequence[Contender], pairs: Sequence[Rivals], label: str) -> Conclusion:
    best = contenders[0]
    spread = "" if math.isnan(best.sem) else f" ± {best.sem:.3f} (mean ± s.e.m. of {len(best.values)})"
    score = f"{label} = {best.score:.3f}{spread}"
    own = _against(best, pairs)
    if not own:
        return Conclusion(f"{best.name}: {score}.", "none")
    rivals = [pair.second for pair in own if pair.outcome != "worse"]
    text = (
        f"It cannot be shown to beat {listing(rivals, 6)}."
        if rivals
        else f"It beats every other at p < {LEVEL}, corrected."
    )
    return Conclusion(f"{best.name} ranks first, with {score}.", "mixed" if rivals else "good", [text])


def against_the_best(contenders: Sequence[Contender], pairs: Sequence[Rivals]) -> dict[str, list[Any]]:
    """Return the columns that set each contender against the first."""
    columns = _tests(_against(contenders[0], pairs))
    return {name: ["best" if name == "verdict" else None, *values] for name, values in columns.items()}


def scores_section(contenders: Sequence[Contender], label: str, across: bool) -> Section:
    caption = (
        "One dot a recording. The marker is their mean, with its standard error."
        if across
        else "One dot a test fold. The marker is the run's score."
    )
    if len(contenders) > _MOST_DRAWN:
        caption += f" Only the best {_MOST_DRAWN} are drawn."
    shown = contenders[:_MOST_DRAWN]
    rows = [(own.values, own.score, own.score - own.sem, own.score + own.sem) for own in shown]
    plot = Plot(
        "scores",
        caption,
        lambda figure: _draw(figure, [own.name for own in shown], rows, label, False),
    )
    return Section("Scores", plots=[plot])


def differences_section(
    contenders: Sequence[Contender], pairs: Sequence[Rivals], label: str, across: bool
) -> Section:
    test = (
        "Each difference is the mean over the recordings that both methods were run on, with Student's "
        "paired t test."
        if across
        else "Each difference is the mean over the paired test folds, so it need not equal the difference of "
        "two scores, which are medians or pooled. Folds share training data, so the t test and its interval "
        "are widened by Nadeau and Bengio's correction."
    )
    tested = sum(pair.difference is not None for pair in pairs)
    text = [
        test,
        f"p is corrected by Holm's method for all {tested} tested pairs, which tables/pairs.csv lists. The "
        "95% intervals hold for one pair at a time, so one may exclude zero where p does not pass.",
    ]
    own = [(pair.second, pair.difference) for pair in _against(contenders[0], pairs) if pair.difference]
    own = own[:_MOST_DRAWN]

    def draw(figure: Figure) -> None:
        rows = [(found.values.tolist(), found.mean, found.low, found.high) for _, found in own]
        _draw(figure, [name for name, _ in own], rows, f"{label} behind the best", True)

    caption = (
        f"One dot a {'recording' if across else 'test fold'}. The marker is the mean, with its 95% interval."
    )
    columns = {
        "first": [pair.first for pair in pairs],
        "second": [pair.second for pair in pairs],
        "n": [len(pair.difference.values) if pair.difference else None for pair in pairs],
        **_tests(pairs),
        "p uncorrected": [pair.difference.p if pair.difference else None for pair in pairs],
    }
    plots = [Plot("differences", caption, draw)] if own else []
    return Section("Paired differences", text, plots=plots, tables=[Table("pairs", "", columns)])


def _against(best: Contender, pairs: Sequence[Rivals]) -> list[Rivals]:
    return [pair for pair in pairs if pair.first == best.name]


def _tests(pairs: Sequence[Rivals]) -> dict[str, list[Any]]:
    parts = {"mean difference": "mean", "95% from": "low", "95% to": "high"}
    return {
        **{name: [getattr(pair.difference, part, None) for pair in pairs] for name, part in parts.items()},
        "corrected p": [pair.p_corrected for pair in pairs],
        "verdict": [pair.outcome for pair in pairs],
    }


def _draw(
    figure: Figure,
    names: list[str],
    rows: Sequence[tuple[Sequence[float], float, float, float]],
    label: str,
    zero: bool,
) -> None:
    """Draw one row a name: its values, and a marker with a bar from low to high."""
    names = [short(name, 48) for name in names]
    (ax,) = panels(figure, 1, 1, 0.28 * len(names) + 0.3, left=0.4 + 0.075 * max(map(len, names)))
    for place, (values, centre, low, high) in enumerate(rows):
        ax.plot(values, place + np.linspace(-0.2, 0.2, len(values)), "o", ms=3.5, color=CHANCE)
        ax.plot([low, high], [place, place], color=DECODED, lw=2)
        ax.plot(centre, place, "D", ms=5, color=DECODED)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    if zero:
        ax.axvline(0, color=BASELINE, linestyle="dashed")
