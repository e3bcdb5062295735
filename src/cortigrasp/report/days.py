"""Success, scores, signal stability and decoder maps across days."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from cortigrasp._typing import Array
from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.report.maps import ElectrodeLayout, draw_map_rows
from cortigrasp.report.page import (
    CHANCE,
    DECODED,
    MEASURED,
    Conclusion,
    Plot,
    Section,
    Table,
    evenly,
    legend,
    name_ticks,
    panels,
    short,
)
from cortigrasp.report.targets import Entries, summary_table

_MOST_TARGETS = 3
TRAINED_ON = " (its training data)"  # ends a decoder's name
_NO_TEST = "not held out"


class Day(NamedTuple):
    """`sd` and `amplitude` are (windows, features), `locked` is (times, features); `scores` by decoder."""

    name: str
    sd: Array
    amplitude: Array
    locked: Array | None
    scores: Mapping[str, Entries]


class DecoderMap(NamedTuple):
    name: str
    targets: list[str]
    channels: list[str]
    weights: Array  # (targets, channels)
    layout: ElectrodeLayout | None


def days_report(
    days: Sequence[Day],
    success: Sequence[Any],
    features: Sequence[str],
    times: Array,
    maps: Sequence[DecoderMap],
) -> tuple[Conclusion, Table, list[Section]]:
    """`success` holds the live runs' success rates."""
    scores = _score_table(days)
    sections = [_stability(days, features, times), *_maps(maps)]
    if not success:
        new = [verdict for verdict in scores.columns["verdict"] if verdict != _NO_TEST]
        passed = new.count("decoded")
        headline = f"{passed} of {len(new)} scores on new recordings are above chance and baseline."
        headline = (
            headline if new else "No new recording was scored: a decoder's own training data prove nothing."
        )
        return Conclusion(headline, _tone(passed, len(new))), scores, sections
    tested = [run for run in success if run.p is not None]
    passed = sum(run.p < LEVEL for run in tested)
    verdict = Conclusion(
        f"{passed} of {len(tested)} live runs beat the Brownian control.", _tone(passed, len(tested))
    )
    if not tested:
        verdict = Conclusion(
            "Success cannot be told from chance without both a decoder's run and a Brownian one.", "mixed"
        )
    first = [
        Section(
            "Success rate",
            plots=[Plot("success", "With exact 95% intervals.", partial(_draw_success, success))],
        )
    ]
    if scores.columns["decoder"]:
        first.append(Section("Fixed decoders", tables=[scores]))
    return verdict, _success_table(success), first + sections


def _tone(passed: int, tested: int) -> str:
    return "none" if not passed else "good" if passed == tested else "mixed"


def _score_table(days: Sequence[Day]) -> Table:
    columns: dict[str, list[Any]] = {"recording": [], "decoder": []}
    for day in days:
        for decoder, scores in day.scores.items():
            own = {"recording": [day.name] * len(scores), "decoder": [decoder] * len(scores)}
            own |= summary_table(scores).columns
            if decoder.endswith(TRAINED_ON):
                own["verdict"] = [_NO_TEST] * len(scores)
            for name, values in own.items():
                columns.setdefault(name.removeprefix("corrected "), []).extend(values)
    columns.setdefault("verdict", [])
    caption = (
        "Each decoder as it is, on a whole recording. Chance is the 95th percentile of outputs with "
        "scrambled phases; the baseline is the recording's own mean trajectory, or with no trials its mean."
    )
    return Table("scores", caption, columns)


def _success_table(success: Sequence[Any]) -> Table:
    columns = {
        "run": [run.name for run in success],
        "date": [run.date[:10] for run in success],
        "steered by": ["Brownian noise" if run.brownian else "decoder" for run in success],
        "successes": [run.n_successes for run in success],
        "trials": [run.n_trials for run in success],
        "rate": [run.rate for run in success],
        "95% from": [run.interval[0] for run in success],
        "to": [run.interval[1] for run in success],
        "p": [run.p for run in success],
    }
    return Table(
        "success",
        "p is Fisher's one-sided test against all Brownian runs, not corrected for the number of runs.",
        columns,
    )


def _draw_success(success: Sequence[Any], figure: Figure) -> None:
    (ax,) = panels(figure, 1, 1, 2.0, below=0.8)
    for brownian, colour, label in ((False, DECODED, "decoder"), (True, CHANCE, "Brownian control")):
        shown = [
            (place, run.rate, *run.interval) for place, run in enumerate(success) if run.brownian == brownian
        ]
        if shown:
            place, rate, low, high = np.transpose(shown)
            ax.errorbar(place, rate, [rate - low, high - rate], fmt="o", color=colour, capsize=3, label=label)
    ax.set(ylim=(-0.03, 1.03), xlim=(-0.5, len(success) - 0.5), ylabel="success rate")
    name_ticks(ax, [run.name for run in success])
    legend(figure, ax)


def _stability(days: Sequence[Day], features: Sequence[str], times: Array) -> Section:
    edges = np.cumsum([0] + [len(day.sd) for day in days])
    ticks = evenly(len(features), 12)

    def over_windows(figure: Figure) -> None:
        for ax, key in zip(panels(figure, 2, 1, 1.9, left=1.2), ("sd", "amplitude"), strict=True):
            values = np.concatenate([getattr(day, key) for day in days]).T
            limits = np.percentile(values[values > 0], [1, 99])
            image = ax.imshow(values, "magma", LogNorm(*limits), aspect="auto", interpolation="nearest")
            # Matplotlib's own log labels are formulas, which reports do not parse.
            marks = np.geomspace(limits[0], limits[1], 4)
            figure.colorbar(
                image, ax=ax, fraction=0.06, pad=0.02, ticks=marks, format="%.1e"
            ).minorticks_off()
            ax.vlines(edges[1:-1] - 0.5, -0.5, len(features) - 0.5, color="w")
            ax.set_xticks((edges[1:] + edges[:-1] - 1) / 2, [short(day.name, 14) for day in days])
            ax.set_yticks(ticks, [short(features[tick], 16) for tick in ticks], size=7)
            ax.set_title("SD" if key == "sd" else "peak to peak", loc="left")

    locked = {day.name: day.locked for day in days if day.locked is not None}

    def around_onset(figure: Figure) -> None:
        strongest = int(np.ptp(np.mean(list(locked.values()), axis=0), axis=0).argmax())
        (ax,) = panels(figure, 1, 1, 2.0, left=0.9)
        for name, values in locked.items():
            ax.plot(times, values[:, strongest], label=short(name, 14))
        ax.axvline(0, color=MEASURED, lw=0.6)
        ax.set(xlabel="seconds from the onset", title=short(features[strongest], 40))
        legend(figure, ax)

    plots = [
        Plot(
            "stability",
            "The first decoder's features in windows of about 10 s, recording after recording.",
            over_windows,
        )
    ]
    if locked:
        plots.append(
            Plot(
                "onsets",
                "The mean over trials of the feature that changes most, in each recording.",
                around_onset,
            )
        )
    columns = {
        "recording": np.repeat([day.name for day in days], len(features)),
        "feature": np.tile(features, len(days)),
        "median_sd": np.concatenate([np.median(day.sd, axis=0) for day in days]),
        "median_amplitude": np.concatenate([np.median(day.amplitude, axis=0) for day in days]),
    }
    return Section("Signal stability", plots=plots, tables=[Table("stability", "", columns)])


def _maps(maps: Sequence[DecoderMap]) -> list[Section]:
    alike: dict[tuple[Any, ...], list[DecoderMap]] = {}
    for each in maps:
        alike.setdefault((*each.targets, *each.channels), []).append(each)
    plots = []
    for number, group in enumerate(alike.values()):
        _, targets, channels, _, layout = group[0]
        values = np.stack([each.weights[:_MOST_TARGETS] for each in group], axis=1)
        draw = partial(
            draw_map_rows,
            values=values,
            rows=targets[:_MOST_TARGETS],
            columns=[each.name for each in group],
            channels=channels,
            layout=layout,
        )
        plots.append(
            Plot(
                f"decoders_{number + 1}",
                "Weights on standardised features, summed over lags; with several bands, their norm.",
                draw,
            )
        )
    if not plots:
        return []
    return [Section("Decoder maps", ["Weights are not sources: they also cancel noise."], plots=plots)]
