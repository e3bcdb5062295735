"""Open a file in the way that its content calls for, and say what it holds."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cortigrasp.errors import CortigraspError, CortigraspWarning
from cortigrasp.io._auxiliary import doubt_stated_eeg
from cortigrasp.io._contents import Hints
from cortigrasp.io.inspection import _names as names
from cortigrasp.io.inspection._proposals import Proposal, propose
from cortigrasp.io.inspection._roles import Judged, judge
from cortigrasp.io.inspection._summary import describe_file
from cortigrasp.io.inspection._trial_classes import label_variables
from cortigrasp.io.loading._open import open_file
from cortigrasp.io.loading._read import settle_rate

_USUAL_SPIKE_BIN = 0.05


@dataclass(frozen=True)
class Inspection:
    """`summary` has plain values for JSON, and `proposals` the ways to decode the file, likeliest first."""

    summary: dict[str, Any]
    proposals: list[Proposal]


def inspect_file(path: Path, hints: Hints) -> Inspection:
    """Describe a file, and propose what to decode from it.

    Parameters
    ----------
    path : Path
        A file of any format that can be read.
    hints : Hints
        What the user says of it, such as its rate.

    Returns
    -------
    Inspection
        The notices of reading the file are among the summary's warnings, each once.
    """
    judged, notices = _open(path, hints)
    needed, reason = _settings_that_help(judged, hints)
    if needed:
        try:
            judged, notices = _open(path, replace(hints, **needed))
            notices.append(reason)
        except CortigraspError:
            needed = {}
    summary = describe_file(judged)
    summary["warnings"] = list(dict.fromkeys(notices + summary["warnings"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CortigraspWarning)  # of readings that are only tried
        proposals = propose(judged)
    for proposal in proposals:
        if proposal.settings["path"] == str(judged.contents.path):
            proposal.settings.update(needed)
    return Inspection(summary, proposals)


def _open(path: Path, hints: Hints) -> tuple[Judged, list[str]]:
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", CortigraspWarning)
        contents = open_file(path, hints)
        for group in contents.streams:
            doubt_stated_eeg(group)
        judged = judge(contents)
        if hints.sfreq is not None and contents.streams:
            settle_rate(contents, judged.main or contents.streams[0], hints)
    return judged, [str(one.message) for one in told if issubclass(one.category, CortigraspWarning)]


def _settings_that_help(judged: Judged, hints: Hints) -> tuple[dict[str, Any], str]:
    """Return the settings without which the file would be misread, and why."""
    contents, main = judged.contents, judged.main
    if main is None:
        if not contents.n_units:
            return {}, ""
        why = f"The spikes of its {contents.n_units} units are counted in bins of {_USUAL_SPIKE_BIN} s."
        return {"spike_bin": _USUAL_SPIKE_BIN}, why
    block = contents.arrays.get(main.name)
    if isinstance(block, np.ndarray) and block.ndim == 3 and hints.axes is None:
        lengths = label_variables(contents)
        fitting = [name for name, n in lengths.items() if n in block.shape and names.says(names.LABELS, name)]
        if fitting and len(main.trials) not in lengths.values():
            axes = _axes_with_trials(block.shape, lengths[fitting[0]])
            return {"axes": axes}, f"{main.name} is read as {' x '.join(axes)}, to fit {fitting[0]}."
    if main.sfreq is None and hints.time is None:
        for pick in judged.having("clock"):
            is_alone = not contents.variables or len(pick.stream.channels) == 1
            is_counter = judged.traits[pick].step in (0, 1)
            if is_alone and not is_counter and pick.stream.stretches() == main.stretches():
                return {"time": pick.name}, f"{pick.name} rises steadily, and is taken for the time."
    return {}, ""


def _axes_with_trials(shape: tuple[int, ...], n_trials: int) -> list[str]:
    trials = shape.index(n_trials)
    time = max((axis for axis in range(3) if axis != trials), key=lambda axis: shape[axis])
    return [{trials: "trials", time: "time"}.get(axis, "channels") for axis in range(3)]
