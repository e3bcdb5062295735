"""From the `trials` settings to movements."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from cortigrasp.data import Dataset
from cortigrasp.errors import CortigraspError, notice
from cortigrasp.features import Features
from cortigrasp.runs._settings import Config, as_names
from cortigrasp.targets import (
    Movement,
    from_cuts,
    from_events,
    from_speed,
    from_switch,
    tell_dropped,
    within_recording,
)


def find_movements(dataset: Dataset, config: Config, required: bool = False) -> list[Movement] | None:
    """Return the movements, or None where the data are to be cut into contiguous blocks instead."""
    settings, labels = config.trials, as_names(config.data.labels)
    source = settings.source
    if are_cuts(dataset, config):
        return from_cuts(dataset, labels)
    if source == "none" and not (labels or required):
        return None
    if source == "speed":
        movements = from_speed(dataset, settings.threshold)
    elif source == "switch" or (source == "auto" and settings.channel):
        movements = from_switch(dataset, settings.channel)
        movements = [movement for movement in movements if not labels or movement.label in labels]
    else:
        movements = from_events(dataset, labels, as_names(settings.offset))
    if settings.duration:
        movements = [movement._replace(offset=movement.onset + settings.duration) for movement in movements]
    asked = required or labels or source != "auto" or settings.offset or settings.duration or settings.channel
    if not asked and all(np.isnan(movement.offset) for movement in movements):
        found = f"its {len(movements)} events have no offsets" if movements else "it has no events"
        notice(f"The recording was cut into contiguous blocks, not trials: {found}. See the trials settings.")
        return None
    if not movements:
        what = {"speed": "no movement in the targets' speed", "switch": f"no change in {settings.channel}"}
        raise CortigraspError(
            f"No trials were found: there are {what.get(source, 'no events')}. Give data.events_path, or "
            "find them by trials=switch with trials.channel=NAME, or by trials=speed."
        )
    return movements


def mark_trials(
    dataset: Dataset, config: Config, features: Features, movements: list[Movement]
) -> tuple[NDArray[np.int64], list[Movement], Counter[str]]:
    """Return each row's trial or -1, the movements that this counts, and the dropped ones by cause."""
    before, after = (0.0, 0.0) if are_cuts(dataset, config) else (config.trials.before, config.trials.after)
    movements, dropped = within_recording(dataset, movements, before, after)
    if not movements:
        tell_dropped(dropped, 0)
    trial = np.full(len(features.x), -1)
    for index, (segment, onset, offset, _) in enumerate(movements):
        trial[features.rows(segment, (onset - before) * dataset.sfreq, (offset + after) * dataset.sfreq)] = (
            index
        )
    # Where two overlap the later one has the rows, and a longer one around it does not resume.
    return np.where(trial >= 0, np.maximum.accumulate(trial), -1), movements, dropped


def onsets(
    dataset: Dataset, config: Config, movements: list[Movement]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return each movement's segment, and its onset there in seconds."""
    shift: float | list[float] = 0.0
    if are_cuts(dataset, config) and config.trials.onset is not None:
        shift = config.trials.onset
    elif are_cuts(dataset, config):
        shift = [dataset.segments[movement.segment].onset for movement in movements]
        if not any(shift):
            notice("Each trial's first sample is taken for its onset. If that lies later, set trials.onset.")
    return np.array([m.segment for m in movements]), np.array([m.onset for m in movements]) + shift


def are_cuts(dataset: Dataset, config: Config) -> bool:
    """Whether the trials are the pieces that the data came in."""
    return dataset.cut and config.trials.source in ("none", "auto")


def describe_trials(labels: list[str], dropped: Counter[str]) -> str:
    kinds = Counter(filter(None, labels))
    by_kind = f" ({', '.join(f'{count} {label}' for label, count in sorted(kinds.items())[:12])})" * bool(
        kinds
    )
    return f"{len(labels)} trials were used{by_kind}, and {dropped.total()} dropped."
