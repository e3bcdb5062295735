"""The report of a session, or of one person's sessions day by day."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

from cortigrasp._typing import Array
from cortigrasp.evaluation.significance import LEVEL, guessing_level
from cortigrasp.report.page import (
    BASELINE,
    DECODED,
    OTHER,
    Conclusion,
    Plot,
    Section,
    Table,
    legend,
    panels,
    short,
)

_RECENT = 15  # trials


@dataclass(frozen=True)
class SessionDay:
    """`verdict` and `accuracy` are those of the day's calibration, if it had one.

    `trials` has each cue in use, and whether the classifier was right, with learning and without.
    `others` has further decoders' accuracies on the day's recordings.
    """

    name: str
    simulated: bool
    n_calibration: int
    verdict: str | None
    accuracy: float | None
    trials: list[tuple[str, bool, bool]]
    n_classes: int
    n_moved: int
    n_unsure: int
    faults: list[str]
    others: dict[str, float] = field(default_factory=dict)

    @property
    def chance(self) -> float:
        return guessing_level([own[0] for own in self.trials], self.n_classes)

    @property
    def hits(self) -> Array:
        """(trials, 2): with learning, and without."""
        return np.reshape([own[1:] for own in self.trials], (-1, 2)).astype(float)

    @property
    def scores(self) -> dict[str, Any]:
        n_trials, (right, unlearnt) = len(self.trials), self.hits.sum(axis=0)
        return {
            "calibration trials": self.n_calibration,
            "calibration accuracy": math.nan if self.accuracy is None else self.accuracy,
            "trials in use": n_trials,
            "accuracy": right / n_trials if n_trials else math.nan,
            "without learning": unlearnt / n_trials if n_trials else math.nan,
            "chance": self.chance,
            "p": float(binom.sf(right - 1, n_trials, self.chance)) if n_trials else math.nan,
            **self.others,
        }


def sessions_report(days: Sequence[SessionDay]) -> tuple[Conclusion, Table, list[Section]]:
    scores, used = [day.scores for day in days], [day for day in days if day.trials]
    columns = {"session": [day.name for day in days]} | {
        name: [own[name] for own in scores] for name in scores[0]
    }
    caption = (
        "Each trial in use was predicted before it was learnt from. Chance is always naming the most "
        "common class."
    )
    n_above = sum(own["p"] < LEVEL for own in scores)
    headline = f"The cued class was named above chance in {n_above} of {len(days)} sessions."
    if len(days) == 1:
        beats = "above" if n_above else "not above"
        right = (
            f"In use, the cued class was named in {scores[0]['accuracy']:.0%} of "
            f"{scores[0]['trials in use']} trials"
        )
        headline = f"{right}, which is {beats} chance." if used else "The hand has not been used yet."
    text = [_in_words(day) for day in days]
    if used:
        text.append(
            "A score in use has no controls for eyes and muscles. For those, run cortigrasp run with the "
            "day's first decoder as start, and the use-*.vhdr files as test.path."
        )

    def draw(figure: Figure) -> None:
        axes = panels(figure, len(used), 2, 2.2)
        for ax, day in zip(axes, used, strict=True):
            hits = day.hits
            recent = np.array(
                [hits[max(stop - _RECENT, 0) : stop].mean(axis=0) for stop in range(1, len(hits) + 1)]
            )
            for column, (label, colour) in enumerate((("in use", DECODED), ("without learning", OTHER))):
                ax.plot(
                    np.arange(len(hits)) + 1,
                    recent[:, column],
                    ".-" if not column else "--",
                    color=colour,
                    label=label,
                )
            ax.axhline(day.chance, color=BASELINE, ls=":", label="chance")
            ax.set(title=short(day.name, 40), xlabel="trial", ylabel="accuracy", ylim=(0, 1.04))
        legend(figure, axes[0])

    sections = (
        [
            Section(
                "Over the trials", plots=[Plot("in_use", f"Each point is the last {_RECENT} trials.", draw)]
            )
        ]
        if used
        else []
    )
    if faults := [
        f"{day.name}: {message}" + (f" ({count} times)" if count > 1 else "")
        for day in days
        for message, count in Counter(day.faults).items()
    ]:
        sections.append(Section("Faults", items=faults))
    tone = "good" if n_above == len(days) else "mixed" if n_above else "none"
    return Conclusion(headline, tone, text), Table("sessions", caption, columns), sections


def _in_words(day: SessionDay) -> str:
    calibration = (
        f"On {day.n_calibration} trials of calibration: {day.verdict}"
        if day.verdict
        else "No decoder was fitted."
    )
    return (
        f"{day.name}. {calibration} The hand acted on {day.n_moved} decisions, and kept still on "
        f"{day.n_unsure} unsure ones."
    )
