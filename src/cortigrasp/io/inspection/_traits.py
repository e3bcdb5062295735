"""What the values of a channel look like, whatever it is called."""

from dataclasses import dataclass

import numpy as np

from cortigrasp._typing import Array
from cortigrasp.io._contents import ChannelGroup, Contents, Pick

MOST_CODES = 32
_PROBE_VALUES, _LEAST_PROBE = 2**21, 5000
_MOST_READ_WHOLE, _LONGEST_READ = 24, 2**23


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
