"""Removing eye components with MNE's ICA."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np

from cortigrasp._typing import Array
from cortigrasp.data.dataset import Dataset
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.features.extract import Stretch, extract, spread_over
from cortigrasp.features.front_ends import time_domain_front_end
from cortigrasp.features.scalp import OVER_THE_EYES, electrode

EYE_CORRELATION = 0.7
_PIECE_SECONDS, _MOST_SECONDS = 10.0, 300.0


@dataclass(frozen=True)
class Cleaning:
    """`raw @ matrix` is clean. `patterns` is (channels, components), and `sources` (time, components)."""

    matrix: Array
    removed: list[int]
    patterns: Array
    sources: Array
    sfreq: float
    eye_correlation: Array
    guides: list[str]


def fit_ica(
    dataset: Dataset,
    channels: Sequence[str],
    stretches: Sequence[Stretch],
    *,
    n_components: int = 20,
    exclude: Sequence[int] | None = None,
    seed: int = 0,
) -> Cleaning | None:
    """Fit Picard on up to five minutes at 1-40 Hz, and remove the eyes' components, or `exclude`.

    Returns None, with a notice, where eye components cannot be told apart.
    """
    eog = [name for name in eog_channels(dataset) if name not in channels]
    if exclude is None and not eog and not any(electrode(name) in OVER_THE_EYES for name in channels):
        notice(
            f"ICA was skipped: there is no EOG channel and none of {listing(OVER_THE_EYES)} to find eye "
            "components by. Name the electrodes in data.channel_names, or the components in "
            "features.ica_exclude."
        )
        return None
    band = time_domain_front_end(
        [*channels, *eog],
        dataset.sfreq,
        highpass=1.0,
        lowpass=min(40.0, 0.4 * dataset.sfreq),
        differentiate=False,
    )
    signals = np.nan_to_num(
        extract(dataset, spread_over(stretches, dataset.sfreq, _PIECE_SECONDS, _MOST_SECONDS), band).x.numpy()
    )
    eeg = signals[:, : len(channels)]
    variances = np.linalg.eigvalsh(eeg.T @ eeg)
    n_components = min(
        n_components, int((variances > 1e-8 * variances[-1]).sum()), int((len(eeg) / 10) ** 0.5)
    )
    if n_components < 3:
        notice("ICA was skipped: the data are too short, or have fewer than 3 independent channels.")
        return None
    if exclude is not None and not all(0 <= index < n_components for index in exclude):
        raise CortigraspError(
            f"features.ica_exclude is {list(exclude)}, but the components are 0 to {n_components - 1}."
        )

    info = mne.create_info(len(channels), band.output_sfreq, "eeg")
    raw = mne.io.RawArray(eeg.T, info, verbose="error")
    ica = mne.preprocessing.ICA(
        n_components,
        method="picard",
        random_state=seed,
        max_iter=200,
        fit_params={"tol": 1e-4},
        verbose="error",
    )
    # Near-Gaussian background components never settle, and need not: the eyes' are found in a few steps.
    with warnings.catch_warnings(action="ignore"):
        ica.fit(raw, verbose="error")
    sources = ica.get_sources(raw).get_data().T
    guides = dict(zip(eog, signals[:, len(channels) :].T, strict=True)) or _frontal_guides(channels, eeg)
    correlation = np.zeros(n_components)
    for guide in (guide for guide in guides.values() if guide.any()):
        correlation = np.maximum(correlation, np.abs(np.corrcoef(guide, sources.T)[0, 1:]))
    removed = (
        sorted(set(exclude))
        if exclude is not None
        else np.flatnonzero(correlation > EYE_CORRELATION).tolist()
    )

    patterns = ica.get_components()
    unmixing = ica.unmixing_matrix_ @ ica.pca_components_[:n_components]
    matrix = np.eye(len(channels)) - (patterns[:, removed] @ unmixing[removed]).T
    return Cleaning(matrix, removed, patterns, sources, band.output_sfreq, correlation, list(guides))


def eog_channels(dataset: Dataset) -> list[str]:
    typed_or_named = (name for name, kind in dataset.types.items() if kind == "eog" or "EOG" in name.upper())
    return [name for name in typed_or_named if name not in dataset.targets]


def _frontal_guides(channels: Sequence[str], eeg: Array) -> dict[str, Array]:
    """Stand in for EOG: the mean over the eyes for blinks, left minus right for sideways glances."""
    column = {electrode(name): index for index, name in enumerate(channels)}
    guides = {}
    above = [name for name in OVER_THE_EYES if name in column]
    if above:
        guides[f"the mean of {listing(above)}"] = eeg[:, [column[name] for name in above]].mean(axis=1)
    if "AF7" in column and "AF8" in column:
        guides["AF7 minus AF8"] = eeg[:, column["AF7"]] - eeg[:, column["AF8"]]
    return guides
