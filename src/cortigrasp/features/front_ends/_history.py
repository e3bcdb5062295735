"""Long history behind any front end."""

import math
from numbers import Real

from cortigrasp.errors import CortigraspError
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.stages import MovingAverages
from cortigrasp.stages._history import history_spans


def with_history(front_end: FrontEnd, seconds: float | None) -> FrontEnd:
    """Follow each feature with its moving averages over up to `seconds`; None or 0 adds nothing.

    The averages keep their feature's channel and band, so analyses by channel or band take them along.
    """
    if seconds is None:
        return front_end
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= seconds < math.inf:
        raise CortigraspError(f"features.history is {seconds!r}. Give seconds, such as 2, or null.")
    if seconds == 0:
        return front_end
    rate = front_end.output_sfreq
    if seconds * rate <= 1:
        raise CortigraspError(
            f"features.history={seconds:g} is no longer than one sample of features at {rate:g} Hz. "
            f"Give more than {1 / rate:g} seconds, or null."
        )
    spans = history_spans(seconds * rate)
    stage = MovingAverages(spans, len(front_end.feature_channels))
    extended = front_end.followed_by([stage], len(spans))
    scales = ", ".join(f"{span / rate:.2g}" for span in spans[1:])
    extended.steps.append(f"Each feature was joined by its causal moving averages over {scales} s.")
    return extended
