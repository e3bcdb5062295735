"""The ECoG front end: the local motor potential and band power."""

from collections.abc import Sequence

from cortigrasp.errors import CortigraspError, notice
from cortigrasp.features._front_end import FrontEnd
from cortigrasp.stages import AverageReference, BandPower, IIRFilter, Stage
from cortigrasp.stages._iir import butterworth, notches
from cortigrasp.stages._windows import bins_in

BANDS = ((0, 4), (7, 20), (70, 115), (130, 200), (200, 300))


def band_power_front_end(
    channel_names: Sequence[str],
    sfreq: float,
    *,
    bands: Sequence[Sequence[float]] = BANDS,
    lmp: bool = True,
    window: float = 0.256,
    step: float = 0.1,
    average_reference: bool = True,
    notch: float | None = None,
    highpass: float | None = None,
) -> FrontEnd:
    """Build the causal front end; `window` and `step` are in seconds, the rest in Hz."""
    n_channels = len(channel_names)
    window_samples, step_samples = round(window * sfreq), round(step * sfreq)
    if window_samples < 8 or step_samples < 1:
        raise CortigraspError(
            f"At {sfreq:g} Hz a window of {window:g} s has {window_samples} samples and a step of {step:g} s "
            f"has {step_samples}: too few for band power. Check data.sfreq, features.window and "
            "features.step. If the file already holds features, use study=features."
        )
    bands = [band for band in bands if _fits(band, window_samples, sfreq)]
    if not bands and not lmp:
        raise CortigraspError("No feature is left. Give features.bands below Nyquist, or features.lmp=true.")

    stages: list[Stage] = []
    steps = []
    if average_reference and n_channels < 3:
        notice(f"No average reference was applied: it needs at least 3 channels, and there are {n_channels}.")
    elif average_reference:
        stages.append(AverageReference())
        steps.append(f"Referenced to the average of {n_channels} channels.")
    mains = notches(notch, max((band[1] for band in bands), default=0), sfreq)
    sections = mains + butterworth("highpass", highpass, 2, sfreq, "features.highpass")
    if sections:
        stages.append(IIRFilter(sections, n_channels))
    steps.append(
        f"Causal notches at {notch:g} Hz and its harmonics ({len(mains)})." if mains else "No mains notch."
    )
    if highpass:
        steps.append(f"Causal second-order high-pass at {highpass:g} Hz.")
    stages.append(BandPower(window_samples, step_samples, n_channels, sfreq, bands, lmp))
    names = [f"{low:g}-{high:g} Hz" for low, high in bands]
    if lmp:
        names.insert(0, "LMP")
    steps.append(
        f"{', '.join(names)} for each channel, from the last {window_samples} samples, every {step_samples}. "
        "LMP is the window's mean; a band is its log power under a Hann taper."
    )
    return FrontEnd(
        stages,
        sfreq=sfreq,
        channel_names=channel_names,
        feature_channels=list(channel_names) * len(names),
        feature_bands=[name for name in names for _ in channel_names],
        steps=steps,
    )


def _fits(band: Sequence[float], window: int, sfreq: float) -> bool:
    if len(band) != 2 or not 0 <= band[0] < band[1]:
        raise CortigraspError(
            f"Each of features.bands is [low,high] in Hz with low < high, not {list(band)}."
        )
    name = f"The band {band[0]:g}-{band[1]:g} Hz"
    if band[1] > sfreq / 2:
        notice(f"{name} was left out: it passes the Nyquist frequency, {sfreq / 2:g} Hz.")
        return False
    if not len(bins_in(band, window, sfreq)):
        raise CortigraspError(
            f"{name} holds no Fourier bin; they are {sfreq / window:.3g} Hz apart. "
            "Widen the band or lengthen features.window."
        )
    return True
