"""Drawing a report's figures while the rest of its folder is written."""

import hashlib
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch

from cortigrasp.io import with_helpers
from cortigrasp.report import Plot, draw_png

_MOST_HELPERS = 3


@contextmanager
def drawing(
    plots: Sequence[Plot], simulated: bool, kept: dict[str, bytes] | None
) -> Iterator[Iterator[bytes]]:
    """Yield the images in order. Those of plots that say what they show are looked up in `kept`, or added."""
    keys = [None if kept is None else _key(plot, simulated) for plot in plots]
    known = {} if kept is None else dict(kept)
    missing = [plot for plot, key in zip(plots, keys, strict=True) if key not in known]
    n_helpers = min(torch.get_num_threads() - 1, _MOST_HELPERS)

    def images(drawn: Iterator[bytes]) -> Iterator[bytes]:
        for key in keys:
            image = known[key] if key in known else next(drawn)
            if kept is not None and key is not None:
                kept[key] = image
            yield image

    with with_helpers(partial(draw_png, simulated=simulated), missing, n_helpers) as drawn:
        yield images(drawn)


def _key(plot: Plot, simulated: bool) -> str | None:
    if plot.shows is None:
        return None
    return hashlib.sha256(pickle.dumps((plot.name, plot.shows, simulated))).hexdigest()
