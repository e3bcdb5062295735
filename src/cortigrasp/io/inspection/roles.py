"""Judge each channel by its values, its shape and its name together."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.io.channels import BRAIN_TYPES, is_electrode, is_not_brain
from cortigrasp.io.contents import ChannelGroup, Contents, Pick
from cortigrasp.io.inspection import names as names
from cortigrasp.io.inspection.names import behaviour_kind, says

MOST_CODES = 32
_PROBE_VALUES, _LEAST_PROBE = 2**21, 5000
_MOST_READ_WHOLE, _LONGEST_READ = 24, 2**23
Role = Literal["signal", "behaviour", "labels", "clock", "other"]
# How sure it is that a behaviour is the one to decode.
DOUBTFUL, PLAUSIBLE, NAMED = 0, 1, 2
_SHORTEST_ARRAY, _SHORTEST_TRIAL = 100, 25
_SENSOR_FORMATS = ("Delsys", "Vicon", "BIDS motion", "BIDS physio")
_LEAST_UNITS = 8  # columns of small counts that are spikes, and not triggers


@dataclass(frozen=True)
class Traits:
    """`changes` is the share of samples that differ from the one before, and `step` the usual difference.

    `roughness` is 1 less the correlation of neighbouring samples: 1 for white noise, near 0 for a slow
    movement. `rises` is true for a clock or a counter, even one that wraps or starts again with each trial.
    """

    n_values: int = 0
    is_whole: bool = False
    is_negative: bool = False
    changes: float = 0.0
    step: float = 0.0
    roughness: float = 1.0
    rises: bool = False

    @property
    def varies(self) -> bool:
        return self.n_values > 1

    @property
    def is_few_codes(self) -> bool:
        return self.is_whole and 1 < self.n_values <= MOST_CODES

    @property
    def holds_codes(self) -> bool:
        """A few whole numbers that each last, or that interrupt a long rest."""
        return self.is_few_codes and self.changes < 0.1


def measure_traits(contents: Contents) -> dict[Pick, Traits]:
    traits = {}
    for group in contents.streams:
        traits.update(_measure_group(group))
    return traits


def _measure_group(group: ChannelGroup) -> dict[Pick, Traits]:
    width = len(group.channels)
    n_probed = min(group.n_samples, max(_PROBE_VALUES // width, _LEAST_PROBE))
    columns = np.ascontiguousarray(group.read(range(width), 0, n_probed).T)
    found = [traits_of(column) for column in columns]
    # A trigger or a glove may rest for the whole probe.
    resting = [k for k, traits in enumerate(found) if traits.changes < 0.1 and n_probed < group.n_samples]
    for k in resting[-_MOST_READ_WHOLE:]:
        found[k] = traits_of(group.read([k], 0, min(group.n_samples, _LONGEST_READ))[:, 0])
    return {Pick(group, k): traits for k, traits in enumerate(found)}


def traits_of(column: Array) -> Traits:
    values = column[np.isfinite(column)]
    if len(values) < 2:
        return Traits(n_values=len(values))
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        n_values = len(np.unique(values))
        step = float(np.median(steps))
        is_even = step > 0 and np.mean(abs(steps - step) < 0.05 * step) > 0.95
        n_up, n_down = np.sum(steps > 0), np.sum(steps < 0)
        return Traits(
            n_values=n_values,
            is_whole=bool((values == values.round()).all()),
            is_negative=bool(values.min() < 0),
            # In a column that is mostly blank, the blanks are the rest between its codes.
            changes=float((n_up + n_down) / len(column)),
            step=step,
            roughness=float(np.nan_to_num(steps.var() / (2 * values.var()), nan=1.0)),
            rises=bool(is_even or (n_values > MOST_CODES and n_up > 50 * n_down)),
        )


class Judgement(NamedTuple):
    """A role and the reason for it. A behaviour also has a `kind`, and a `confidence` up to NAMED."""

    role: Role
    why: str
    kind: str = ""
    confidence: int = DOUBTFUL


@dataclass(frozen=True)
class Judged:
    """A file with a verdict on each channel. `main` is the group with the brain signal, if there is one."""

    contents: Contents
    traits: dict[Pick, Traits]
    verdicts: dict[Pick, Judgement]
    main: ChannelGroup | None

    def having(self, role: Role, group: ChannelGroup | None = None) -> list[Pick]:
        picks = [pick for pick, verdict in self.verdicts.items() if verdict.role == role]
        return [pick for pick in picks if group in (None, pick.stream)]


def judge(contents: Contents) -> Judged:
    traits = measure_traits(contents)
    verdicts: dict[Pick, Judgement] = {}
    longest = max((group.n_samples for group in contents.streams), default=0)
    for group in contents.streams:
        picks = [Pick(group, k) for k in range(len(group.channels))]
        if contents.variables and not group.typed and _is_too_short(group, longest):
            verdicts.update(dict.fromkeys(picks, Judgement("other", "too short to be a signal")))
        elif contents.variables and says(names.GEOMETRY, group.name):
            verdicts.update(dict.fromkeys(picks, Judgement("other", "named as a shape or a position")))
        else:
            verdicts.update(_judge_group(contents, picks, traits))
    main = _main_group(verdicts, traits)
    if main is not None:
        _find_behaviour_beside(main, verdicts, traits)
    return Judged(contents, traits, {pick: verdicts[pick] for pick in contents.picks()}, main)


def _is_too_short(group: ChannelGroup, longest: int) -> bool:
    if group.trials and group.n_samples < _SHORTEST_TRIAL * len(group.trials) and group.n_samples < 500:
        return True
    return group.n_samples < _SHORTEST_ARRAY or (group.sfreq is None and group.n_samples < longest / 200)


def _judge_group(contents: Contents, picks: list[Pick], traits: dict[Pick, Traits]) -> dict[Pick, Judgement]:
    n_counts = sum(traits[pick].is_whole and not traits[pick].is_negative for pick in picks)
    are_counts = n_counts >= max(_LEAST_UNITS, 0.75 * len(picks)) and not picks[0].stream.typed
    verdicts = {}
    for pick in picks:
        verdict = _by_type(pick, traits[pick]) or _by_name(pick, traits[pick])
        if contents.format.startswith("BCI2000") and "cursor" in pick.name.lower():
            verdict = Judgement(
                "behaviour", "feedback, which the brain signal itself may have moved", "position"
            )
        if verdict is None and not are_counts:
            verdict = _by_values(traits[pick])
        if verdict is not None:
            verdicts[pick] = verdict
    undecided = [pick for pick in picks if pick not in verdicts]
    n_signals = sum(verdict.role == "signal" for verdict in verdicts.values())
    n_behaviours = sum(verdict.role == "behaviour" for verdict in verdicts.values())
    is_of_sensors = contents.format.startswith(_SENSOR_FORMATS) or n_behaviours > max(len(undecided), 2)
    if is_of_sensors and not n_signals:
        verdicts.update(dict.fromkeys(undecided, Judgement("behaviour", "among other sensors", "position")))
    elif undecided:
        verdicts.update(_by_company(contents, undecided, n_signals, traits))
    return verdicts


def _by_type(pick: Pick, traits: Traits) -> Judgement | None:
    channel = pick.channel
    if channel.type in BRAIN_TYPES or (not pick.stream.typed and is_electrode(channel.name)):
        if traits.rises and not pick.stream.typed:
            return None
        return Judgement("signal", "typed or named as a brain signal")
    if is_electrode(channel.name) and channel.type == "misc":
        return Judgement("other", "an electrode that is not typed as one")
    if channel.unit == "spikes":
        return Judgement("signal", "spike counts")
    if channel.type == "emg":
        return Judgement("behaviour", "muscle activity", "emg", PLAUSIBLE)
    if channel.type == "stim":
        is_coded = traits.n_values > 0 and traits.changes < 0.25
        return Judgement("labels", "a trigger") if is_coded else Judgement("other", "a trigger with no codes")
    return None if channel.type == "misc" else Judgement("other", f"typed or named as {channel.type}")


def _by_name(pick: Pick, traits: Traits) -> Judgement | None:
    """The channel's own name counts before that of its array, and a struct's name before nothing."""
    for name in (pick.name.rpartition(".")[2], *reversed(pick.stream.name.split(".")), pick.name):
        verdict = _by_one_name(name, traits)
        if verdict is not None:
            return verdict
    return None


def _by_one_name(name: str, traits: Traits) -> Judgement | None:
    kind = behaviour_kind(name)
    if says(names.CLOCK, name) and (traits.rises or (not kind and names.words(name).endswith("time"))):
        return Judgement("clock", "named as a time")
    if says(names.BRAIN, name) and not traits.rises:
        return Judgement("signal", "named as a brain signal")
    if says(names.LABELS, name) and traits.holds_codes:
        return Judgement("labels", "named so, and holds a few codes")
    if kind and traits.holds_codes and traits.n_values <= 6:
        return Judgement("labels", "named as a movement, but holds a few codes")
    if kind:
        return Judgement("behaviour", "named so", kind, PLAUSIBLE if kind == "emg" else NAMED)
    if says(names.OUTPUT, name) and traits.varies and not traits.is_few_codes and not traits.rises:
        return Judgement("behaviour", "named as an output, and continuous", "position", PLAUSIBLE)
    if says(names.SENSOR, name) and not traits.holds_codes:
        return Judgement("behaviour", "a sensor that may not be on the hand", "force", DOUBTFUL)
    if says(names.COUNTER, name) and traits.is_whole and (traits.rises or traits.changes < 0.1):
        return Judgement("other", "a counter")
    return None


def _by_values(traits: Traits) -> Judgement | None:
    if traits.rises:
        return Judgement("clock", "rises steadily")
    if traits.holds_codes:
        return Judgement("labels", "holds a few codes")
    return None


def _by_company(
    contents: Contents, picks: list[Pick], n_signals: int, traits: dict[Pick, Traits]
) -> dict[Pick, Judgement]:
    """Judge the channels that say nothing of themselves by the others of their group."""
    verdicts = {pick: Judgement("other", "auxiliary") for pick in picks if is_not_brain(pick.channel)}
    picks = [pick for pick in picks if pick not in verdicts]
    if not picks:
        return verdicts
    group = picks[0].stream
    if group.typed or n_signals > len(picks):
        for pick in picks:
            if traits[pick].varies:
                confidence = PLAUSIBLE if traits[pick].roughness < 0.05 or not group.typed else DOUBTFUL
                verdicts[pick] = Judgement("behaviour", "varies, and is no brain signal", "force", confidence)
            else:
                verdicts[pick] = Judgement("other", "constant")
        return verdicts
    if not any(traits[pick].varies for pick in picks):
        return verdicts | dict.fromkeys(picks, Judgement("other", "constant"))
    usual = float(np.median([traits[pick].roughness for pick in picks]))
    kind = names.recorded_by(contents.path)
    if kind and (usual < 0.1 or kind == "emg") and not n_signals and len(contents.streams) == 1:
        why = "its file or folder is named so"
        return verdicts | dict.fromkeys(picks, Judgement("behaviour", why, kind, NAMED))
    verdicts.update(
        dict.fromkeys(picks, Judgement("signal", "the bulk of the data; no name says what it is"))
    )
    return verdicts | _odd_columns(picks, usual, traits)


def _odd_columns(
    picks: list[Pick], usual_roughness: float, traits: dict[Pick, Traits]
) -> dict[Pick, Judgement]:
    families = Counter(names.family(pick.name) for pick in picks)
    commonest, count = families.most_common(1)[0]
    odd = {}
    for place, pick in enumerate(picks):
        # Among the columns of one array, only the outer ones are likely to be something else.
        is_outer = place == 0 or place >= len(picks) - 5
        if not traits[pick].varies:
            continue
        if traits[pick].roughness < usual_roughness / 30 and is_outer:
            odd[pick] = Judgement("behaviour", "far smoother than the other columns", "force", PLAUSIBLE)
        elif count > max(2, 0.6 * len(picks)) and names.family(pick.name) != commonest:
            odd[pick] = Judgement("behaviour", "named unlike the other columns", "force", PLAUSIBLE)
    return odd


def _main_group(verdicts: dict[Pick, Judgement], traits: dict[Pick, Traits]) -> ChannelGroup | None:
    """Prefer a group that is named as brain signal, then one for training, a rough one and a large one."""
    signals: dict[ChannelGroup, list[Pick]] = {}
    for pick, verdict in verdicts.items():
        if verdict.role == "signal":
            signals.setdefault(pick.stream, []).append(pick)

    def rank(group: ChannelGroup) -> tuple[bool, bool, float]:
        picks = signals[group]
        size = np.log(group.n_samples * len(picks))
        roughness = np.median([traits[pick].roughness for pick in picks])
        return is_named_brain(picks), not says(names.HELD_OUT, group.name), size + 2 * (roughness > 0.01)

    return max(signals, key=rank, default=None)


def is_named_brain(picks: list[Pick]) -> bool:
    return any(
        pick.channel.type in BRAIN_TYPES or is_electrode(pick.name) or says(names.BRAIN, pick.stream.name)
        for pick in picks
    )


def _find_behaviour_beside(
    main: ChannelGroup, verdicts: dict[Pick, Judgement], traits: dict[Pick, Traits]
) -> None:
    """An array that nothing names is behaviour if it is narrower than the signal and fits it in time."""
    by_group: dict[ChannelGroup, list[Pick]] = {}
    for pick, verdict in verdicts.items():
        is_apart = pick.stream.sfreq is None and pick.stream.n_samples != main.n_samples
        is_guess = verdict.role != "signal" and verdict.confidence != NAMED and verdict.kind != "emg"
        if is_apart and is_guess:
            verdicts[pick] = Judgement("other", f"not as long as {main.name}")
        if verdict.role == "signal" and pick.stream is not main:
            by_group.setdefault(pick.stream, []).append(pick)
    for group, picks in by_group.items():
        if is_named_brain(picks):
            continue
        is_as_long = group.n_samples == main.n_samples and len(group.trials) == len(main.trials)
        if len(group.channels) == len(main.channels) > 1 and (
            not is_as_long or says(names.HELD_OUT, group.name)
        ):
            verdict = Judgement("signal", f"more data with the columns of {main.name}")
        elif is_as_long and all(traits[pick].is_few_codes for pick in picks):
            verdict = Judgement(
                "behaviour", "a few values that change too fast for labels", "force", DOUBTFUL
            )
        elif is_as_long or group.sfreq:
            verdict = Judgement("behaviour", f"runs beside {main.name}", "position", PLAUSIBLE)
        else:
            verdict = Judgement("other", f"not as long as {main.name}")
        verdicts.update(dict.fromkeys(picks, verdict))
