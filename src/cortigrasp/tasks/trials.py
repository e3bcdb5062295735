"""From the `trials` settings to trials."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array, Indices
from cortigrasp.data.dataset import Dataset, Segment
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.features.extract import Features
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.trials import (
    Trial,
    from_cuts,
    from_events,
    from_level,
    from_speed,
    from_switch,
    tell_dropped,
    within_recording,
)
from cortigrasp.settings.run import Settings
from cortigrasp.settings.schema import as_names
from cortigrasp.stages import Standardise
from cortigrasp.tasks.channels import features_of
from cortigrasp.tasks.job import Job, Side

_STEERED_TRIAL = re.compile(r"(^|/)(success|failure)/grasp/")
_LOOP_MARKER = re.compile(r"(^|/)((success|failure)/grasp/|(decision|intended|aborted|fault)/|detected$)")
_LOOP_CHANNELS = ("hand_", "decoded_")


def find_trials(dataset: Dataset, settings: Settings, required: bool = False) -> list[Trial] | None:
    """Return the trials, or None where the data are to be cut into contiguous blocks instead."""
    wanted, labels = settings.trials, as_names(settings.data.labels)
    source = wanted.source
    if settings.data.file_labels is not None:
        labels = []  # they chose the events that have become their files' classes
    if are_cuts(dataset, settings):
        return from_cuts(dataset, labels)
    if source == "none" and not (labels or required):
        return None
    if source == "speed":
        trials = from_speed(dataset, wanted.threshold)
    elif source == "level":
        trials = from_level(dataset, wanted.threshold)
    elif source == "switch" or (source == "auto" and wanted.channel):
        trials = from_switch(dataset, wanted.channel)
        trials = [trial for trial in trials if not labels or trial.label in labels]
    else:
        trials = from_events(dataset, labels, as_names(wanted.offset))
    if wanted.duration:
        trials = [trial._replace(offset=trial.onset + wanted.duration) for trial in trials]
    asked = required or labels or source != "auto" or wanted.offset or wanted.duration or wanted.channel
    if not asked and all(np.isnan(trial.offset) for trial in trials):
        found = f"its {len(trials)} events have no offsets" if trials else "it has no events"
        notice(f"The recording was cut into contiguous blocks, not trials: {found}. See the trials settings.")
        return None
    if not trials:
        what = {
            "level": "no change in the targets' level",
            "speed": "no movement in the targets' speed",
            "switch": f"no change in {wanted.channel}",
        }
        raise CortigraspError(
            f"No trials were found: there are {what.get(source, 'no events')}. Give data.events_path, or "
            "find them by trials=switch with trials.channel=NAME, or by trials=speed."
        )
    return trials


def labelled_trials(dataset: Dataset, settings: Settings) -> list[Trial]:
    """Return the trials whose classes or times are to be learnt. What a live loop decided is no truth."""
    trials = find_trials(dataset, settings, required=True) or []
    is_live = any(map(_is_of_the_loop, dataset.segments))
    own = [trial for trial in trials if not (is_live and _LOOP_MARKER.search(trial.label))]
    left_out = listing(sorted({trial.label for trial in trials} - {trial.label for trial in own}))
    if not own:
        raise CortigraspError(
            f"The markers {left_out} say what a decoder did with this very signal, and not what the person "
            "meant. Train on cues, which `cortigrasp calibrate --classes` and `live --classes` record."
        )
    if len(own) < len(trials):
        notice(f"Left out, since a decoder in the live loop made them: {left_out}.")
    return own


def refuse_steered_targets(sides: Sequence[Side]) -> None:
    """A hand that a decoder steered is a function of the signal, so any fit would decode it."""
    for dataset, _, _ in sides:
        steered = [name for name in dataset.targets if name.startswith(_LOOP_CHANNELS)]
        for origin in dict.fromkeys(segment.origin for segment in dataset.segments) if steered else ():
            own = [segment for segment in dataset.segments if segment.origin == origin]
            was_played = any("played/" in event.label for segment in own for event in segment.events)
            if any(map(_is_of_the_loop, own)) and not was_played:
                raise CortigraspError(
                    f"In {origin.file}, a decoder moved {listing(steered, 3)} by this very signal, so that "
                    "is no target. Train on a recording of `cortigrasp calibrate`, and score a live run with "
                    "`cortigrasp success`."
                )


def _is_of_the_loop(segment: Segment) -> bool:
    """Know a live run's recording by its log, or by markers that only the loop writes."""
    has_log = any(
        path.suffix == ".vhdr" and path.with_suffix(".jsonl").exists() for path in segment.recording.sources
    )
    return has_log or any(_STEERED_TRIAL.search(event.label) for event in segment.events)


def mark_trials(
    dataset: Dataset, settings: Settings, features: Features, trials: list[Trial]
) -> tuple[Indices, list[Trial], Counter[str]]:
    """Return each row's trial or -1, the trials that this counts, and the dropped ones by cause."""
    before, after = (
        (0.0, 0.0) if are_cuts(dataset, settings) else (settings.trials.before, settings.trials.after)
    )
    trials, dropped = within_recording(dataset, trials, before, after)
    if not trials:
        tell_dropped(dropped, 0)
    trial_of_row = np.full(len(features.x), -1)
    for index, (segment, onset, offset, _) in enumerate(trials):
        rows = features.rows(segment, (onset - before) * dataset.sfreq, (offset + after) * dataset.sfreq)
        trial_of_row[rows] = index
    # Where two overlap the later one has the rows, and a longer one around it does not resume.
    return np.where(trial_of_row >= 0, np.maximum.accumulate(trial_of_row), -1), trials, dropped


def onsets(dataset: Dataset, settings: Settings, trials: list[Trial]) -> tuple[Indices, Array]:
    """Return each trial's segment, and its onset there in seconds."""
    shift: float | list[float] = 0.0
    if are_cuts(dataset, settings) and settings.trials.onset is not None:
        shift = settings.trials.onset
    elif are_cuts(dataset, settings):
        shift = [dataset.segments[trial.segment].onset for trial in trials]
        if not any(shift):
            notice("Each trial's first sample is taken for its onset. If that lies later, set trials.onset.")
    segments = np.array([trial.segment for trial in trials])
    return segments, np.array([trial.onset for trial in trials]) + shift


def are_cuts(dataset: Dataset, settings: Settings) -> bool:
    """Whether the trials are the pieces that the data came in."""
    return dataset.cut and settings.trials.source in ("none", "auto")


def chosen_features(job: Job, front_end: FrontEnd) -> list[int]:
    if isinstance(job.settings.channels, int):
        raise CortigraspError(
            "The best N channels are not ranked for whole movements. Give channels a set or a list."
        )
    return features_of(front_end, job.settings.channels, "channels")


def windows(x: Tensor, ends: Tensor, count: int) -> Tensor:
    """Return the `count` rows that end at each of `ends`, as (*ends.shape, count, features)."""
    return x[ends.unsqueeze(-1) + torch.arange(1 - count, 1, device=x.device)]


def lagged_scaler(rows: Tensor, features: list[int], n_features: int) -> Standardise:
    """Return what picks `features` from each lag of a full row, and scales them as `rows` need."""
    lags = torch.arange(rows.shape[1] // len(features)) * n_features
    spread = rows.std(0, correction=0)
    columns = (lags[:, None] + torch.tensor(features)).flatten().to(rows.device)
    return Standardise.of(columns, rows.mean(0), torch.where(spread > 0, 1 / spread, 0.0))


def span_of(segments: Sequence[Segment], number: int, first: float, length: float) -> tuple[int, int, int]:
    """Return a `Unit.span`, for `length` samples from the `first` of a segment. A cut counts whole."""
    segment = segments[number]
    if segment.place:
        signal, start = segment.place
        return signal, start, start + segment.n_samples - 1
    return number, round(first), round(first + length) - 2
