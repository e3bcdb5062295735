"""From the `targets` settings to the values that are decoded."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from cortigrasp._typing import Array
from cortigrasp.data._dataset import Dataset
from cortigrasp.data._grasps import HAND_CHANNELS
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.io.alignment._clocks import ChoosePrepare
from cortigrasp.solvers._threads import side_by_side
from cortigrasp.study._job import Job
from cortigrasp.study.inputs._channels import match_names, means
from cortigrasp.study.settings._groups import TargetSettings
from cortigrasp.study.settings._rules import as_names
from cortigrasp.targets._motor_synergies import MOTORS_TO_SYNERGIES, SYNERGY_NAMES
from cortigrasp.targets._signals import emg_envelope, over_known, signal_to_error, smooth, velocity


@dataclass(frozen=True)
class TargetTreatment:
    """`muscles` became envelopes, and `others` did not. `signal_to_error` is the low-pass's, in dB."""

    muscles: list[str]
    others: list[str]
    signal_to_error: dict[str, float]


@dataclass(frozen=True)
class Targets:
    """`values` holds (samples, targets) for each segment."""

    names: list[str]
    units: list[str]
    values: list[Array]
    treatment: TargetTreatment


def default_targets(settings: TargetSettings) -> list[str] | None:
    return list(HAND_CHANNELS) if settings.synergies == "hand" else None


def envelopes(settings: TargetSettings) -> ChoosePrepare:
    """Take EMG envelopes while reading, since resampling to the neural rate would remove the EMG's band."""
    return lambda name, kind: emg_envelope if _is_muscle(name, kind, settings) else None


def targets_of(job: Job) -> Targets:
    """Return the training targets, which are prepared once for the jobs of a sweep that have the same."""
    settings = job.settings.targets
    if job.store is None:
        return prepare_targets(job.dataset, settings)
    dataset, kept_settings, targets = job.store.get("targets", (None, None, None))
    if dataset is not job.dataset or kept_settings != settings:
        targets = prepare_targets(job.dataset, settings)
        job.store["targets"] = job.dataset, settings, targets
    return targets


def prepare_targets(dataset: Dataset, settings: TargetSettings) -> Targets:
    """The data set must have been read with `envelopes(settings)`."""
    names, sfreq = dataset.targets, dataset.sfreq
    if not names:
        offered = [name for name in dataset.types if name not in dataset.neural] or dataset.neural[::-1]
        raise CortigraspError(
            "There is nothing to decode. Name the behaviour in data.targets (the file has "
            f"{listing(offered)}), or give its own file as data.target_path."
        )
    units = [dataset.units.get(name, "") for name in names]
    columns = np.concatenate([segment.targets for segment in dataset.segments]).T
    edges = np.cumsum([segment.n_samples for segment in dataset.segments])[:-1]
    bad = np.concatenate([segment.bad for segment in dataset.segments])
    columns[:, bad] = np.nan
    if settings.envelope not in ("auto", True):
        match_names(as_names(settings.envelope), names, "targets.envelope")
    muscles = [name for name in names if _is_muscle(name, dataset.types.get(name), settings)]

    def by_segment(column: Array, operation: Callable[[Array], Array]) -> Array:
        return np.concatenate([over_known(part, operation) for part in np.split(column, edges)])

    def treat(column: Array) -> float | None:
        """Change the column in place, and return the low-pass's signal-to-error ratio."""
        ratio = None
        if settings.lowpass:
            filtered = by_segment(column, partial(smooth, sfreq=sfreq, lowpass=settings.lowpass))
            ratio = signal_to_error(column, filtered)
            column[:] = filtered
        if settings.velocity:
            column[:] = by_segment(column, partial(velocity, sfreq=sfreq))
        return ratio

    for name, column in zip(names, columns, strict=True):
        _check_varies(name, column)
    others = [index for index, name in enumerate(names) if name not in muscles]
    found = side_by_side(treat, [columns[index] for index in others], torch.device("cpu"))
    ratios = {names[index]: ratio for index, ratio in zip(others, found, strict=True) if ratio is not None}
    for index in others if settings.velocity else []:
        units[index] = f"{units[index] or '1'}/s"

    treatment = TargetTreatment(muscles, [names[index] for index in others], ratios)
    if settings.synergies != "hand":
        return Targets(names, units, np.split(columns.T, edges), treatment)
    if len(names) != len(HAND_CHANNELS):
        raise CortigraspError(
            f"The hand's synergies need its five motors in the order {listing(HAND_CHANNELS)}, but "
            f"data.targets gives {listing(names)}. To decode those as they are, set targets=as_given."
        )
    synergies = columns.T @ MOTORS_TO_SYNERGIES
    return Targets(list(SYNERGY_NAMES), units[:2], np.split(synergies, edges), treatment)


def _is_muscle(name: str, kind: str | None, settings: TargetSettings) -> bool:
    if settings.envelope == "auto":
        return kind == "emg" or "emg" in name.casefold()
    return settings.envelope is True or any(means(pattern, name) for pattern in as_names(settings.envelope))


def _check_varies(name: str, column: Array) -> None:
    known = column[np.isfinite(column)]
    if not len(known) or known.min() == known.max():
        fault = f"constant ({known[0]:g} throughout)" if len(known) else "all NaN or annotated as bad"
        raise CortigraspError(
            f"The target {name!r} is {fault}, so it cannot be decoded. Choose others with data.targets."
        )
