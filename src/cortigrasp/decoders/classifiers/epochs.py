"""Epochs as users give them to an estimator: an array, `mne.Epochs`, or scikit-learn's list of those."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders.inputs import as_features
from cortigrasp.errors import CortigraspError, listing
from cortigrasp.features.artefacts import Removal, band_covariances, find_sites, fit_removal
from cortigrasp.io.matching import match_channels
from cortigrasp.io.mne_objects import position_of

_AXES = ("trials", "channels", "samples")
_OUTSIDE = ("eog", "emg")
_SCALP = ("eeg", "csd")


@dataclass(frozen=True)
class GivenEpochs:
    """`values` are (trials, channels, samples). `types` has their names, where those are known.

    Of `mne.Epochs`, they are the good data channels, and then the EOG and EMG. A trigger would spell out the
    class.
    """

    values: Tensor
    types: dict[str, str]
    positions: dict[str, Array]
    sfreq: float | None

    @classmethod
    def of(cls, X: Any, ch_names: Sequence[str] | None, device: torch.device | None) -> "GivenEpochs":
        parts = X if isinstance(X, list) and X else [X]
        if not hasattr(parts[0], "get_data"):
            values = as_features(X, _AXES, device)
            if ch_names is not None and not len(set(ch_names)) == len(ch_names) == values.shape[1]:
                raise CortigraspError(f"ch_names must name each of the {values.shape[1]} channels of X once.")
            return cls(values, dict.fromkeys(() if ch_names is None else ch_names, "eeg"), {}, None)
        info = parts[0].info
        good = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
        good = {name: kind for name, kind in good.items() if name not in info["bads"]}
        data = info.get_channel_types("data", unique=True)
        types = {name: kind for wanted in (data, _OUTSIDE) for name, kind in good.items() if kind in wanted}
        if not all(projector["active"] for projector in info["projs"]):
            parts = [part.copy().load_data().apply_proj(verbose="error") for part in parts]
        values = as_features(np.concatenate([part.get_data(list(types)) for part in parts]), _AXES, device)
        places = {entry["ch_name"]: position_of(entry) for entry in info["chs"]}
        return cls(
            values, types, {name: own for name, own in places.items() if own is not None}, info["sfreq"]
        )

    @property
    def names(self) -> list[str]:
        """Those of the data channels."""
        return [name for name, kind in self.types.items() if kind not in _OUTSIDE]

    @property
    def data(self) -> Tensor:
        return self.values[:, : len(self.names) or None]

    def channels(self, names: Sequence[str], as_fitted: Sequence[str]) -> Tensor:
        """Return these channels. Epochs with no names must have those of the fit, in their order."""
        if self.types:
            return self.values[:, match_channels(names, list(self.types), "X, without its bad channels,")]
        if missing := [name for name in names if name not in as_fitted]:
            raise CortigraspError(
                f"The fit was cleaned by {listing(missing)}. Give mne.Epochs that have them."
            )
        return self.values[:, [as_fitted.index(name) for name in names]]

    def fit_mixing(self, train: Any, sfreq: float, cleans: bool) -> Removal | None:
        """Return what cleans scalp EEG, or what brings channels of several types to one size."""
        kinds, names = np.array([self.types[name] for name in self.names]), list(self.types)
        if len(set(kinds)) > 1:
            sizes = self.data[train].std(2).mean(0).cpu().numpy()
            gains = [1 / (np.median(sizes[kinds == kind]) or 1.0) for kind in kinds]
            return Removal(self.names, self.names, np.diag(gains), "")
        sites = find_sites(self.types, self.positions)
        outputs = sites.brain(self.names)
        if not (cleans and outputs and kinds[0] in _SCALP):
            return None
        covariances = band_covariances(self.values[train].mT.cpu().numpy(), sfreq)
        return fit_removal(covariances, names, sites, outputs)
