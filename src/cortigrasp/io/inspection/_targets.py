"""The behaviours of a file that could be decoded from its brain signal, the likeliest first."""

from dataclasses import dataclass, replace
from typing import Any

from cortigrasp.errors import CortigraspError, listing
from cortigrasp.io._contents import ChannelGroup, Pick
from cortigrasp.io.inspection import _names as names
from cortigrasp.io.inspection._roles import DOUBTFUL, PLAUSIBLE, Judged
from cortigrasp.io.loading._assemble import link_within

UNKNOWN_RATE = "RATE_IN_HZ"
_KINDS = (*names.BEHAVIOURS, "emg")
_MOST_TARGETS = 24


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
    is_one_of_many = names.family(last.name) == names.family(picks[-2].name)
    why = f"{last.name} as the behaviour, only because it is the last column"
    return [
        Behaviour([last], "force", DOUBTFUL if is_one_of_many else PLAUSIBLE, {"targets": [last.name]}, why)
    ]
