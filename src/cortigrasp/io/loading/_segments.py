"""Cut a recording into segments that have no jump in time."""

from itertools import pairwise

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data._dataset import Segment
from cortigrasp.data._recording import Event, Recording, Span
from cortigrasp.io._events import is_bad, is_join


def cut_segments(recording: Recording, targets: Array, events: list[Event]) -> list[Segment]:
    """Split at joins or into the recording's trials.

    An event goes to the segment that it starts in. One before the first or after the last sample stays with
    the nearest, so that whoever cuts trials can count it as dropped.
    """
    rate, n_samples = recording.sfreq, recording.n_samples
    bad = np.zeros(n_samples, bool)
    for event in events:
        if is_bad(event.label):
            first = round(event.onset * rate)
            bad[max(first, 0) : max(round((event.onset + event.duration) * rate), first + 1, 0)] = True
    # EEGLAB puts a boundary half a sample before the sample that follows it.
    joins = {int(np.ceil(event.onset * rate - 0.25)) for event in events if is_join(event.label)}
    edges = [0, *sorted(join for join in joins if 0 < join < n_samples), n_samples]
    spans = recording.trials or tuple(Span(*pair) for pair in pairwise(edges))
    zeros = recording.onsets or [recording.onset] * len(spans)
    segments = [
        Segment(recording, start, stop, targets[start:stop], bad[start:stop], [], label, onset=zero)
        for (start, stop, label), zero in zip(spans, zeros, strict=True)
    ]
    starts = np.array([span.start for span in spans])
    for event in sorted(events, key=lambda event: event.onset):
        if not is_bad(event.label) and not is_join(event.label):
            segment = segments[max(int(np.searchsorted(starts, event.onset * rate + 0.5)) - 1, 0)]
            segment.events.append(event._replace(onset=event.onset - segment.start / rate))
    return segments
