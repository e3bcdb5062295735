"""Synergies: their loadings, and their course for each object."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from cortigrasp._typing import Array
from cortigrasp.report._page import Plot, Section, Table
from cortigrasp.report.figures._maps import draw_map_rows
from cortigrasp.report.figures._style import legend, panels, short

_MOST_SYNERGIES, _MOST_LABELS = 6, 7


def synergy_section(
    names: Sequence[str],
    joints: Sequence[str],
    loadings: Array,
    shares: Array,
    courses: Mapping[str, Array],
    joint_r: Mapping[str, Sequence[float]],
) -> Section:
    """`loadings` is (joints, synergies); `courses` gives each label's (trials, progress, synergies)."""

    def draw_courses(figure: Figure) -> None:
        axes = panels(figure, min(len(names), _MOST_SYNERGIES), 3, 2.0)
        for index, ax in enumerate(axes):
            for label, trials in list(courses.items())[:_MOST_LABELS]:
                mean, error = (
                    trials[..., index].mean(axis=0),
                    trials[..., index].std(axis=0) / len(trials) ** 0.5,
                )
                progress = np.linspace(0, 100, len(mean))
                ax.plot(progress, mean, label=short(label or "all trials", 14))
                ax.fill_between(progress, mean - error, mean + error, alpha=0.25, lw=0)
            ax.set(title=names[index], xlabel="% of the trial")
        legend(figure, axes[0])

    plots = [
        Plot(
            "synergy_loadings",
            "Each synergy's loading on each joint, from all data.",
            lambda figure: draw_map_rows(figure, loadings.T[None], ["loadings"], names, joints, None),
            shows=(loadings, names, joints),
        )
    ]
    if courses:
        plots.append(
            Plot(
                "synergy_courses",
                "Measured synergies by object: mean and s.e.m. over trials.",
                draw_courses,
                shows=(courses, names),
            )
        )
    each = ", ".join(f"{share:.0%}" for share in shares)
    text = [f"{len(names)} principal components hold {shares.sum():.0%} of the joints' variance ({each})."]
    tables = [
        Table(
            "joints",
            "Median r of each joint, decoded by itself or projected back from the decoded synergies.",
            {"joint": joints, **joint_r},
        ),
        Table("synergy_loadings", "", {"joint": joints, **dict(zip(names, loadings.T, strict=True))}),
    ]
    return Section("Synergies", text, plots=plots, tables=tables)
