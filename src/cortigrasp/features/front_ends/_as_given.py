"""The front end for input that already holds features."""

from collections.abc import Sequence

from cortigrasp.features._front_end import FrontEnd


def passthrough_front_end(names: Sequence[str], sfreq: float) -> FrontEnd:
    """Where names are a grid of ELECTRODE_BAND, keep that structure for the analyses."""
    electrodes, _, bands = zip(*(name.rpartition("_") for name in names), strict=True)
    n_electrodes, n_bands = len(set(electrodes)), len(set(bands))
    is_grid = min(n_electrodes, n_bands) > 1 and len(names) > 0.75 * n_electrodes * n_bands
    is_grid = is_grid and all(electrodes) and not any(band.isdigit() for band in bands)
    return FrontEnd(
        [],
        sfreq=sfreq,
        channel_names=names,
        feature_channels=electrodes if is_grid else names,
        feature_bands=bands if is_grid else None,
        steps=[
            "The input was taken as features. Whether they were computed causally cannot be checked here."
        ],
    )
