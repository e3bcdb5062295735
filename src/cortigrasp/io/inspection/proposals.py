"""What could be decoded from a file, as `data` settings with the reason for each reading."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from itertools import groupby
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cortigrasp.errors import CortigraspError, listing
from cortigrasp.io.channels import BRAIN_TYPES, is_electrode
from cortigrasp.io.contents import ChannelGroup, Contents, LoadSettings, Pick, Request
from cortigrasp.io.events.codes import is_mark
from cortigrasp.io.inspection import names as names
from cortigrasp.io.inspection.roles import DOUBTFUL, NAMED, PLAUSIBLE, Judged, is_named_brain, judge
from cortigrasp.io.inspection.trial_classes import Classes, classes_of, onsets_of, try_events
from cortigrasp.io.loading.read import link_within
from cortigrasp.io.loading.select import choose_inputs
from cortigrasp.io.readers import open_file

SignalKind = Literal["eeg", "ecog", "features"]
_SLOWEST_RAW, _SLOWEST_ECOG = 100, 500
# The arrays of well-known sets that state no rate: their names, their least size, the rate, and the source.
_KNOWN_LAYOUTS = (
    ({"train_data", "train_dg"}, (100_000, 40), 1000, "set 4 of BCI Competition IV"),
    ({"data", "flex"}, (100_000, 30), 1000, "Miller's ECoG library"),
    ({"data", "stim"}, (100_000, 15), 1000, "Miller's ECoG library"),
)
UNKNOWN_RATE = "RATE_IN_HZ"
_KINDS = (*names.BEHAVIOURS, "emg")
_MOST_TARGETS = 24
_SUFFIXES = (".mat", ".npy", ".npz", ".csv", ".tsv", ".txt", ".gz", ".xlsx", ".edf", ".bdf", ".vhdr", ".fif")
_MOST_OPENED, _LARGEST_OPENED = 3, 200 * 2**20


def request_for(judged: Judged, neural: ChannelGroup, targets: list[Pick], coded: list[Pick]) -> Request:
    """Return None where a run chooses the same inputs by itself."""
    contents = judged.contents
    wanted = [pick for pick in judged.having("signal", neural) if pick not in targets]
    kind = next((kind for kind in BRAIN_TYPES if any(pick.channel.type == kind for pick in wanted)), None)
    if kind and len({pick.channel.type for pick in wanted} - {"misc"}) > 1:
        wanted = [pick for pick in wanted if pick.channel.type == kind]
    wanted = [pick for pick in wanted if not pick.channel.bad]
    spelled = [pick.name for pick in wanted]
    requests: list[Request] = [neural.name] if contents.variables else [None, neural.name]
    requests += [kind, os.path.commonprefix(spelled) + "*", _as_ranges(spelled)]  # noqa: RUF071
    for request in requests:
        try:
            chosen = set(choose_inputs(contents, request, targets, coded))
        except CortigraspError:
            continue
        # Where the file types its channels, a run knows as much as is known here.
        if chosen == set(wanted) or (neural.typed and chosen <= set(judged.having("signal", neural))):
            return request or None
    return spelled


def _as_ranges(spelled: list[str]) -> list[str]:
    """Write ch10 to ch19 as the pattern ch1[0-9]."""
    patterns = []
    for head, same in groupby(spelled, key=lambda name: name[:-1]):
        ends = "".join(name[-1] for name in same)
        if len(ends) > 2 and ends in "0123456789":
            patterns.append(f"{head}[{ends[0]}-{ends[-1]}]")
        else:
            patterns += [head + end for end in ends]
    return patterns


def signal_kinds(judged: Judged, neural: ChannelGroup, behaviour_roughness: float | None) -> list[SignalKind]:
    """Return what the signal may be, the likeliest first: raw EEG, raw ECoG, or ready-made features."""
    picks = judged.having("signal", neural)
    traits = [judged.traits[pick] for pick in picks if judged.traits[pick].varies]
    n_named = sum(names.says(names.FEATURES, f"{neural.name} {pick.name}") for pick in picks)
    are_counts = bool(traits) and all(t.is_whole and not t.is_negative and t.n_values < 64 for t in traits)
    if 2 * n_named > len(picks) or are_counts or (neural.sfreq or _SLOWEST_RAW) < 0.99 * _SLOWEST_RAW:
        return ["features"]
    types = {pick.channel.type for pick in picks if not pick.channel.guessed}
    if types & {"ecog", "seeg", "dbs"} or names.says(names.INTRACRANIAL, neural.name):
        return ["ecog"]
    if (
        types & {"eeg", "csd"}
        or any(is_electrode(pick.name) for pick in picks)
        or "eeg" in neural.name.lower()
    ):
        return ["eeg"]
    path = judged.contents.path.absolute()
    is_intracranial = names.says(names.INTRACRANIAL, f"{path.parent.name} {path.stem}")
    is_known = _layout_of(judged.contents) is not None
    # With no rate, a behaviour that hardly moves from one sample to the next shows that the rate is high.
    if neural.sfreq is None and not is_known and (behaviour_roughness or 0) > 0.002:
        is_converter_output = bool(traits) and bool(np.all([t.is_whole for t in traits]))
        if not is_converter_output:
            return ["features", "ecog" if is_intracranial else "eeg"]
    is_fast = (neural.sfreq or 0) >= _SLOWEST_ECOG and not re.search("eeg", path.stem, re.IGNORECASE)
    return ["ecog", "eeg"] if is_known or is_intracranial or is_fast else ["eeg", "ecog"]


def published_rate(contents: Contents, neural: ChannelGroup) -> tuple[float, str] | None:
    """Return the rate and the name of a well-known set, if the file has both its variables and its size."""
    layout = _layout_of(contents)
    if layout is None or neural.trials:
        return None
    (n_samples, n_channels), rate, source = layout
    return (rate, source) if neural.n_samples >= n_samples and len(neural.channels) >= n_channels else None


def _layout_of(contents: Contents) -> tuple[tuple[int, int], float, str] | None:
    for variables, size, rate, source in _KNOWN_LAYOUTS:
        if variables <= set(contents.variables):
            return size, rate, source
    return None


@dataclass(frozen=True)
class Behaviour:
    """Channels to decode together, and the `data` settings that ask for them."""

    picks: list[Pick]
    kind: str
    confidence: int
    settings: dict[str, Any]
    why: str
    roughness: float | None = None


def behaviours_of(judged: Judged) -> list[Behaviour]:
    """Return each family of varying behaviour channels."""
    families: dict[tuple[ChannelGroup, str, int, str], list[Pick]] = {}
    for pick in judged.having("behaviour"):
        verdict = judged.verdicts[pick]
        if judged.traits[pick].varies and not pick.channel.fault:
            # The fingers of a hand, or the muscles of an array, have names of their own.
            is_one_family = verdict.kind in ("fingers", "emg")
            family = "" if is_one_family else names.family(pick.name)
            families.setdefault((pick.stream, verdict.kind, verdict.confidence, family), []).append(pick)
    found = []
    for (group, kind, confidence, _), picks in families.items():
        is_whole = bool(group.name) and len(picks) == len(group.channels)
        request = [group.name] if is_whole else [pick.name for pick in picks[:_MOST_TARGETS]]
        why = f"{listing(request, 3)} as the behaviour ({judged.verdicts[picks[0]].why})"
        roughness = min(judged.traits[pick].roughness for pick in picks)
        found.append(Behaviour(picks, kind, confidence, {"targets": request}, why, roughness))
    return sorted(found, key=_rank)


def _rank(behaviour: Behaviour) -> tuple[int, int, bool]:
    # Of three axes that are stored apart, the first is the likeliest to be the direction of the movement.
    is_first_axis = "x" in names.words(behaviour.picks[0].name).split()
    kind = _KINDS.index(behaviour.kind) if behaviour.confidence != PLAUSIBLE else behaviour.kind != "emg"
    return -behaviour.confidence, kind, not is_first_axis


def behaviours_beside(judged: Judged, neural: ChannelGroup) -> list[Behaviour]:
    """Return the behaviours that can be put on the clock of `neural`."""
    found = []
    for behaviour in behaviours_of(judged):
        group = behaviour.picks[0].stream
        if names.says(names.HELD_OUT, group.name) and not names.says(names.HELD_OUT, neural.name):
            continue
        try:
            link_within(
                judged.contents, group, neural if neural.sfreq else replace(neural, sfreq=group.sfreq)
            )
        except CortigraspError:
            rate = _rate_if_as_long(group, neural)
            if rate is not None and behaviour.confidence > PLAUSIBLE:
                why = f"{behaviour.why}, if it lasts as long as the signal"
                found.append(
                    replace(behaviour, settings=behaviour.settings | {"target_sfreq": rate}, why=why)
                )
        else:
            found.append(behaviour)
    return found


def _rate_if_as_long(group: ChannelGroup, neural: ChannelGroup) -> float | str | None:
    if group.sfreq is not None or len(group.trials) != len(neural.trials):
        return None
    if neural.sfreq is None:
        return f"TARGET_{UNKNOWN_RATE}"
    rate = round(neural.sfreq * group.n_samples / neural.n_samples)
    if rate and abs(group.n_samples / rate - neural.n_samples / neural.sfreq) <= 1 / min(rate, neural.sfreq):
        return rate
    return None


def last_column(judged: Judged, neural: ChannelGroup) -> list[Behaviour]:
    """Where nothing else tells, a table's behaviour usually comes last."""
    picks = [pick for pick in judged.having("signal", neural) if judged.traits[pick].varies]
    if neural.typed or judged.contents.variables or len(picks) < 2 or picks[-1].channel.type != "misc":
        return []
    last = picks[-1]
    # One more of the inputs' own kind would be "decoded" from its neighbours.
    if is_electrode(last.name) or names.family(last.name) in {names.family(pick.name) for pick in picks[:-1]}:
        return []
    why = f"{last.name} as the behaviour, only because it is the last column"
    return [Behaviour([last], "force", PLAUSIBLE, {"targets": [last.name]}, why)]


def namesakes(path: Path) -> list[Path]:
    """Return the few files with the most similar names. Other numbers mean another subject or run."""
    own = path.name.partition(".")[0].lower()
    likeness = {}
    for folder in (path.parent, path.parent / "true_labels"):
        for other in sorted(folder.iterdir()) if folder.is_dir() else []:
            stem = other.name.partition(".")[0].lower()
            if other == path or other.suffix.lower() not in _SUFFIXES or _numbers(stem) != _numbers(own):
                continue
            if other.is_file() and other.stat().st_size <= _LARGEST_OPENED:
                likeness[other] = SequenceMatcher(None, own, stem).ratio()
    return sorted(likeness, key=lambda other: -likeness[other])[:_MOST_OPENED]


def _numbers(stem: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", stem)]


def judged_namesakes(path: Path, *, larger: bool) -> Iterator[Judged]:
    for other in namesakes(path):
        if (other.stat().st_size > path.stat().st_size) == larger:
            try:
                yield judge(open_file(other, LoadSettings()))
            except (CortigraspError, OSError):
                continue


def last_as_long(one: ChannelGroup, other: ChannelGroup) -> bool:
    if len(one.trials) != len(other.trials):
        return False
    if one.sfreq is None or other.sfreq is None or one.sfreq == other.sfreq:
        return one.n_samples == other.n_samples
    return abs(one.n_samples / one.sfreq - other.n_samples / other.sfreq) <= 1 / min(one.sfreq, other.sfreq)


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
    sources = [*classes.settings.get("event_channels", []), classes.settings.get("trial_labels")]
    coded = [pick for pick in judged.verdicts if pick.name in sources]
    base = _proposal(judged, neural, classes.settings, classes.why, [], coded)
    # Rhythms tell executed movements too. Potentials do better for grasps, and are all that a short cut
    # holds.
    is_short = (
        bool(neural.trials and neural.sfreq)
        and neural.n_samples < len(neural.trials) * (neural.sfreq or 0) / 2
    )
    suggests_imagery = not (is_short or names.says(names.GRASP_WORDS, " ".join(classes.counts)))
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
            classes = try_events(judged.contents, neural, LoadSettings(events_path=other))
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
