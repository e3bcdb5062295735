"""A recording: MNE's `Raw`, with what MNE does not keep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cortigrasp.errors import CortigraspError, listing, suggest

if TYPE_CHECKING:
    import mne

__all__ = ["Recording"]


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
    """Channels on one clock.

    `units` maps a channel to the unit of its values: "V" for voltages, "" where it is unknown.
    `trials` is set where the data were cut beforehand and lie end to end in `raw`.
    """

    raw: mne.io.BaseRaw
    units: dict[str, str] = field(default_factory=dict)
    trials: tuple[Span, ...] = ()
    sources: tuple[Path, ...] = ()
    onset: float = 0.0  # seconds from each cut trial's start to its time zero

    @classmethod
    def from_mne(cls, raw: mne.io.BaseRaw | mne.BaseEpochs) -> Recording:
        """Wrap MNE's `Raw` without copying it, or lay `Epochs` end to end as labelled trials."""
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
        if isinstance(raw, mne.io.BaseRaw):
            return cls(raw, units)
        trials = raw.get_data(picks=np.arange(len(raw.ch_names)), verbose="error")
        if not len(trials):
            raise CortigraspError("These Epochs hold no trial. See their drop_log for why each was dropped.")
        names = {code: name for name, code in raw.event_id.items()}
        labels = [names.get(code, str(code)) for code in raw.events[:, 2]]
        joined = mne.io.RawArray(np.concatenate(list(trials), axis=1), raw.info, verbose="error")
        return cls(joined, units, end_to_end([len(raw.times)] * len(trials), labels), onset=-float(raw.tmin))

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
        """Copy a (time, channels) array, or a list of them, one a trial.

        `types` (MNE's channel types) and `units` are one for all channels or one each. Values are kept as
        they are, so give voltages in volts. `labels` has each trial's class.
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
        if unknown := sorted(set(kinds) - set(mne.io.get_channel_type_constants())):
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
        return float(self.raw.info["sfreq"])

    @property
    def channel_names(self) -> list[str]:
        return list(self.raw.ch_names)

    @property
    def n_samples(self) -> int:
        return int(self.raw.n_times)

    @property
    def events(self) -> list[Event]:
        """The annotations, in order of onset."""
        notes = self.raw.annotations
        return [
            Event(float(onset - self.raw.first_time), float(duration), str(label))
            for onset, duration, label in zip(notes.onset, notes.duration, notes.description, strict=True)
        ]

    def get(self, names: Sequence[str], start: int = 0, stop: int | None = None) -> NDArray[np.float64]:
        """Return the named channels as (time, channels)."""
        index = {name: k for k, name in enumerate(self.raw.ch_names)}
        for name in names:
            if name not in index:
                raise CortigraspError(
                    f"There is no channel {name!r}.{suggest(name, index)} The channels are {listing(index)}."
                )
        stop = self.n_samples if stop is None else min(stop, self.n_samples)
        if not len(names) or stop <= start:
            return np.empty((max(stop - start, 0), len(names)))
        return self.raw.get_data([index[name] for name in names], start, stop, verbose="error").T


def end_to_end(lengths: Sequence[int], labels: Sequence[object] | None = None) -> tuple[Span, ...]:
    """Return the spans of trials that follow one another."""
    stops = np.cumsum(lengths)
    return tuple(
        Span(int(stop - length), int(stop), None if labels is None else str(labels[k]))
        for k, (length, stop) in enumerate(zip(lengths, stops, strict=True))
    )


def _as_trials(data: Any) -> tuple[list[NDArray[np.float64]], bool]:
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
