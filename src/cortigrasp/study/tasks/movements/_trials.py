"""Each trial's windows of power, and its movement."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.data._dataset import Dataset
from cortigrasp.errors import CortigraspError
from cortigrasp.evaluation.splitters._splitter import Unit
from cortigrasp.features._extract import Features
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.stages import MeanPower
from cortigrasp.study.inputs._targets import Targets
from cortigrasp.study.inputs._trials import onsets
from cortigrasp.study.settings._settings import Settings
from cortigrasp.study.settings._tasks import MovementSettings
from cortigrasp.study.tasks._per_trial import windows
from cortigrasp.targets._trials import Trial, tell_dropped


@dataclass(frozen=True)
class RecordedMovements:
    """The training or the test recordings, with their targets and trials."""

    dataset: Dataset
    targets: Targets
    trials: list[Trial]


@dataclass(frozen=True)
class UsableMovements:
    """`power` is (trials, windows, channels), from `stage`, and `movements` is (trials, time, joints)."""

    stage: MeanPower
    power: Tensor
    movements: Array
    units: list[Unit]
    dropped: Counter[str]

    @property
    def labels(self) -> list[str]:
        return [unit.label or "" for unit in self.units]

    def with_test(self, test: "UsableMovements") -> "UsableMovements":
        """Return these trials, and after them the others, marked as the test set."""
        return replace(
            self,
            power=torch.cat([self.power, test.power]),
            movements=np.concatenate([self.movements, test.movements]),
            units=self.units + [replace(unit, is_test=True) for unit in test.units],
        )


def power_stage(task: MovementSettings, front_end: FrontEnd) -> MeanPower:
    """Return the stage that takes the front end's output to windows of power."""
    if any(stage.clock() for stage in front_end.stages):
        raise CortigraspError(
            "Power windows are taken at the recording's own rate. Use features=broadband with "
            "features.rate=null."
        )
    window, step, _ = _in_samples(task, front_end.sfreq)
    return MeanPower(window, step, len(front_end.feature_channels)).to(front_end.anchor.device)


def usable_movements(
    settings: Settings, stage: MeanPower, recorded: RecordedMovements, features: Features
) -> UsableMovements:
    """Return the trials that have clean features and known targets from their onset on."""
    task, dataset = cast(MovementSettings, settings.task), recorded.dataset
    sfreq = dataset.sfreq
    length = _in_samples(task, sfreq)[2]
    segments, starts = onsets(dataset, settings, recorded.trials)
    ends = features.unbroken(segments, np.round(starts * sfreq) + length - 1, length)
    grid = np.arange(round(task.duration * task.rate)) / task.rate
    movements = np.array(
        [
            _read_at(recorded.targets.values[segment], (start + grid) * sfreq)
            for segment, start in zip(segments, starts, strict=True)
        ]
    )
    usable = (ends >= 0) & np.isfinite(movements).all(axis=(1, 2))
    dropped = +Counter({f"lacking {task.duration:g} s of clean data from the onset": int((~usable).sum())})
    tell_dropped(dropped, int(usable.sum()), "Shorten task.duration, or check the events' times.")

    cuts = windows(features.x, torch.as_tensor(ends[usable], device=features.x.device), length)
    power = torch.stack([stage(cut, stage.initial_state, 0)[0] for cut in cuts])
    kept = [recorded.trials[index] for index in np.flatnonzero(usable)]
    units = [Unit(dataset.segments[trial.segment].origin, trial.label) for trial in kept]
    return UsableMovements(stage, power, movements[usable], units, dropped)


def _in_samples(task: MovementSettings, sfreq: float) -> tuple[int, int, int]:
    """Return the window, its step, and the length that a trial's windows cover."""
    window, step, length = (round(seconds * sfreq) for seconds in (task.window, task.step, task.duration))
    if not (window <= length and window and step):
        raise CortigraspError(
            "task.window must fit in task.duration, and it and task.step must be a sample or longer."
        )
    return window, step, window + round((length - window) / step - 0.4) * step


def _read_at(values: Array, places: Array) -> Array:
    """Interpolate (samples, joints) at fractional samples; all is NaN if any lies outside."""
    near = slice(max(int(places[0]), 0), int(places[-1]) + 2)
    known = np.arange(len(values))[near]
    if not len(known) or places[0] < -1 or places[-1] > len(values):
        return np.full((len(places), values.shape[1]), np.nan)
    return np.array([np.interp(places, known, joint) for joint in values[near].T]).T
