"""Choose channels by name, pattern, type or variable, in one file or alike in several."""

import re
from collections import Counter
from collections.abc import Callable
from fnmatch import fnmatchcase

from cortigrasp.errors import CortigraspError, MissingChannelError, listing, notice, suggest
from cortigrasp.io.channels import BRAIN_TYPES, fold, guess_type, is_not_brain, is_vouched_for, plain_name
from cortigrasp.io.contents import ChannelGroup, Contents, Pick, Request, as_list
from cortigrasp.io.matching import pair_names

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
_LEAST_FAMILY = 3  # columns that share a word
_CONTACT = re.compile(r"[A-Z]{1,4}'?\d+")  # of a strip, which may have two
_TO_USE = "To use one, name it in data.neural."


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
        (True, lambda pick: bool(pick.stream.name) and word == f"{pick.stream.name}_{pick.column + 1}"),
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
    twin = pair_names([word], [pick.name for pick in picks]).get(word)
    return [pick for pick in picks if pick.name == twin]


def choose_inputs(
    contents: Contents, request: Request, targets: list[Pick], unused: list[Pick]
) -> list[Pick]:
    """Return the neural channels: never a target or a bad one, and by default none of `unused`."""
    name = contents.path.name
    copies = {pick.channel.repeats for pick in targets} - {""}
    barred = set(targets) | {pick for pick in contents.picks() if pick.channel.repeats in copies}
    if as_list(request):
        picks = _asked_inputs(contents, as_list(request), unused)
        both = [pick.name for pick in picks if pick in barred]
        if both:
            notice(f"Left out of the inputs, as targets: {listing(both)}.")
        picks = [pick for pick in picks if pick not in barred]
    else:
        picks = obvious_inputs(contents, barred | set(unused))
        _tell_left_out(contents, picks, barred | set(unused))
    bad = [pick.name for pick in picks if pick.channel.bad]
    if bad:
        notice(f"Left out of the inputs, as marked bad in {name}: {listing(bad)}.")
    picks = [pick for pick in picks if not pick.channel.bad]
    if not picks:
        raise CortigraspError(
            f"No input is left in {name}: every chosen channel is a target or marked bad. Set data.neural "
            "to others."
        )
    return picks


def _asked_inputs(contents: Contents, words: list[str], unused: list[Pick]) -> list[Pick]:
    """A whole stream or variable stands for its brain channels. Names and patterns are taken as they are."""
    chosen: dict[Pick, None] = {}
    for word in words:
        found = choose(contents, word, "data.neural")
        if all(fold(pick.stream.name) == fold(word) for pick in found):
            kept = [pick for pick in found if not is_not_brain(pick.channel) and pick not in unused]
            if 0 < len(kept) < len(found):
                others = [pick.name for pick in found if pick not in kept]
                notice(f"Left out of the inputs, as no brain signals: {listing(others)}. {_TO_USE}")
                found = kept
        chosen |= dict.fromkeys(found)
    return list(chosen)


def _tell_left_out(contents: Contents, inputs: list[Pick], expected: set[Pick]) -> None:
    """Name the channels that were left out on a guess, and which a user may therefore miss."""
    stream = inputs[0].stream
    passed = expected | set(inputs)
    others = [pick for pick in contents.picks() if pick.stream is stream and pick not in passed]
    doubtful = [
        pick.name
        for pick in others
        if pick.channel.set_aside or (not stream.typed and pick.channel.type == "misc")
    ]
    if doubtful:
        notice(f"Left out of the inputs, as auxiliary channels: {listing(doubtful)}. {_TO_USE}")
    unlike = [pick.name for pick in others if stream.typed and pick.channel.type in BRAIN_TYPES]
    if unlike:
        notice(
            f"Left out of the inputs, as they are no {inputs[0].channel.type}: {listing(unlike)}. {_TO_USE}"
        )
    texts = [name for name in stream.no_numbers if guess_type(name) != "stim"]
    if texts:
        notice(f"Left out of the inputs, as columns of text: {listing(texts)}.")


def flag_unvouched(contents: Contents, request: Request, inputs: list[Pick]) -> tuple[str, ...]:
    """Return the inputs that nothing shows to be brain signals, and tell the user of them.

    Whoever names channels in `data.neural` vouches for them, unless they are known to be something else.
    """
    words = [fold(word) for word in as_list(request)]
    is_chosen = any(word not in (*BRAIN_TYPES, "*") for word in words)
    foreign = [pick.name for pick in inputs if is_not_brain(pick.channel)]
    unknown = [pick.name for pick in inputs if not (is_chosen or is_vouched_for(pick.channel))]
    unknown = [name for name in unknown if name not in foreign]
    if foreign:
        notice(
            f"These inputs do not seem to be brain signals: {listing(foreign)}. What is decoded may come "
            "from them. Set data.neural to leave them out."
        )
    if unknown:
        shown = (
            listing(unknown) if len(unknown) <= 12 else f"{listing(unknown[:4])} ... {listing(unknown[-6:])}"
        )
        notice(
            f"{contents.path.name} does not say which channels are neural, so these {len(unknown)} are "
            f"inputs on a guess: {shown}. Set data.neural to choose."
        )
    return tuple(pick.name for pick in inputs if pick.name in foreign or pick.name in unknown)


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
            return _likely_brain(own)
        counts = Counter(pick.channel.type for pick in own if pick.channel.type in BRAIN_TYPES)
        if counts:
            kind = "ecog" if counts["ecog"] else counts.most_common(1)[0][0]
            return [pick for pick in own if pick.channel.type == kind]
    raise CortigraspError(
        f"{name} has no EEG or ECoG channel besides the targets. Its channels are "
        f"{listing(f'{pick.name} ({pick.channel.type})' for pick in contents.picks())}. Name the inputs in "
        "data.neural."
    )


def _likely_brain(columns: list[Pick]) -> list[Pick]:
    """Where most columns are named like electrodes, the others are behaviour, and would give it away."""
    possible = [pick for pick in columns if not is_not_brain(pick.channel)]
    named = [pick for pick in possible if pick.channel.type in BRAIN_TYPES]
    if 2 * len(named) > len(possible):
        return [pick for pick in possible if is_vouched_for(pick.channel)]
    return (
        _in_families(possible)
        or [pick for pick in columns if pick.channel.type not in _NEVER_INPUTS]
        or columns
    )


def _in_families(columns: list[Pick]) -> list[Pick]:
    """Where most columns are named alike, as feat1 or C3_beta are, one that is not may be a behaviour."""
    words = [set(re.findall(r"[^\W\d_]+", pick.name.casefold())) or {""} for pick in columns]
    counts = Counter(word for own in words for word in own)
    least = max(_LEAST_FAMILY, len(columns) // 20)
    related = []
    for pick, own in zip(columns, words, strict=True):
        needed = 2 if _CONTACT.fullmatch(pick.name) else least
        if max(counts[word] for word in own) >= needed or is_vouched_for(pick.channel):
            related.append(pick)
    return related if 2 * len(related) > len(columns) else columns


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
    return MissingChannelError(
        f"No channel matches {word!r} in {name}.{suggest(word, streams + names)} {known}.",
        f"Correct {key}; cortigrasp inspect lists them all.",
    )


def requests_by_file(opened: list[Contents], neural: Request, may_lack: bool = False) -> list[Request]:
    """Return `data.neural` for each file, without the words that only other files answer to.

    A word that no file answers to stays, unless the files `may_lack` inputs. So does a request that a file
    meets in no part. Both are errors.
    """
    words = as_list(neural)
    if not words or (len(opened) == 1 and not may_lack):
        return [neural] * len(opened)
    answered = []
    for contents in opened:
        picks = contents.picks()
        answered.append({word for word in words if matches(picks, word, contents.path.name, "data.neural")})
    anywhere = set(words) if may_lack else set().union(*answered)
    requests: list[Request] = []
    for own in answered:
        requests.append([word for word in words if word in own or word not in anywhere] or words)
    return requests


def check_numbered_columns(opened: list[Contents], inputs: list[list[str]]) -> None:
    """Refuse matrices of different widths: without names, nothing says which column is the missing one."""
    first: dict[str, tuple[Contents, ChannelGroup]] = {}
    for contents, names in zip(opened, inputs, strict=True):
        for group in contents.streams if contents.variables else []:
            numbered = [f"{group.name}_{k + 1}" for k in range(len(group.channels))]
            if not set(numbered).issubset(names):
                continue
            other_file, other = first.setdefault(group.name, (contents, group))
            if len(other.channels) != len(group.channels):
                raise CortigraspError(
                    f"{group.name} has {len(other.channels)} channels in {other_file.path.name} and "
                    f"{len(group.channels)} in {contents.path.name}, and they have no names to match them "
                    "by. Save a list of names beside each matrix, as the variable channel_names."
                )


def spell_like(contents: Contents, first: Contents) -> None:
    """Give channels the first file's names, where they are the same channels or are mere numbers."""
    pairs = pair_names([pick.name for pick in contents.picks()], [pick.name for pick in first.picks()])
    for pick in contents.picks():
        pick.channel.name = pairs.get(pick.name, pick.name)
    if len(contents.streams) == len(first.streams) == 1 and contents.variables:
        # A file's only matrix is often named after its run.
        own, model = contents.streams[0], first.streams[0]
        for channel in own.channels:
            if channel.name.startswith(own.name):
                channel.name = model.name + channel.name.removeprefix(own.name)
        own.name = model.name
