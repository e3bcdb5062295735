"""A continuous decoder's analyses: subsets, the channel curve, maps, synergies and members."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cortigrasp._typing import Array
from cortigrasp.errors import listing
from cortigrasp.evaluation.analyses import FilterMaps, Subsets
from cortigrasp.evaluation.channel_curve import Peak
from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.report.maps import ElectrodeLayout, draw_map, draw_map_rows
from cortigrasp.report.page import (
    BASELINE,
    CHANCE,
    DECODED,
    MEASURED,
    OTHER,
    Plot,
    Section,
    Table,
    evenly,
    legend,
    name_ticks,
    panels,
    short,
)
from cortigrasp.report.targets import Entries

_MOST_TARGETS = 6
_MOST_COLUMNS = 2  # so few subsets read better as a table
_MOST_LAGS = 11
_LAGS_CAPTION = (
    "Left: each lag's share of the weights' and of the patterns' size. Right: the fit to the first target "
    "from each lag alone, on all data; its peak is the lag at which the signal leads."
)
_MOST_SYNERGIES, _MOST_LABELS = 6, 7
_MOST_IN_WORDS = 3


def subsets_section(
    name: str,
    title: str,
    text: Sequence[str],
    subsets: Subsets,
    targets: Sequence[str],
    all_together: Sequence[float],
    layout: ElectrodeLayout | None = None,
) -> Section:
    """`all_together` is each target's r with the run's own inputs."""
    shown = targets[:_MOST_TARGETS]

    def title_of(index: int) -> str:
        best = int(np.nan_to_num(subsets.r[:, index], nan=-1).argmax())
        return f"{short(shown[index])}: best is {short(subsets.names[best])}"

    def bars(figure: Figure) -> None:
        many = len(subsets.names) > 8
        axes = panels(figure, len(shown), 1 if many else 2, 1.3 if many else 1.7, below=1.0)
        for index, ax in enumerate(axes):
            ax.bar(np.arange(len(subsets.names)), subsets.r[:, index], color=DECODED, label="alone")
            ax.axhline(all_together[index], color=MEASURED, ls="dashed", label="the run's own inputs")
            ax.set(ylabel="r", title=title_of(index))
            name_ticks(ax, subsets.names)
        legend(figure, axes[0])

    def maps(figure: Figure) -> None:
        assert layout is not None
        limits = (0.0, max(float(np.nanmax(subsets.r)), 0.1))
        for index, ax in enumerate(panels(figure, len(shown), 3, 2.9, left=0.4, below=0.1)):
            image = draw_map(ax, layout, subsets.r[:, index], limits, "viridis")
            figure.colorbar(image, ax=ax, shrink=0.7, label="r")
            ax.set_title(title_of(index))
            for place, (x, y) in (
                zip(layout.placed, layout.xy, strict=True) if len(layout.placed) <= 64 else []
            ):
                dark = subsets.r[place, index] < 0.6 * limits[1]
                label = (
                    subsets.names[place][-4:]
                    if layout.scalp
                    else re.sub(r".*?(\d+)\D*$", r"\1", subsets.names[place])[-4:]
                )
                ax.text(x, y, label, size=6, ha="center", va="center", color="w" if dark else "k")

    columns = {
        "subset": np.repeat(subsets.names, len(targets)),
        "target": np.tile(targets, len(subsets.names)),
        "r": subsets.r.ravel(),
        "fvaf": subsets.fvaf.ravel(),
    }
    if len(subsets.names) <= _MOST_COLUMNS:
        by_subset = dict(zip((f"{subset} alone" for subset in subsets.names), subsets.r, strict=True))
        side_by_side = {"target": targets, "the run's own inputs": all_together, **by_subset}
        table = Table(f"{name}_r", "Median r over the test folds.", side_by_side)
        return Section(title, text, tables=[table, Table(name, "", columns)])
    cut = ""
    if len(shown) < len(targets):
        cut = f" The first {len(shown)} targets are drawn; tables/{name}.csv has all."
    plots = [Plot(name, f"Median r over the test folds.{cut}", bars)]
    if layout:
        plots.insert(0, Plot(f"{name}_map", "Median r of each electrode, at its position.", maps))
    return Section(title, text, plots=plots, tables=[Table(name, "", columns)])


def curve_section(
    peak: Peak,
    chance: Mapping[str, Array],
    baseline: Sequence[float],
    targets: Sequence[str],
    n_shown: int,
    ranking: Sequence[str],
    published: bool,
) -> Section:
    """`chance` gives each method's surrogate curves, (N, surrogates, targets)."""
    counts = np.arange(1, len(peak.curve) + 1)

    def draw(figure: Figure) -> None:
        axes = panels(figure, n_shown, 3, 2.3)
        for index, ax in enumerate(axes):
            for (method, curves), colour in zip(chance.items(), (CHANCE, OTHER, "#cc79a7"), strict=False):
                band = np.percentile(curves[:, :, index], [5, 95], axis=1)
                ax.fill_between(
                    counts, *band, color=colour, alpha=0.45, lw=0, label=f"chance: {method.replace('_', ' ')}"
                )
            ax.axhline(baseline[index], color=BASELINE, ls="dashed", label="baseline")
            ax.plot(counts, peak.curve[:, index], ".", color=DECODED, label="median r")
            ax.plot(counts, peak.fit[:, index], color=DECODED, lw=0.8, label="fit")
            ax.plot(peak.n_channels[index], peak.r[index], "*", ms=10, color=MEASURED, label="peak")
            ax.set(title=short(targets[index], 40), xlabel="best N channels", ylabel="r")
        legend(figure, axes[0])

    how = (
        "As published, channels were ranked on all data and the peak is read off the fit to the test curve. "
        "Both inflate it."
        if published
        else "Each fold ranks the channels on its training data and picks N on its validation data; "
        "the peak is the test score at that N."
    )
    text = [
        f"A linear filter with the best N channels, for every N. {how}",
        f"Best first, over the folds: {listing(ranking, 10)}.",
    ]
    curve = {"n_channels": np.repeat(counts, len(targets)), "target": np.tile(targets, len(counts))}
    tables = [
        Table(
            "peaks",
            "Each target's peak.",
            {"target": targets, "N": [f"{n:g}" for n in peak.n_channels], "r": peak.r},
        ),
        Table("channel_curve", "", {**curve, "r": peak.curve.ravel(), "fit": peak.fit.ravel()}),
        Table("channel_ranking", "", {"rank": counts, "channel": ranking}),
    ]
    caption = "The line is a double exponential. Bands span the surrogates' 5th to 95th percentile."
    return Section("Channel curve", text, plots=[Plot("channel_curve", caption, draw)], tables=tables)


def filter_section(
    maps: FilterMaps,
    lag_seconds: Array,
    features: Sequence[str],
    targets: Sequence[str],
    layout: ElectrodeLayout | None,
) -> Section:
    """Show the first target's maps; the table has those of every one in `targets`."""
    lags = evenly(len(lag_seconds), _MOST_LAGS)[::-1]
    labels = [f"{-1000 * lag_seconds[lag] + 0:.0f} ms" for lag in lags]
    values = np.stack([maps.weights[lags, :, 0], maps.patterns[lags, :, 0]])

    def shares(figure: Figure) -> None:
        ax, alone = panels(figure, 2, 2, 1.8)
        alone.plot(-1000 * lag_seconds, maps.lag_r, "o-", color=MEASURED)
        alone.set(xlabel="lag (ms)", ylabel="r of this lag alone")
        ax.plot(-1000 * lag_seconds, maps.weight_share, "o-", color=DECODED, label="weights")
        ax.plot(-1000 * lag_seconds, maps.pattern_share, "s-", color=OTHER, label="patterns")
        ax.set(xlabel="lag (ms)", ylabel="share (%)")
        legend(figure, ax)

    caption = f"Weights and Haufe patterns for {targets[0]}, by lag. Red is positive, blue negative."
    plots = [
        Plot(
            "maps",
            caption,
            lambda f: draw_map_rows(f, values, ["weights", "patterns"], labels, features, layout),
        )
    ]
    if len(lag_seconds) > 1:
        plots.append(Plot("lags", _LAGS_CAPTION, shares))
    lag, feature, target = np.indices((len(lag_seconds), len(features), len(targets))).reshape(3, -1)
    columns = {
        "lag_seconds": lag_seconds[lag],
        "feature": np.array(features)[feature],
        "target": np.array(targets)[target],
        "weight": maps.weights[lag, feature, target],
        "pattern": maps.patterns[lag, feature, target],
    }
    text = [
        "These describe the linear filter fitted on all data. Weights are not sources: they also cancel "
        "noise, and on a slow signal neighbouring lags are nearly alike, so weights drift to the first and "
        "last. A pattern is the signal's covariance with the decoder's output; read the patterns for where "
        "and when."
    ]
    return Section("Weights and patterns", text, plots=plots, tables=[Table("maps", "", columns)])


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


def members_sections(scores: Entries) -> list[Section]:
    """Return one section where the decoder is a blend, else none."""
    if not all("members" in entry for entry in scores.values()):
        return []
    gains = {name: entry["gain"] for name, entry in scores.items() if entry["gain"]}
    text = [
        "Each member is scored alone on the blend's test folds. The weights are those of the saved decoder, "
        "and were chosen on held-out parts of its training data. The member cascade is the papers' Wiener "
        "cascade."
    ]
    tables = [_members_table(scores)]
    if gains:
        text += _gains_in_words(gains)
        tables.append(_gains_table(gains))
    return [Section("The blend and its members", text, tables=tables)]


def _members_table(scores: Entries) -> Table:
    rows = []
    for target, entry in scores.items():
        rows.append((target, "the blend", 1.0, entry["r"], entry["fvaf"]))
        for member, own in entry["members"].items():
            rows.append((target, member, entry["weights"][member], own["r"], own["fvaf"]))
    columns = dict(zip(("target", "member", "weight", "r", "FVAF"), zip(*rows, strict=True), strict=True))
    return Table("members", "Each member's weight and held-out scores", columns)


def _gains_table(gains: Mapping[str, Any]) -> Table:
    keys = {"gain in FVAF": "fvaf", "95% from": "low", "95% to": "high", "p, corrected": "p_corrected"}
    columns: dict[str, Any] = {"target": list(gains)}
    for heading, key in keys.items():
        columns[heading] = [gain[key] for gain in gains.values()]
    return Table("gain", "The blend's gain over the cascade", columns)


def _gains_in_words(gains: Mapping[str, Any]) -> list[str]:
    first = next(iter(gains.values()))
    pairs = f"{first['pairs']} {first['paired_by']}"
    method = f"The gain is the mean over {pairs} of the test data, in a paired t test."
    if len(gains) > _MOST_IN_WORDS:
        clear = [gain["fvaf"] for gain in gains.values() if gain["p_corrected"] < LEVEL]
        n_better = sum(value > 0 for value in clear)
        counts = f"better than the cascade for {n_better} of {len(gains)} targets"
        return [f"At p < {LEVEL} the blend is {counts}, and worse for {len(clear) - n_better}.", method]
    sentences = [
        f"{name}: the blend's FVAF differs from the cascade's by {gain['fvaf']:+.3f} "
        f"(p = {gain['p_corrected']:.2g})."
        for name, gain in gains.items()
    ]
    return [*sentences, method]
