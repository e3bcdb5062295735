"""The MATLAB layouts of the BCI Competitions and BNCI Horizon: continuous signals with lists of cues."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cortigrasp.data.recording import UNLABELLED, Event
from cortigrasp.io.channels import guess_type, set_unit
from cortigrasp.io.contents import ChannelGroup, Contents, LoadSettings
from cortigrasp.io.events.codes import UNKNOWN_CUE, code_events, coded_events, mark_cues
from cortigrasp.io.events.onsets import across_runs, stored_pieces
from cortigrasp.io.events.table import Labels, distinct_labels, labels_in, with_class_names
from cortigrasp.io.limits import check_rate

# The BNCI copies of the competitions' sets 2a and 2b name no channel, and end with three of EOG.
_ENDING_IN_EOG = {
    (25, ("left hand", "right hand", "feet", "tongue")),
    (6, ("left hand", "right hand")),
}
_N_EOG = 3


def with_known_axes(stored: Mapping[str, Any], hints: LoadSettings) -> LoadSettings:
    """The speller of Competition III and the MEG of Competition IV put trials first, unlike most files."""
    is_known = {"Signal", "Flashing", "StimulusCode"} <= set(stored) or {"training_data", "Info"} <= set(
        stored
    )
    return replace(hints, axes=["trials", "time", "channels"]) if is_known and not hints.axes else hints


def apply_layout(contents: Contents) -> None:
    """Give the main array the rate, names and events that a known layout keeps beside it."""
    if not contents.streams:
        return
    arrays, main = contents.arrays, contents.streams[0]
    parent = main.name.rpartition(".")[0]
    prefix = f"{parent}." if parent else ""
    headers = [f"{prefix}{name}." for name in ("HDR", "h", "header", "hdr")]
    biosig = next((header for header in headers if f"{header}SampleRate" in arrays), None)
    if main.name == f"{prefix}X" and main.sfreq and _lists_cues(arrays.get(f"{prefix}trial"), main):
        _bnci(contents, main, prefix)
    elif main.name in ("cnt", "cnt.x") or (main.name == "X" and "nfo.fs" in arrays):
        _berlin(contents, main)
    elif biosig is not None:
        _biosig(contents, main, biosig)
    elif main.name == "signal" and {"header.sample_rate", "events.positions", "events.codes"} <= set(arrays):
        _describe(contents, main, arrays["header.sample_rate"], arrays.get("header.channels_labels"))
        _add_coded(contents, main, arrays["events.positions"], arrays["events.codes"], None)
    elif main.name == "samples" and np.shape(arrays.get("stims", ()))[1:] == (3,):
        onsets, codes, durations = arrays["stims"].T  # OpenViBE's
        contents.events = coded_events(onsets.tolist(), codes.astype(int).tolist(), durations.tolist())
        mark_cues(contents)
    for stream in contents.streams:
        if stream.name == "training_data" and "block" in stream.metadata:  # one cell for each class
            pairs = zip(stream.trials, stream.metadata["block"], strict=True)
            stream.trials = tuple(trial._replace(label=str(block)) for trial, block in pairs)


def _lists_cues(value: Any, main: ChannelGroup) -> bool:
    """Tell lists of onsets from a trial's number, for each trial or for each sample."""
    runs = [np.ravel(run) for run in (value if isinstance(value, list) else [value])]
    longest = max(runs, key=len, default=np.zeros(0))
    is_list = longest.dtype.kind in "iuf" and 1 < len(longest) < main.n_samples / 10
    return is_list and bool((np.diff(longest.astype(float)) > 1).all())


def _berlin(contents: Contents, main: ChannelGroup) -> None:
    def first(*names: str) -> Any:
        return next((contents.arrays[name] for name in names if name in contents.arrays), None)

    rate = first("nfo.fs", "info.fs", "cnt.fs")
    if rate is None or main.trials:
        return
    _describe(contents, main, rate, first("nfo.clab", "info.clab", "cnt.clab"))
    if main.name == "cnt" and contents.arrays["cnt"].dtype == np.int16:
        for channel in main.channels:
            channel.scale = 0.1
            set_unit(channel, "uV")
    contents.class_names = _names(first("mrk.className", "nfo.classes", "info.classes"))
    if first("mrk.pos") is not None:
        onsets = _onsets(contents, main, first("mrk.pos"))
    elif first("mrk.time") is not None:
        onsets = np.ravel(first("mrk.time")) / 1000
    else:
        return
    _add_cues(contents, onsets, first("mrk.y"))


def _bnci(contents: Contents, main: ChannelGroup, prefix: str) -> None:
    arrays, name = contents.arrays, contents.path.name
    if isinstance(arrays[main.name], np.ndarray) and main.trials:
        return
    onsets = _onsets(contents, main, arrays[f"{prefix}trial"])
    contents.class_names = _names(arrays.get(f"{prefix}classes"))
    _describe(contents, main, main.sfreq, arrays.get(f"{prefix}channels"))
    _join_runs(contents, main)
    if prefix and f"{prefix}classes" in arrays:
        for channel in main.channels:
            set_unit(channel, "uV")
    is_nameless = main.channels[0].name == f"{main.name}_1"
    if (
        is_nameless
        and f"{prefix}artifacts" in arrays
        and (len(main.channels), contents.class_names) in _ENDING_IN_EOG
    ):
        for k, channel in enumerate(main.channels):
            channel.type = "eeg" if k < len(main.channels) - _N_EOG else "eog"
        main.remark += f"The last {_N_EOG} channels of {name} are taken for EOG, as in the published set. "
    coded = next((stream for stream in contents.streams if stream.name == f"{prefix}y"), None)
    if coded is not None and coded.n_samples == main.n_samples:  # the spellers label every sample
        flashes = code_events(replace(coded, sfreq=main.sfreq), 0)
        codes = [event.label.rpartition("/")[2] for event in flashes]
        _add_cues(contents, np.array([event.onset for event in flashes]), codes)
        return
    _add_cues(contents, onsets, arrays.get(f"{prefix}y"))
    contents.event_remark += (
        f"The events of {name} are those of {prefix}trial. In several BNCI sets that is the start of the "
        "trial, seconds before the cue, so that task.decision should be set, as in [2,6]. "
    )
    n_marked = (labels_in(arrays.get(f"{prefix}artifacts")) or []).count("1")
    if n_marked:
        contents.event_remark += f"The {n_marked} trial(s) marked in {prefix}artifacts are kept."


def _biosig(contents: Contents, main: ChannelGroup, header: str) -> None:
    arrays = contents.arrays
    if isinstance(arrays.get(main.name), np.ndarray) and main.trials:
        return
    _describe(contents, main, arrays[f"{header}SampleRate"], arrays.get(f"{header}Label"))
    if f"{header}EVENT.POS" in arrays and f"{header}EVENT.TYP" in arrays:
        positions, codes = arrays[f"{header}EVENT.POS"], arrays[f"{header}EVENT.TYP"]
        _add_coded(contents, main, positions, codes, arrays.get(f"{header}EVENT.DUR"))
    labels = arrays.get(f"{header}Classlabel")
    has_no_cues = not contents.classes and (distinct_labels(labels_in(labels) or []) or not contents.cues)
    if has_no_cues and np.size(arrays.get(f"{header}TRIG", [])):
        contents.events = [event for event in contents.events if event.label != UNKNOWN_CUE]
        _add_cues(contents, _onsets(contents, main, arrays[f"{header}TRIG"]), labels)
    if contents.events:
        _join_runs(contents, main)


def _describe(contents: Contents, main: ChannelGroup, rate: Any, channel_names: Any) -> None:
    rates = np.unique(np.asarray(rate, dtype=float))
    if len(rates) == 1:
        main.sfreq = check_rate(contents.path, float(rates[0]))
    names = _names(channel_names)
    # Some files go on to name channels that they do not hold.
    if len(names) >= len(main.channels) and len(set(names)) > 1:
        for channel, name in zip(main.channels, names, strict=False):
            named = guess_type(name)
            channel.name, channel.type, channel.guessed = name, named or "eeg", named is None
        main.typed = True


def _names(value: Any) -> tuple[str, ...]:
    """Return a list of texts, or the first such list where each run has one."""
    if not isinstance(value, list):
        return ()
    if all(isinstance(item, str) for item in value):
        return tuple(item.strip() for item in value)
    return next((names for names in map(_names, value) if names), ())


def _onsets(contents: Contents, main: ChannelGroup, positions: Any) -> np.ndarray:
    """Take samples that count from 1 in each run to seconds. One beyond its run becomes NaN."""
    pieces = stored_pieces(contents, main)
    runs = positions if isinstance(positions, list) and len(positions) == len(pieces) > 1 else [positions]
    if len(runs) == 1:
        return (np.ravel(positions).astype(float) - 1) / (main.sfreq or 1)
    samples = [np.ravel([] if run is None else run).astype(float) - 1 for run in runs]
    return across_runs(samples, pieces) / (main.sfreq or 1)


def _join_runs(contents: Contents, main: ChannelGroup) -> None:
    """The pieces of the signal are runs, and not trials."""
    runs = main.trials
    for stream in contents.streams:
        if runs and stream.trials == runs:
            stream.trials, stream.joins = (), tuple(run.start for run in runs[1:])


def _flat_labels(value: Any) -> Labels:
    runs = value if isinstance(value, list) else [value]
    return [label for run in runs for label in labels_in(run) or []]


def _add_cues(contents: Contents, onsets: np.ndarray, codes: Any) -> None:
    labels = _flat_labels(codes)
    if len(labels) != len(onsets):
        if labels:
            contents.event_remark += (
                f"{contents.path.name} has {len(labels)} labels for {len(onsets)} onsets, so none is used. "
            )
        labels = [None] * len(onsets)
    labels = with_class_names(labels, contents.class_names)
    contents.cues = [
        Event(onset, 0.0, label or UNLABELLED) for onset, label in zip(onsets.tolist(), labels, strict=True)
    ]
    contents.events += contents.cues
    contents.classes = distinct_labels(labels)


def _add_coded(contents: Contents, main: ChannelGroup, positions: Any, codes: Any, lengths: Any) -> None:
    onsets = _onsets(contents, main, positions).tolist()
    numbers = [int(float(code or 0)) for code in _flat_labels(codes)]
    durations = [float(length or 0) / (main.sfreq or 1) for length in _flat_labels(lengths)]
    if len(numbers) != len(onsets):
        contents.event_remark += (
            f"{contents.path.name} has {len(numbers)} event codes for {len(onsets)} onsets. "
        )
        return
    contents.events = coded_events(onsets, numbers, durations if len(durations) == len(onsets) else None)
    mark_cues(contents)
