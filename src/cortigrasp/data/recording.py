"""A recording: MNE's `Raw`, with what MNE does not keep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cortigrasp._typing import Array
from cortigrasp.errors import CortigraspError, listing, notice, suggest

if TYPE_CHECKING:
    import mne

# A FIF file has it in its description, and a live recording as a marker.
MARK = "Simulated by cortigrasp"
__all__ = ["Recording"]
# The label of an event whose class is not known.
UNLABELLED = "unlabelled"


class Event(NamedTuple):
    """Something that happened; onset and duration in seconds from the first sample."""

    onset: float
    duration: float
    label: str


class Span(NamedTuple):
    """Samples start <= t < stop, and their class where they are a labelled trial."""

    start: int
    stop: int
    label: str | None = None


@dataclass
class Recording:
    """Signals on one clock, with their events. `cg.read` returns one, and `cg.run` takes one.

    Make one of your own data with `from_mne` or `from_arrays`.

    Attributes
    ----------
    raw : mne.io.BaseRaw
        The samples, channel types, bad channels, positions and annotations.
    units : dict of str to str
        The unit of each channel's values: "V" for voltages, and "" where it is unknown.
    trials : tuple of (start, stop, label)
        The samples and the class of each trial, where the data were cut beforehand and lie end to end in
        `raw`. It is empty for a continuous recording.
    sources : tuple of Path
        The files that were read.
    onset : float
        Seconds from each cut trial's start to its time zero.
    onsets : tuple of float
        The same for each trial, where the trials differ in it. It then stands in for `onset`.
    metadata : dict of str to list
        Columns with one value for each cut trial. `data.trial_labels` can name one as the classes.
    classes : tuple of str or None
        The labels of the events that start trials, where the file tells them from its other events.

    Examples
    --------
    >>> import numpy as np
    >>> import cortigrasp as cg
    >>> recording = cg.Recording.from_arrays(np.zeros((500, 2)), 250, ["C3", "C4"], types="eeg", units="V")
    >>> recording.sfreq, recording.n_samples, recording.get(["C4"], stop=100).shape
    (250.0, 500, (100, 1))
    """

    raw: mne.io.BaseRaw
    units: dict[str, str] = field(default_factory=dict)
    trials: tuple[Span, ...] = ()
    sources: tuple[Path, ...] = ()
    onset: float = 0.0
    onsets: tuple[float, ...] = ()
    metadata: dict[str, list[Any]] = field(default_factory=dict)
    classes: tuple[str, ...] | None = None

    @classmethod
    def from_mne(cls, raw: mne.io.BaseRaw | mne.BaseEpochs) -> Recording:
        """Wrap MNE's `Raw` without copying it, or lay `Epochs` end to end as labelled trials.

        Parameters
        ----------
        raw : mne.io.Raw or mne.Epochs
            It is not changed. Epochs keep their time zero, the names in `event_id` and their `metadata`.

        Returns
        -------
        Recording
        """
        import mne
        from mne.io.constants import FIFF

        if not isinstance(raw, mne.io.BaseRaw | mne.BaseEpochs):
            raise CortigraspError(
                f"from_mne takes mne.io.Raw or mne.Epochs, not {type(raw).__name__}. "
                "For arrays, use Recording.from_arrays."
            )
        symbols = {FIFF.FIFF_UNIT_V: "V", FIFF.FIFF_UNIT_T: "T", FIFF.FIFF_UNIT_M: "m", FIFF.FIFF_UNIT_N: "N"}
        # MNE marks trigger channels as volts, though they hold codes.
        units = {
            ch["ch_name"]: "" if ch["kind"] == FIFF.FIFFV_STIM_CH else symbols.get(ch["unit"], "")
            for ch in raw.info["chs"]
        }
        if pending := [projector["desc"] for projector in raw.info["projs"] if not projector["active"]]:
            notice(
                f"The projectors {listing(pending, 4)} were applied. An exported decoder needs that done too."
            )
            raw = raw.copy().apply_proj(verbose="error")
        if isinstance(raw, mne.io.BaseRaw):
            return cls(raw, units)
        if not raw.preload:
            raw = raw.copy()  # reading drops the bad epochs from the object
        trials = raw.get_data(picks=np.arange(len(raw.ch_names)), verbose="error")
        if not len(trials):
            raise CortigraspError("These Epochs hold no trial. See their drop_log for why each was dropped.")
        names = {code: name for name, code in raw.event_id.items()}
        labels = [names.get(code, str(code)) for code in raw.events[:, 2]]
        joined = mne.io.RawArray(np.concatenate(list(trials), axis=1), raw.info, verbose="error")
        spans = end_to_end([len(raw.times)] * len(trials), labels)
        columns = {} if raw.metadata is None else raw.metadata
        metadata = {str(name): list(values) for name, values in columns.items()}
        return cls(joined, units, spans, onset=-float(raw.tmin), metadata=metadata)

    @classmethod
    def from_arrays(
        cls,
        data: ArrayLike | Sequence[ArrayLike],
        sfreq: float,
        channel_names: Sequence[str] | None = None,
        *,
        types: str | Sequence[str] = "misc",
        units: str | Sequence[str] = "",
        labels: Sequence[object] | None = None,
    ) -> Recording:
        """Copy an array, or a list of them with one for each trial.

        Parameters
        ----------
        data : array of shape (time, channels) or (trials, time, channels), or list of arrays
            Values are kept as they are, so give voltages in volts.
        sfreq : float
            The sampling rate in Hz.
        channel_names : sequence of str, optional
            By default "ch1", "ch2" and so on.
        types : str or sequence of str
            MNE's channel types, such as "eeg", "ecog" or "emg": one for all channels, or one for each.
        units : str or sequence of str
            The units of the values, likewise.
        labels : sequence, optional
            Each trial's class. None or NaN marks a trial whose class is not known.

        Returns
        -------
        Recording
        """
        import mne

        parts, cut = _as_trials(data)
        width = parts[0].shape[1]
        names = [f"ch{k + 1}" for k in range(width)] if channel_names is None else list(channel_names)
        kinds = [types] * width if isinstance(types, str) else list(types)
        symbols = [units] * width if isinstance(units, str) else list(units)
        for argument, given in (("channel_names", names), ("types", kinds), ("units", symbols)):
            if len(given) != width:
                raise CortigraspError(
                    f"{argument} has {len(given)} entries for {width} channels. Give one for each "
                    "column; data is (time, channels)."
                )
        if len(set(names)) < width:
            raise CortigraspError("channel_names repeats a name. Give each channel its own.")
        unknown = sorted(set(kinds) - set(mne.io.get_channel_type_constants()))
        if unknown:
            raise CortigraspError(f"MNE has no channel type {unknown[0]!r}. Use eeg, ecog, emg, eog or misc.")
        if not 0 < sfreq < np.inf:
            raise CortigraspError(f"sfreq is {sfreq}. Give the sampling rate in Hz, above 0.")
        if labels is not None and (not cut or len(labels) != len(parts)):
            raise CortigraspError(
                f"labels has {len(labels)} entries for {len(parts) if cut else 0} trials. Give one for each."
            )
        info = mne.create_info([str(name) for name in names], sfreq, kinds, verbose="error")
        raw = mne.io.RawArray(np.concatenate(parts).T, info, verbose="error")
        trials = end_to_end([len(part) for part in parts], labels) if cut else ()
        return cls(raw, dict(zip(raw.ch_names, symbols, strict=True)), trials)

    @property
    def sfreq(self) -> float:
        """The sampling rate in Hz."""
        return float(self.raw.info["sfreq"])

    @property
    def channel_names(self) -> list[str]:
        """The names of all channels, in order."""
        return list(self.raw.ch_names)

    @property
    def n_samples(self) -> int:
        """The length in samples."""
        return int(self.raw.n_times)

    @property
    def events(self) -> list[Event]:
        """The annotations, in order of onset."""
        notes = self.raw.annotations
        return [
            Event(float(onset - self.raw.first_time), float(duration), str(label))
            for onset, duration, label in zip(notes.onset, notes.duration, notes.description, strict=True)
        ]

    def get(self, names: Sequence[str], start: int = 0, stop: int | None = None) -> Array:
        """Read the samples of some channels.

        Parameters
        ----------
        names : sequence of str
            The channels, in the order wanted.
        start, stop : int
            The first sample, and the one after the last. By default, the whole recording.

        Returns
        -------
        ndarray of shape (time, channels)
            In each channel's own unit, which `units` gives.
        """
        index = {name: k for k, name in enumerate(self.raw.ch_names)}
        for name in names:
            if name not in index:
                raise CortigraspError(
                    f"There is no channel {name!r}.{suggest(name, index)} The channels are {listing(index)}."
                )
        stop = self.n_samples if stop is None else min(stop, self.n_samples)
        if not len(names) or stop <= start:
            return np.empty((max(stop - start, 0), len(names)))
        picks = [index[name] for name in names]
        if self.raw.preload:  # `get_data` takes far longer to check its arguments than to copy a cut trial
            return self.raw._data[picks, start:stop].T
        return self.raw.get_data(picks, start, stop, verbose="error").T


def end_to_end(lengths: Sequence[int], labels: Sequence[object] | None = None) -> tuple[Span, ...]:
    """Return the spans of trials that follow one another."""
    stops = np.cumsum(lengths)
    return tuple(
        Span(int(stop - length), int(stop), None if labels is None else _class_name(labels[k]))
        for k, (length, stop) in enumerate(zip(lengths, stops, strict=True))
    )


def _class_name(label: object) -> str | None:
    is_nan = isinstance(label, float | np.floating) and np.isnan(label)
    return None if label is None or is_nan else str(label)


def _as_trials(data: Any) -> tuple[list[Array], bool]:
    """Return (time, channels) arrays, and whether they are trials."""
    remedy = "Give a (time, channels) array of numbers, or a list of them with the same channels."
    try:
        listed = isinstance(data, list | tuple) and any(hasattr(x, "shape") and x.ndim for x in data)
        cut = listed or np.ndim(data) == 3
        parts = [np.asarray(part, dtype=float) for part in (data if cut else [data])]
    except (TypeError, ValueError) as error:
        raise CortigraspError(f"data is no array of numbers ({error}). {remedy}") from error
    parts = [part[:, None] if part.ndim == 1 else part for part in parts]
    if not parts or any(p.ndim != 2 or not p.size or p.shape[1] != parts[0].shape[1] for p in parts):
        raise CortigraspError(f"data has the shapes {listing(part.shape for part in parts)}. {remedy}")
    return parts, cut
