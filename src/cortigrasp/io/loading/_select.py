"""Choose channels by name, pattern, type or variable."""

from collections.abc import Callable
from fnmatch import fnmatchcase

from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io._channels import BRAIN_TYPES, fold, guess_type, plain_name
from cortigrasp.io._contents import ChannelGroup, Contents, Pick, Request, as_list

_TYPES = (
    *BRAIN_TYPES,
    "emg",
    "eog",
    "ecg",
    "stim",
    "misc",
    "resp",
    "gsr",
    "temperature",
    "mag",
    "grad",
    "bio",
)
_NEVER_INPUTS = ("stim", "eog", "ecg", "emg")


def choose(contents: Contents, request: Request, key: str) -> list[Pick]:
    """Return the channels that a setting names, in its order and then the file's."""
    picks = contents.picks()
    chosen: dict[Pick, None] = {}
    for word in as_list(request):
        found = matches(picks, word, contents.path.name, key)
        if not found:
            raise _no_match(contents, word, key)
        chosen |= dict.fromkeys(found)
    return list(chosen)


def matches(picks: list[Pick], word: str, where: str, key: str) -> list[Pick]:
    """Try the strictest reading of a word first."""
    folded, plain = fold(word), plain_name(word)
    readings: list[tuple[bool, Callable[[Pick], bool]]] = [
        (True, lambda pick: pick.name == word),
        (False, lambda pick: pick.stream.name == word),
        (False, lambda pick: word in _TYPES and pick.channel.type == word),
        (True, lambda pick: fold(pick.name) == folded),
        (False, lambda pick: fold(pick.stream.name) == folded or pick.channel.type == folded),
        (True, lambda pick: plain_name(pick.name) == plain and plain == folded.replace(" ", "_")),
        (False, lambda pick: fnmatchcase(fold(pick.name), folded)),
        (False, lambda pick: fnmatchcase(plain_name(pick.name), folded)),
    ]
    for single, fits in readings if word else []:
        found = [pick for pick in picks if fits(pick)]
        if single and len(found) > 1:
            raise CortigraspError(
                f"{word!r} could be {listing(repr(pick.name) for pick in found)} in {where}. Spell one out "
                f"in {key}."
            )
        if found:
            return found
    return []


def choose_inputs(
    contents: Contents, request: Request, targets: list[Pick], unused: list[Pick]
) -> list[Pick]:
    """Return the neural channels: never a target or a bad one, and by default none of `unused`."""
    name = contents.path.name
    copies = {pick.channel.repeats for pick in targets} - {""}
    barred = set(targets) | {pick for pick in contents.picks() if pick.channel.repeats in copies}
    if as_list(request):
        picks = choose(contents, request, "data.neural")
        if both := [pick.name for pick in picks if pick in barred]:
            notice(f"Left out of the inputs, as targets: {listing(both)}.")
        picks = [pick for pick in picks if pick not in barred]
    else:
        picks = obvious_inputs(contents, barred | set(unused))
        if texts := picks[0].stream.no_numbers:
            notice(f"Left out of the inputs, as columns of text: {listing(texts)}.")
        if not picks[0].stream.typed:
            names = [pick.name for pick in picks]
            shown = listing(names) if len(names) <= 12 else f"{listing(names[:4])} ... {listing(names[-6:])}"
            notice(
                f"{name} does not say which channels are neural, so these {len(picks)} are the inputs: "
                f"{shown}. Set data.neural to choose."
            )
    if bad := [pick.name for pick in picks if pick.channel.bad]:
        notice(f"Left out of the inputs, as marked bad in {name}: {listing(bad)}.")
    picks = [pick for pick in picks if not pick.channel.bad]
    if not picks:
        raise CortigraspError(
            f"No input is left in {name}: every chosen channel is a target or marked bad. Set data.neural "
            "to others."
        )
    return picks


def obvious_inputs(contents: Contents, barred: set[Pick]) -> list[Pick]:
    """Return the brain channels of the main stream, or what else an untyped file holds."""
    name = contents.path.name
    free = [pick for pick in contents.picks() if pick not in barred]
    streams = [stream for stream in contents.streams if any(pick.stream is stream for pick in free)]
    if contents.variables and not any(stream.typed for stream in streams):
        streams = _obvious_variable(contents, streams)
    for stream in streams:
        own = [pick for pick in free if pick.stream is stream]
        if not stream.typed:
            # Where most columns are named like electrodes, the others are behaviour, and would give it away.
            named = [pick for pick in own if pick.channel.type in BRAIN_TYPES]
            rest = [pick for pick in own if pick.channel.type not in _NEVER_INPUTS] or own
            return named if 2 * len(named) > len(rest) else rest
        for kind in BRAIN_TYPES:
            if found := [pick for pick in own if pick.channel.type == kind]:
                return found
    raise CortigraspError(
        f"{name} has no EEG or ECoG channel besides the targets. Its channels are "
        f"{listing(f'{pick.name} ({pick.channel.type})' for pick in contents.picks())}. Name the inputs in "
        "data.neural."
    )


def _obvious_variable(contents: Contents, streams: list[ChannelGroup]) -> list[ChannelGroup]:
    longest = max((stream.n_samples for stream in streams), default=0)
    signals = [stream for stream in streams if stream.n_samples > 0.01 * longest]
    matrices = [stream for stream in signals if len(stream.channels) > 1] or signals
    brain = [stream for stream in matrices if guess_type(stream.name.rpartition(".")[2]) in BRAIN_TYPES]
    if len(matrices) > 1 and len(brain) != 1:
        shapes = listing(f"{stream.name} ({contents.variables.get(stream.name)})" for stream in matrices)
        raise CortigraspError(
            f"{contents.path.name} holds several arrays: {shapes}. Name the neural one, "
            f"as in data.neural={matrices[0].name}."
        )
    return brain or matrices


def _no_match(contents: Contents, word: str, key: str) -> CortigraspError:
    name, picks = contents.path.name, contents.picks()
    if any(fold(word) == fold(text) for stream in contents.streams for text in stream.no_numbers):
        return CortigraspError(f"Column {word!r} of {name} holds text, not numbers. Name another in {key}.")
    if word in contents.variables:
        return CortigraspError(
            f"{word} in {name} ({contents.variables[word]}) is no signal: that is a numeric vector or "
            f"matrix, or one for each trial with the same channels. Name another in {key}."
        )
    streams = [stream.name for stream in contents.streams if stream.name]
    names = [pick.name for pick in picks]
    others = [pick.name for pick in picks if pick.channel.type not in BRAIN_TYPES]
    if contents.variables:
        known = f"Its arrays are {listing(streams)}"
    elif key != "data.neural" and 0 < len(others) < len(names):
        known = f"Channels that are not neural: {listing(others[::-1] if len(others) > 12 else others)}"
    else:
        known = f"Its channels are {listing(names)}"
    return CortigraspError(
        f"No channel matches {word!r} in {name}.{suggest(word, streams + names)} {known}. "
        f"Correct {key}; cortigrasp inspect lists them all."
    )
