"""The front end for mu and beta rhythms: a broadband signal, and a filter bank on each window of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from cortigrasp.errors import CortigraspError
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.features._views import TrialWindow, View
from cortigrasp.features.front_ends._eeg import time_domain_front_end
from cortigrasp.features.front_ends._filter_bank import FilterBank


class RhythmFrontEnd(FrontEnd):
    """Gives the broadband signal, and offers a classifier the covariances of its filter bank."""

    bank: FilterBank
    adapts_windows = True

    def view(self, window: TrialWindow, regions: Mapping[str, Sequence[int]] | None, adapt: bool) -> View:
        return self.bank.view(window, self.window_hop, adapt, self.history)


def rhythm_front_end(
    channel_names: Sequence[str],
    sfreq: float,
    *,
    highpass: float | None = 0.1,
    lowpass: float | None = 45.0,
    notch: float | None = None,
    average_reference: bool = False,
    causal: bool = True,
    rate: float | None = 100.0,
    step: float = 0.1,
    **bank: Any,
) -> RhythmFrontEnd:
    """Build the front end for rhythms.

    Parameters
    ----------
    channel_names : list of str
    sfreq : float
        The input's rate, in Hz.
    highpass, lowpass, notch : float or None
        In Hz. The low-pass is left out where the input's rate is too low to need it.
    average_reference, causal : bool
    rate : float or None
        Every k-th sample is kept, with the largest k that leaves at least this rate, in Hz.
    step : float
        Seconds from one decision to the next when the decoder streams.
    **bank
        The settings of `FilterBank`.

    Examples
    --------
    >>> rhythm_front_end(["C3", "C4"], 250).output_sfreq
    125.0
    """
    if not step > 0:
        raise CortigraspError(f"features.step is the seconds between two decisions, so not {step}. Use 0.1.")
    filter_bank = FilterBank(**bank)
    top = filter_bank.highest_frequency
    if lowpass and top > lowpass:
        raise CortigraspError(
            f"features.bands reach {top:g} Hz, above features.lowpass ({lowpass:g} Hz). Raise "
            f"features.lowpass to {top:g} or more, or lower the bands."
        )
    least_rate = max(rate or sfreq, (lowpass or top) / 0.45)
    factor = max(int(sfreq / least_rate + 1e-9), 1)
    broadband = time_domain_front_end(
        channel_names,
        sfreq,
        highpass=highpass,
        highpass_order=2,
        lowpass=lowpass if lowpass and lowpass < sfreq / 2 else None,
        notch=notch,
        causal=causal,
        detrend=False,
        average_reference=average_reference,
        rate=sfreq / factor,
        differentiate=False,
    )
    front_end = RhythmFrontEnd(list(broadband.stages), **broadband.settings())
    front_end.bank = filter_bank
    front_end.window_hop = max(round(step * front_end.output_sfreq), 1)
    return front_end
