"""Link a behaviour file to the neural clock."""

import numpy as np

from cortigrasp.errors import CortigraspError, notice
from cortigrasp.io._contents import ChannelGroup, Contents
from cortigrasp.io._limits import RATE_TOLERANCE
from cortigrasp.io.alignment._clocks import ClockLink, link_by_length
from cortigrasp.io.alignment._stamps import epoch_unit


def link_files(
    behaviour: Contents, stream: ChannelGroup, contents: Contents, neural: ChannelGroup, offset: float | None
) -> ClockLink:
    """Link by the user's offset, else by time stamps, else by equal length."""
    name = behaviour.path.name
    if offset is not None:
        if not isinstance(offset, int | float) or not np.isfinite(offset):
            raise CortigraspError(f"data.target_offset is {offset!r}. Give a number of seconds.")
        need_clock(behaviour, stream, neural, "data.target_offset")
        return ClockLink(neural.span[0] + offset - stream.span[0])
    if behaviour.acquired is not None and contents.acquired is not None and not neural.trials:
        notice(
            f"{name} is aligned by scans.tsv: it starts at {behaviour.acquired - contents.acquired:.6g} s."
        )
        return ClockLink(behaviour.acquired - contents.acquired)
    if stream.times is None or stream.trials or neural.trials:
        link = link_by_length(stream, neural, name)
        if not link.by_sample:
            notice(f"{name} lasts as long as {contents.path.name}, and is taken to start with it.")
        return link
    same_rate = abs((stream.sfreq or 0) / (neural.sfreq or 1) - 1) < RATE_TOLERANCE
    if (
        neural.times is None
        and same_rate
        and stream.n_samples == neural.n_samples
        and not behaviour.format.startswith("BIDS")
    ):
        if stream.span[0] != neural.span[0]:
            notice(
                f"{name} has one row for each sample of {contents.path.name}, so they are paired in order."
            )
        return ClockLink(by_sample=True)
    if stream.restarts or neural.restarts:
        if (stream.joins, stream.n_samples) == (neural.joins, neural.n_samples):
            return ClockLink(by_sample=True)
        raise CortigraspError(
            f"Time starts again within {name if stream.restarts else contents.path.name}, so its stamps do "
            "not say where a sample belongs. Save each block as a file, or give one rising time."
        )
    shift, how = shift_to_neural(stream.span[0], behaviour, contents, neural)
    (first, last), (begin, end) = stream.span, neural.span
    if min(last + shift, end) <= max(first + shift, begin):
        raise CortigraspError(
            f"The time stamps of {name} ({first + shift:.10g} to {last + shift:.10g} s) and of "
            f"{contents.path.name} ({begin:.10g} to {end:.10g} s) do not overlap. If they start together, "
            "set data.target_offset=0; if they share pulses, set data.sync and data.target_sync."
        )
    if neural.times is None or (stream.n_samples, stream.span) != (neural.n_samples, neural.span):
        notice(
            f"{name} is aligned by its time stamps, {how}: it runs from {first + shift - begin:.6g} to "
            f"{last + shift - begin:.6g} s of the {end - begin:.6g} s of {contents.path.name}."
        )
    return ClockLink(shift)


def need_clock(behaviour: Contents, stream: ChannelGroup, neural: ChannelGroup, key: str) -> None:
    if stream.trials or neural.trials:
        raise CortigraspError(
            f"{key} is for continuous signals, and these are cut into trials. Leave it out."
        )
    if stream.sfreq is None:
        raise CortigraspError(
            f"{behaviour.path.name} {stream.no_rate_because}, and {key} needs one. Set data.target_sfreq."
        )


def shift_to_neural(
    first: float, other: Contents | None, contents: Contents, neural: ChannelGroup
) -> tuple[float, str]:
    """Return what takes another file's times to the neural clock, and how that is known."""
    is_date, neural_is_date = epoch_unit(first) == "s", epoch_unit(neural.span[0]) == "s"
    if is_date and not neural_is_date and contents.began is not None:
        return -contents.began, "against the start time in the recording's header, which may be a second off"
    if neural_is_date and not is_date and other is not None and other.began is not None:
        return other.began, "from the start time in its header, which may be a second off"
    return (
        0.0,
        "on the clock of the recording" if neural.times is not None else "as seconds into the recording",
    )
