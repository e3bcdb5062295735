"""Where a classifier's evidence lies: in which rhythm or kernel, and at which place and time."""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from cortigrasp._typing import Array
from cortigrasp.evaluation.classification.rhythm_maps import RhythmMaps
from cortigrasp.features.scalp import electrode
from cortigrasp.report.class_verdict import chance_of_a_part
from cortigrasp.report.maps import ElectrodeLayout, draw_map_rows, layout_in
from cortigrasp.report.page import (
    CHANCE,
    DECODED,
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
from cortigrasp.tasks.class_findings import ClassificationDetails
from cortigrasp.tasks.findings import InputSummary

_MOTOR_ROW = ("C3", "CZ", "C4")
_BANDS = {"mu, 8-13 Hz": (8, 13), "beta, 14-30 Hz": (14, 30)}
_MOST_CLASSES = 6
_SETTLED_SECONDS = 0.5  # after the onset, when the change of power has built up
_NAMES = {"frontal_only": "frontal row", "eog_only": "EOG"}
_MOST_HEADS = 9


def evidence_sections(details: ClassificationDetails, inputs: InputSummary) -> list[Section]:
    sections, maps = [], details.evidence.maps
    if maps:
        sections.append(_rhythm_section(details, maps, inputs))
    if details.evidence.patterns:
        sections.append(_pattern_section(details, layout_in(inputs, details.channels)))
    if details.evidence.alone:
        sections.append(_alone_section(details))
    return sections


def _rhythm_section(details: ClassificationDetails, maps: RhythmMaps, inputs: InputSummary) -> Section:
    channels = list(dict.fromkeys(details.channels))
    classes = [str(label) for label in details.folds.classes[:_MOST_CLASSES]]
    change = maps.change[:_MOST_CLASSES]
    during = (maps.times >= _SETTLED_SECONDS) & (maps.times <= details.decision.time)
    spectra = change[..., during if during.any() else slice(None)].mean(axis=-1)
    shown = _telling_channels(channels, spectra)

    def draw_spectrograms(figure: Figure) -> None:
        axes = panels(figure, len(classes) * len(shown), len(shown), 1.35, left=0.75, below=0.45)
        limit = float(np.clip(np.percentile(np.abs(np.nan_to_num(change[:, shown])), 99), 20, 100))
        for ax, (row, column) in zip(axes, np.ndindex(len(classes), len(shown)), strict=True):
            values = gaussian_filter(change[row, shown[column]], (0.6, 1.2))
            mesh = ax.pcolormesh(maps.times, maps.frequencies, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
            if maps.times[0] < 0:
                ax.axvline(0, color="k", lw=0.7)
            ax.set_title(f"{short(classes[row])}, {short(channels[shown[column]])}")
            ax.set_ylabel("Hz" if column == 0 else "")
            ax.set_xlabel("seconds from the onset" if row == len(classes) - 1 else "")
        height = figure.get_figheight()
        bar = figure.add_axes((0.15, 1 - 0.16 / height, 0.25, 0.08 / height))
        figure.colorbar(mesh, bar, orientation="horizontal").ax.tick_params(labelsize=7, pad=1, length=2)
        figure.text(0.41, 1 - 0.17 / height, "change of power (%)", size=8)

    start, stop = (round(seconds, 2) + 0.0 for seconds in maps.reference)  # never "-0"
    text = [
        f"Each class's power, in percent above that of all trials from {start:.2g} to {stop:.2g} s. Blue is "
        "a fall (ERD) and red a rise (ERS). Moving or imagining a hand lowers mu (8 to 13 Hz) and beta (14 "
        "to 30 Hz) most over the opposite side: C3 for the right hand, C4 for the left."
    ]
    if stop > 0.1:
        text.append("The trials hold too little before their onset, so the reference is their beginning.")
    reference = "against their mean" if maps.average_reference else "as they were recorded"
    plots = [
        Plot("erd_ers", f"ERD/ERS maps, lightly smoothed, of the channels {reference}.", draw_spectrograms)
    ]

    by_band = {}
    for name, (low, high) in _BANDS.items():
        inside = (maps.frequencies >= low) & (maps.frequencies <= high)
        if inside.any():
            by_band[name] = spectra[..., inside].mean(axis=-1)
    layout = layout_in(inputs, channels)
    if layout and layout.scalp:
        heads = np.stack(list(by_band.values()))
        caption = "The same change during the trial, in percent, at every electrode."
        plots.append(
            Plot(
                "erd_heads",
                caption,
                lambda figure: draw_map_rows(figure, heads, list(by_band), classes, channels, layout),
            )
        )
    columns = {"class": np.repeat(classes, len(channels)), "channel": np.tile(channels, len(classes))}
    table = Table("erd_ers", "", columns | {name: values.ravel() for name, values in by_band.items()})
    return Section("Rhythms", text, plots=plots, tables=[table])


def _telling_channels(channels: list[str], spectra: Array) -> list[int]:
    """C3, Cz and C4 where the cap has both sides, and else the three at which the classes differ most."""
    places = {electrode(name): place for place, name in enumerate(channels)}
    if "C3" in places and "C4" in places:
        return [places[name] for name in _MOTOR_ROW if name in places]
    difference = np.nan_to_num(spectra.std(axis=0)).mean(axis=-1)
    return sorted(np.argsort(-difference)[: len(_MOTOR_ROW)].tolist())


def _pattern_section(details: ClassificationDetails, layout: ElectrodeLayout | None) -> Section:
    patterns, classes = details.evidence.patterns, [str(label) for label in details.folds.classes]
    values = np.stack(list(patterns.values()), axis=1)
    # With two classes, the second's pattern is the first's with its sign turned.
    shown = 1 if len(classes) == 2 else _MOST_CLASSES
    on_scalp = layout if layout and layout.scalp else None

    def draw(figure: Figure) -> None:
        rows = [f"class {label}" for label in classes[:shown]]
        draw_map_rows(figure, values[:shown], rows, list(patterns), details.channels, on_scalp)

    text = [
        "How each channel goes with the saved classifier's probability of a class, on its training trials "
        "(Haufe et al. 2014). Blue means less power, or a lower potential, when the class is likely. Unlike "
        "weights, these patterns show where the signal is. A motor pattern lies over C3 or C4; one at the "
        "forehead, the temples or the back of the head points to the eyes, muscles or the cue."
    ]
    return Section("Spatial patterns", text, plots=[Plot("patterns", "Patterns by band.", draw)])


def _alone_section(details: ClassificationDetails) -> Section:
    alone = details.evidence.alone
    kinds = [kind for kind, scores in alone.items() for _ in scores]
    names = [
        _NAMES.get(name, name) if kind == "eyes" else name
        for kind, scores in alone.items()
        for name in scores
    ]
    accuracies = [accuracy for scores in alone.values() for accuracy in scores.values()]

    def draw(figure: Figure) -> None:
        (ax,) = panels(figure, 1, 1, 2.2, below=0.9)
        ax.axhline(details.decision.scores.accuracy, color=OTHER, label="the decoder")
        ax.axhspan(0, chance_of_a_part(details), color=CHANCE, alpha=0.5, lw=0, label="chance")
        ax.plot(accuracies, "o", color=DECODED, label="alone")
        for place in range(1, len(kinds)):
            if kinds[place] != kinds[place - 1]:
                ax.axvline(place - 0.5, color="k", lw=0.5)
        lowest = min(*accuracies, details.decision.scores.accuracy, 1 / len(details.folds.classes))
        ax.set(ylabel="accuracy", ylim=(max(lowest - 0.1, 0), 1.02), xlim=(-0.5, len(names) - 0.5))
        name_ticks(ax, names)
        legend(figure, ax)

    text = ["The held-out accuracy of a linear classifier that sees only one part of the same windows."]
    if "eyes" in alone:
        text.append(
            "Cues are seen, and people look at them. If the frontal row (Fp, AF, F7 and F8) or the EOG does "
            "as well as the decoder, the eyes may carry the class. Each has the better of its rhythms and "
            "its slow potentials."
        )
    table = Table("alone", "", {"kind": kinds, "part": names, "accuracy": accuracies})
    title = "By band, and the eyes" if "eyes" in alone and "bands" in alone else "Each part alone"
    return Section(title, text, plots=[Plot("alone", "Accuracy from each part alone.", draw)], tables=[table])


def kernel_sections(details: ClassificationDetails, layout: ElectrodeLayout | None) -> list[Section]:
    kernels, names, times = details.kernels, details.kernel_names, details.kernel_times
    if not kernels:
        return []
    weights = kernels["kernel_weights"].mean(axis=1).sum(axis=2)
    labels = [f"{time:g} s" for time in times]

    def draw_by_time(figure: Figure) -> None:
        draw_map_rows(figure, weights.T[None], ["weight"], names, labels, None)

    def draw_heads(figure: Figure) -> None:
        places = np.arange(len(details.channels))
        member = np.array([np.isin(places, group) for group in (details.groups or {}).values()])
        shown = np.union1d(evenly(len(times), _MOST_HEADS), np.abs(times - details.decision.time).argmin())
        heads = (weights @ member / member.sum(axis=0).clip(1))[None, shown]
        draw_map_rows(figure, heads, ["weight"], [labels[index] for index in shown], details.channels, layout)

    caption = "Each group's kernel weight, summed over widths and averaged over folds."
    plots = [Plot("kernel_weights", caption, draw_by_time)]
    if layout and details.groups and list(details.groups) == names:
        plots.append(Plot("kernel_heads", "The same on the head.", draw_heads))
    converged = kernels["converged"]
    text = [
        "The weights always sum to one, so they mean little at times when accuracy is at chance. "
        f"{converged.sum()} of {converged.size} fits converged; the largest duality gap is "
        f"{kernels['gap'].max():.2g}."
    ]
    columns = {"seconds from the onset": times, **dict(zip(names, weights.T, strict=True))}
    return [Section("Kernel weights", text, plots=plots, tables=[Table("kernel_weights", "", columns)])]
