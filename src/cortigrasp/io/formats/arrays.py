"""Named arrays, as MATLAB and NumPy files hold them, made into streams.

NumPy's `.npy` and `.npz`. Nothing is ever unpickled.
"""

import math
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from cortigrasp.data.recording import end_to_end
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io.channels import guess_type, make_channel
from cortigrasp.io.contents import ChannelGroup, Contents, InMemory, LoadSettings
from cortigrasp.io.limits import MAX_CHANNELS, MAX_SFREQ, MIN_SFREQ, check_fits, damaged, library_errors
from cortigrasp.io.stamps import use_time_column
from cortigrasp.io.tables.samples import time_unit

_RATE = r"fs|sr|sfreq|s_?rate|fsample|sampl(e|ing)?_?(rate|freq(uency)?)(_?hz)?"
_NAMES = re.compile(r"chan|label|name|electrode|^ch|clab", re.IGNORECASE)
_CLOCK_NAME = r"^(t|times?)_|_(t|times?|timestamps?)$|^(t|time)(frames?|base|vec(tor)?|axis|points|bins)$"
_AXES = ("trials", "time", "channels")


def contents_of_variables(
    path: Path,
    format_name: str,
    stored: Mapping[str, Any],
    hints: LoadSettings,
    known: Sequence[ChannelGroup] = (),
) -> Contents:
    """Make a stream of every numeric vector, matrix, 3-D array and list of trials.

    `known` are the streams of structs with a standard layout, whose fields are not looked at again.
    """
    variables = dict(dotted_variables(stored))
    streams = []
    for name, value in variables.items():
        if name.partition(".")[0] in {struct.name for struct in known}:
            continue
        stream = _stream(path, name, value, hints, matlab=format_name.startswith("MATLAB"))
        if stream is not None:
            streams.append(stream)
    streams.sort(key=lambda stream: -stream.n_samples * len(stream.channels))
    for stream in streams[1:]:
        _cut_like(stream, streams[0])
    clocks = _clocks(path, streams, hints)
    streams = [stream for stream in streams if stream not in clocks]
    for stream in streams:
        _name_channels(stream, variables, streams)
        stream.sfreq = _stated_rate(stream, variables, streams)
        clock = next((c for c in clocks if c.stretches() == stream.stretches()), None)
        if clock and not hints.ignores_time:
            _use_clock(path, stream, clock, hints)
    streams = [*known, *streams]
    described = {name: describe_variable(value) for name, value in variables.items()}
    return Contents(path, format_name, streams, variables=described, shared_clock=False, arrays=variables)


def dotted_variables(stored: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield dotted names. A list of structs becomes a list for each field."""
    for key, value in stored.items():
        if key.startswith(("__", "#")):
            continue
        if isinstance(value, np.ndarray) and value.dtype.kind in "OUS":
            value = value.astype(str).tolist() if value.dtype.kind == "S" else value.tolist()
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {name: [item.get(name) for item in value] for name in value[0]}
        if isinstance(value, dict):
            yield from dotted_variables(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def describe_variable(value: Any) -> str:
    if isinstance(value, list):
        kinds = list(dict.fromkeys("text" if isinstance(v, str) else _shape(v) for v in _leaves(value)))
        shown = " or ".join(kinds[:2]) + (" ..." if len(kinds) > 2 else "")
        return f"{sum(1 for _ in _leaves(value))} of {shown or 'nothing'}"
    return (
        _shape(value)
        if np.ndim(value)
        else repr(value if isinstance(value, str) else np.asarray(value).item())[:40]
    )


def _shape(value: Any) -> str:
    return " x ".join(map(str, value.shape)) if getattr(value, "shape", ()) else "scalar"


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1


def _stream(path: Path, name: str, value: Any, hints: LoadSettings, matlab: bool) -> ChannelGroup | None:
    remark, cut = "", isinstance(value, list)
    metadata: dict[str, list[Any]] = {}
    if cut and value and all(_is_numeric(block) and block.ndim == 3 for block in value):
        axes = _axes_of_block(value[0].shape, hints, matlab)
        blocks = [block.transpose([axes.index(axis) for axis in _AXES]) for block in value]
        parts = [trial for block in blocks for trial in block]
        metadata["block"] = [k + 1 for k, block in enumerate(blocks) for _ in block]
        remark = f"Each cell of {name} in {path.name} is read as {' x '.join(axes)}. Else set data.axes. "
    elif cut:
        leaves = [leaf for leaf in _leaves(value) if leaf is not None]
        filled = [leaf for leaf in leaves if not (isinstance(leaf, np.ndarray) and not leaf.size)]
        if not filled or not all(_is_numeric(leaf) and leaf.ndim <= 2 for leaf in filled):
            return None
        if len(filled) < len(leaves):
            remark = f"{len(leaves) - len(filled)} empty trial(s) of {name} in {path.name} are left out. "
        parts = _orient_trials(filled, hints)
    elif not _is_numeric(value) or value.ndim > 3:
        return None
    elif value.ndim == 3:
        axes = _axes_of_block(value.shape, hints, matlab)
        parts, cut = list(value.transpose([axes.index(axis) for axis in _AXES])), True
        if not hints.axes:
            remark = (
                f"{name} in {path.name} ({_shape(value)}) is read as {' x '.join(axes)}. "
                "If that is wrong, give the order in data.axes. "
            )
    else:
        parts = _orient_trials([value], hints)
        if value.shape[0] == value.shape[-1] and value.ndim == 2 and not hints.axes:
            remark = f"{name} in {path.name} is square, and is read as time x channels. Else set data.axes. "
    if len({part.shape[1] for part in parts}) > 1 or parts[0].shape[1] > MAX_CHANNELS:
        return None
    if len(parts) > 1:
        check_fits(sum(part.nbytes for part in parts), f"Joining the trials of {name}")
    values = np.concatenate(parts) if len(parts) > 1 else parts[0]
    width = values.shape[1]
    channels = [make_channel(name if width == 1 else f"{name}_{k + 1}") for k in range(width)]
    for channel in channels:
        channel.type = "misc" if lists_onsets(name) else guess_type(name.rpartition(".")[2]) or "misc"
    trials = end_to_end([len(part) for part in parts]) if cut else ()
    return ChannelGroup(
        name,
        channels,
        len(values),
        InMemory(values),
        trials=trials,
        metadata=metadata,
        typed=False,
        remark=remark,
    )


def lists_onsets(name: str) -> bool:
    return bool(re.search("onsets?$", name, re.IGNORECASE))


def _cut_like(stream: ChannelGroup, block: ChannelGroup) -> None:
    """Read a matrix with one row or column for each of a block's trials as one signal, cut like them."""
    lengths = {trial.stop - trial.start for trial in block.trials}
    shape, wanted = (stream.n_samples, len(stream.channels)), (*lengths, len(block.trials))
    if not stream.trials and shape[1] > 1 and shape in (wanted, wanted[::-1]):
        values = stream.read(range(shape[1]))
        stream.source = InMemory((values.T if shape == wanted else values).reshape(-1, 1))
        stream.channels = stream.channels[:1]
        stream.channels[0].name = stream.name
        stream.n_samples, stream.trials = block.n_samples, block.trials


def _given_axes(hints: LoadSettings) -> list[str]:
    axes = list(hints.axes or [])
    if axes and sorted(axes) not in (["channels", "time"], sorted(_AXES)):
        raise CortigraspError(
            f"data.axes is {listing(axes)}. Give the order of time, channels and, if any, trials: "
            "data.axes=[channels,time,trials]."
        )
    return axes


def _orient_trials(parts: list[NDArray], hints: LoadSettings) -> list[NDArray]:
    """Return (time, channels) arrays. Time is the axis that varies between trials, or else the longer one."""
    matrices = [part for part in parts if part.ndim == 2 and 1 not in part.shape]
    if not matrices:
        return [part.reshape(-1, 1) for part in parts]
    heights, widths = ({part.shape[axis] for part in matrices} for axis in (0, 1))
    n_names = {len(hints.channel_names or [])}
    axes = _given_axes(hints)
    if axes:
        turn = axes.index("channels") < axes.index("time")
    elif (len(heights) > 1) != (len(widths) > 1):
        turn = len(widths) > 1
    elif (heights == n_names) != (widths == n_names):
        turn = heights == n_names
    else:
        turn = max(widths) > max(heights)
    # Among matrices, a vector is a trial of one sample.
    return [part.reshape(1, -1) if part.size == len(part) else part.T if turn else part for part in parts]


def _axes_of_block(shape: tuple[int, ...], hints: LoadSettings, matlab: bool) -> list[str]:
    axes = _given_axes(hints)
    if len(axes) == 3:
        return axes
    time = int(np.argmax(shape))
    others = [axis for axis in range(3) if axis != time]
    named = [axis for axis in others if shape[axis] == len(hints.channel_names or [])]
    # MATLAB's habit puts trials last, and NumPy's first.
    channels = named[0] if len(named) == 1 else others[0] if matlab and time < 2 else others[1]
    return ["time" if axis == time else "channels" if axis == channels else "trials" for axis in range(3)]


def _split(name: str) -> tuple[str, str]:
    parent, _, leaf = name.rpartition(".")
    return parent, leaf.lower()


def _name_channels(stream: ChannelGroup, variables: dict[str, Any], streams: list[ChannelGroup]) -> None:
    """Use a list of texts beside the matrix, if it can belong to no other."""
    width, (parent, leaf) = len(stream.channels), _split(stream.name)
    lists = {
        name: value
        for name, value in variables.items()
        if _split(name)[0] in (parent, "")
        and _NAMES.search(_split(name)[1])
        and isinstance(value, list)
        and all(isinstance(item, str) and item.strip() for item in value)
        and len(value) == len(set(value)) == width > 1
    }
    own = [name for name in lists if _split(name)[1].startswith(leaf[:3])]
    # A list inside a struct can belong only to a matrix of that struct.
    is_inner = bool(lists) and all("." in name for name in lists)
    rivals = [other for other in streams if not is_inner or _split(other.name)[0] == parent]
    first_of_width = next(other for other in rivals if len(other.channels) == width)
    chosen = own or (list(lists) if len(lists) == 1 and stream is first_of_width else [])
    if chosen:
        for channel, name in zip(stream.channels, lists[chosen[0]], strict=True):
            channel.name, channel.type = name.strip(), guess_type(name) or channel.type


def _stated_rate(
    stream: ChannelGroup, variables: dict[str, Any], streams: list[ChannelGroup]
) -> float | None:
    """Find `fs_emg` for `emg`, or a plain `fs` for the arrays as long as the largest beside it."""
    parent, leaf = _split(stream.name)
    general = None
    for name, value in variables.items():
        place, key = _split(name)
        found = re.fullmatch(rf"(?P<before>\w+?)??_?(?:{_RATE})_?(?P<after>\w+)?", key)
        rates = [np.asarray(item) for item in _leaves(value)] if found else []
        if (
            not found
            or not rates
            or any(r.size != 1 or r.dtype.kind not in "iuf" or r != rates[0] for r in rates)
        ):
            continue
        rate, owner = float(rates[0].item()), found["before"] or found["after"]
        if not MIN_SFREQ <= rate <= MAX_SFREQ or place not in (parent, ""):
            continue
        if re.fullmatch(_RATE, key):
            largest = next(other for other in streams if _split(other.name)[0] == place or not place)
            if largest.stretches() == stream.stretches() and (general is None or place):
                general = rate
        elif owner and len(owner) > 2 and leaf.startswith(owner):
            return rate
    return general


def _clocks(path: Path, streams: list[ChannelGroup], hints: LoadSettings) -> list[ChannelGroup]:
    """Return the vectors that hold the time of another array's samples."""
    vectors = [stream for stream in streams if len(stream.channels) == 1]
    if hints.time is not None and not hints.ignores_time:
        names = [stream.name for stream in vectors]
        if hints.time not in names:
            raise CortigraspError(
                f"{path.name} has no vector {hints.time!r}.{suggest(hints.time, names)} "
                f"Set {hints.key('time')} to one of {listing(names)}."
            )
        return [vectors[names.index(hints.time)]]
    return [
        vector
        for vector in vectors
        if _clock_unit(vector.name) is not None
        and np.mean(np.diff(vector.read([0])[:, 0]) > 0) > 0.5
        and any(other is not vector and other.stretches() == vector.stretches() for other in streams)
    ]


def _clock_unit(name: str) -> str | None:
    """Know `t_ms` and `time`, and also `timeframe`, `glove_time` and `t_glove`."""
    leaf = _split(name)[1]
    unit = time_unit(leaf)
    return "" if unit is None and re.search(_CLOCK_NAME, leaf) else unit


def _use_clock(path: Path, stream: ChannelGroup, clock: ChannelGroup, hints: LoadSettings) -> None:
    start, stop = stream.stretches()[0]
    stamps = clock.read([0], start, stop)[:, 0]
    # Each trial has its own zero, so the first gives the rate and nothing else.
    timed = replace(stream, n_samples=stop, trials=()) if stream.trials else stream
    use_time_column(timed, stamps, clock.name, _clock_unit(clock.name) or "", hints, path.name)
    stream.sfreq, stream.no_rate_because, stream.remark = timed.sfreq, timed.no_rate_because, timed.remark


def read_numpy(path: Path, hints: LoadSettings) -> Contents:
    with library_errors(path, "a NumPy file"), path.open("rb") as file:
        if file.read(2) == b"PK":
            with zipfile.ZipFile(path) as archive:
                members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
                check_fits(2 * sum(member.file_size for member in members), f"Reading {path.name}")
                arrays = {m.filename[:-4]: _array(path, archive.open(m), m.file_size) for m in members}
        else:
            arrays = {"data": _array(path, file, path.stat().st_size)}
    pickled = [name for name, array in arrays.items() if array is None]
    if len(pickled) == len(arrays):
        raise CortigraspError(
            f"{path.name} holds no plain array. Pickled objects are never loaded, since they can run code. "
            "Save numeric arrays with numpy.savez."
        )
    if pickled:
        notice(f"Not loaded from {path.name}, since pickled objects can run code: {listing(pickled)}.")
    stored = {name: _unpack(array) for name, array in arrays.items() if array is not None}
    if list(stored) == ["data"] and isinstance(stored["data"], dict):  # a table, as a structured array
        stored = stored["data"]
    return contents_of_variables(path, "NumPy", stored, hints)


def _array(path: Path, file: IO[bytes], size: int) -> np.ndarray | None:
    """Read one array, after holding its header against its size. Return None for a pickle."""
    file.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return None
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise damaged(path, f"it is truncated, with less data than its shape {shape} needs")
    check_fits(size, f"Reading {path.name}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _unpack(array: np.ndarray) -> Any:
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array
