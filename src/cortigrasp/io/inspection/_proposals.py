"""What could be decoded from a file, as `data` settings with the reason for each reading."""

from dataclasses import dataclass, field, replace
from typing import Any

from cortigrasp.io._contents import ChannelGroup, Pick
from cortigrasp.io._events import is_mark
from cortigrasp.io.events._gather import EventSettings
from cortigrasp.io.inspection import _names as names
from cortigrasp.io.inspection._inputs import SignalKind, published_rate, request_for, signal_kinds
from cortigrasp.io.inspection._neighbours import judged_namesakes, last_as_long, namesakes
from cortigrasp.io.inspection._roles import DOUBTFUL, NAMED, PLAUSIBLE, Judged, is_named_brain
from cortigrasp.io.inspection._targets import (
    UNKNOWN_RATE,
    Behaviour,
    behaviours_beside,
    behaviours_of,
    last_column,
)
from cortigrasp.io.inspection._trial_classes import Classes, classes_of, onsets_of, try_events


@dataclass(frozen=True)
class Proposal:
    """One reading of a file. What could not be found out is in capitals in `settings`.

    It tells the `classes` apart, or detects the onsets of the only one. With none it decodes a `behaviour`:
    force, fingers, velocity, position or emg.
    `signals` says what the inputs may be, the likeliest first. `n_cuts` counts
    the trials that were cut beforehand, and `n_spans` the events that last.
    """

    settings: dict[str, Any]
    why: str
    signals: list[SignalKind]
    behaviour: str = ""
    classes: dict[str, int] = field(default_factory=dict)
    suggests_imagery: bool = False
    n_cuts: int = 0
    n_spans: int = 0
    n_samples: int = 0
    sfreq: float | None = None


def propose(judged: Judged) -> list[Proposal]:
    """Return the plausible readings, the likeliest first."""
    if judged.main is None:
        return _as_behaviour_file(judged)
    proposals = _with_inputs(judged, judged.main)
    others = {pick.stream for pick in judged.having("signal")} - {judged.main}
    for group in judged.contents.streams:
        is_rival = group in others and is_named_brain(judged.having("signal", group))
        if is_rival and not names.says(names.HELD_OUT, group.name):
            rival = _with_inputs(judged, group)[0]
            return [*proposals[:2], replace(rival, why=f"{rival.why}, with {group.name} as the inputs")]
    return proposals


def _with_inputs(judged: Judged, neural: ChannelGroup) -> list[Proposal]:
    behaviours = behaviours_beside(judged, neural)
    classes = classes_of(judged, neural)
    if not classes and all(behaviour.confidence == DOUBTFUL for behaviour in behaviours):
        behaviours += _behaviour_in_namesake(judged, neural)
        classes = _classes_in_namesake(judged, neural)
    onsets = [] if classes else onsets_of(judged, neural)
    if not classes and not onsets and not behaviours:
        behaviours = last_column(judged, neural)
    by_confidence: dict[int, list[Proposal]] = {NAMED: [], PLAUSIBLE: [], DOUBTFUL: []}
    for behaviour in behaviours:
        by_confidence[behaviour.confidence].append(_for_behaviour(judged, neural, behaviour))
    classifying = [_for_classes(judged, neural, one) for one in classes]
    named, plausible, doubtful = by_confidence.values()
    proposals = named[:1] + classifying + named[1:] + plausible
    proposals += [_for_classes(judged, neural, one) for one in onsets]
    if not proposals:
        why = "a behaviour from a file of its own, since this one has neither behaviour nor classes"
        missing = Behaviour([], "position", DOUBTFUL, {"target_path": "BEHAVIOUR_FILE"}, why)
        proposals = [_for_behaviour(judged, neural, missing), *doubtful[:1]]
    return proposals


def _for_behaviour(judged: Judged, neural: ChannelGroup, behaviour: Behaviour) -> Proposal:
    base = _proposal(judged, neural, behaviour.settings, behaviour.why, behaviour.picks, [])
    signals = signal_kinds(judged, neural, behaviour.roughness)
    return replace(base, signals=signals, behaviour=behaviour.kind)


def _for_classes(judged: Judged, neural: ChannelGroup, classes: Classes) -> Proposal:
    contents = judged.contents
    sources = [*classes.settings.get("event_channels", []), classes.settings.get("trial_labels")]
    coded = [pick for pick in judged.verdicts if pick.name in sources]
    base = _proposal(judged, neural, classes.settings, classes.why, [], coded)
    path = contents.path.absolute()
    said = " ".join([*classes.counts, path.stem, path.parent.name])
    is_laid_out_so = bool(neural.trials or contents.classes or contents.variables)
    suggests_imagery = names.says(names.IMAGERY, said) or is_laid_out_so
    if names.says(names.GRASP_WORDS, " ".join(classes.counts)):
        suggests_imagery = False
    return replace(base, classes=classes.counts, suggests_imagery=suggests_imagery)


def _proposal(
    judged: Judged,
    neural: ChannelGroup,
    task: dict[str, Any],
    why: str,
    targets: list[Pick],
    coded: list[Pick],
) -> Proposal:
    contents = judged.contents
    settings: dict[str, Any] = {"path": str(contents.path)}
    request = request_for(judged, neural, targets, coded)
    if request is not None:
        settings["neural"] = request
    settings |= task
    if neural.sfreq is None:
        published = published_rate(contents, neural)
        settings["sfreq"] = published[0] if published else UNKNOWN_RATE
        if published:
            why += f". The rate is that of {published[1]}, whose variables these are"
    shortest = 1.5 / (neural.sfreq or 1e9)
    n_spans = sum(event.duration > shortest and not is_mark(event.label) for event in contents.events)
    signals = signal_kinds(judged, neural, None)
    proposal = Proposal(settings, why, signals, n_cuts=len(neural.trials), n_spans=n_spans)
    return replace(proposal, n_samples=neural.n_samples, sfreq=neural.sfreq)


def _behaviour_in_namesake(judged: Judged, neural: ChannelGroup) -> list[Behaviour]:
    for other in judged_namesakes(judged.contents.path, larger=False):
        found = _behaviour_in(other, neural)
        if found:
            return found
    return []


def _behaviour_in(other: Judged, neural: ChannelGroup) -> list[Behaviour]:
    """Return the behaviour of a file with no brain signal, if it lasts as long as `neural`."""
    path = other.contents.path
    why = f"the behaviour in {path.name}, which is named alike and lasts as long"
    if other.main is None:
        for behaviour in behaviours_of(other):
            if last_as_long(behaviour.picks[0].stream, neural):
                settings = {"target_path": str(path)} | behaviour.settings
                return [replace(behaviour, confidence=PLAUSIBLE, settings=settings, why=why)]
    # A file with only a few columns that nothing names, or with one column of 0 and 1 for each phase.
    groups = other.contents.streams
    if len(groups) == 1 and last_as_long(groups[0], neural) and not is_named_brain(list(other.verdicts)):
        is_narrow = 2 * len(groups[0].channels) <= len(neural.channels)
        if is_narrow and (len(groups[0].channels) > 1 or not other.having("labels")):
            return [Behaviour([], "force", PLAUSIBLE, {"target_path": str(path)}, why)]
    return []


def _classes_in_namesake(judged: Judged, neural: ChannelGroup) -> list[Classes]:
    size = sum(file.stat().st_size for file in (judged.contents.path, *judged.contents.sources))
    for other in namesakes(judged.contents.path):
        if other.stat().st_size < size / 10:
            classes = try_events(judged.contents, neural, EventSettings(path=other))
            if classes:
                return [classes]
    return []


def _as_behaviour_file(judged: Judged) -> list[Proposal]:
    if not judged.having("behaviour"):
        return []
    for other in judged_namesakes(judged.contents.path, larger=True):
        if other.main is None:
            continue
        for behaviour in _behaviour_in(judged, other.main):
            why = f"this behaviour from {other.contents.path.name}, which is named alike and lasts as long"
            return [_for_behaviour(other, other.main, replace(behaviour, why=why))]
    return []
