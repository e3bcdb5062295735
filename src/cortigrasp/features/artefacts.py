"""Removing what the eyes, the muscles and the sight of a cue put into scalp EEG.

Leaving their electrodes out is not enough, since their fields reach the whole head. So the channels over the
motor cortex are mixed by one matrix, which is causal and is fitted without labels or targets:

1. The smooth patterns that far sources would leave among those channels are projected out.
2. What the outer electrodes, the EOG and the EMG still explain of the rest is regressed out.

A head model alone misses a strong artefact, because no head is the model's. Regression alone misses a weak
one, because it cannot find it in the noise. Each makes up for the other.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.fft import dct

from cortigrasp._typing import Array
from cortigrasp.errors import listing
from cortigrasp.features.scalp import electrode, nearest_electrode, scalp_positions
from cortigrasp.stages import SpatialFilter

Source = Literal["eyes", "muscles", "cue"]
SOURCES: tuple[Source, ...] = ("eyes", "muscles", "cue")

_ROW_AND_COLUMN = re.compile(r"([A-Z]+?)(Z|10|[1-9])H?")
_LEAST_NAMED = 0.6  # of the inputs; a cap that counts A1 to D32 has a few 10-10 names by accident
_ENOUGH_MOTOR = 12  # channels, to tell near from far sources without the rows before and behind them
# By the least number of channels: how many patterns of the eyes and of the visual cortex they can spare.
_PATTERNS = {18: (4, 2), 12: (4, 0), 6: (2, 0)}
_SHARED_FIELD = 2.0  # the patterns' variance over the rest's, below which the electrodes share no field
_LEAST_CROSSTALK = 0.01  # of a channel's power above 20 Hz, for an EMG to be worth asking of a live stream
_LOUDEST_PIECE = 5.0  # times the median's power, so that one loose electrode does not set the weights
_POLAR_SCALE = 0.78  # T7 lies 92 degrees from the top of a head, and 72 from that of the template
_RIDGE = 1e-3
# Where the far sources lie, as directions from the head's centre, and how deep, in radii of the head.
_EYES = [[0.36, 0.85, -0.38], [-0.36, 0.85, -0.38]], (0.5, 0.9)
_VISUAL_CORTEX = [[x, -np.sqrt(1 - x * x), 0.0] for x in (-0.59, -0.31, 0.0, 0.31, 0.59)], (0.4, 0.7)


@dataclass(frozen=True)
class Sites:
    """What each channel lies over. It is empty where neither names nor positions tell.

    `role` is a source, "motor", or "between" for the rows F and P. `direction` points from the head's centre
    to each electrode. Channels of the EOG and the EMG have a role and no direction.
    """

    role: dict[str, str]
    direction: dict[str, Array]

    def of(self, *roles: str) -> list[str]:
        return [name for name, role in self.role.items() if role in roles]

    def among(self, channels: Sequence[str]) -> "Sites":
        return Sites(
            {name: self.role[name] for name in channels if name in self.role},
            {name: self.direction[name] for name in channels if name in self.direction},
        )

    def inner(self, channels: Sequence[str]) -> list[str]:
        """Return those of the channels that lie over no source."""
        return [name for name in channels if self.role.get(name) not in SOURCES]

    def brain(self, channels: Sequence[str]) -> list[str]:
        """Return the channels that a decoder gets by default."""
        motor = [name for name in channels if self.role.get(name) == "motor"]
        has_outer = any(name in self.direction for name in self.of(*SOURCES))
        return motor if len(motor) >= (2 if has_outer else _ENOUGH_MOTOR) else self.inner(channels)


class Removal(NamedTuple):
    """`samples @ matrix` takes the `inputs` to the cleaned `outputs`. `words` says so for the report."""

    inputs: list[str]
    outputs: list[str]
    matrix: Array
    words: str

    def stage(self) -> SpatialFilter:
        stage = SpatialFilter(len(self.inputs), len(self.outputs))
        stage.matrix.copy_(torch.from_numpy(self.matrix))
        return stage


def find_sites(types: Mapping[str, str], positions: Mapping[str, Array]) -> Sites:
    """Place channels by their 10-05 names, or else by the electrode that lies nearest to their position."""
    roles: dict[str, str | None] = {name: auxiliary_role(name, kind) for name, kind in types.items()}
    eeg = [name for name, role in roles.items() if role is None]
    direction = scalp_positions(eeg)
    names = {name: electrode(name) for name in direction}
    if len(direction) < _LEAST_NAMED * len(eeg):
        direction = _directions({name: positions[name] for name in eeg if name in positions}, len(eeg))
        names = {name: nearest_electrode(towards) for name, towards in direction.items()}
    roles |= {name: _role(own) for name, own in names.items()}
    if direction:  # the ears and mastoids, where a template may have no place for them
        roles |= {name: "muscles" for name in eeg if re.fullmatch("[AM][12]", electrode(name))}
    unit = {name: towards / np.linalg.norm(towards) for name, towards in direction.items()}
    return Sites({name: role for name, role in roles.items() if role}, unit)


def band_covariances(pieces: Iterable[Array], sfreq: float) -> dict[Source, Array]:
    """Return the covariance in the band where each source shows, from pieces of (time, channels)."""
    by_piece = []
    for piece in pieces:
        if len(piece) > 4 and np.isfinite(piece).all():
            cosines, hertz = dct(piece, axis=0, norm="ortho"), np.arange(len(piece)) * sfreq / 2 / len(piece)
            is_slow = (hertz > 0.1) & (hertz <= max(2.0, hertz[2]))
            bands = is_slow, (hertz >= 7) & (hertz < 14), (hertz >= min(20, 0.3 * sfreq)) & (hertz < 45)
            by_piece.append([cosines[band].T @ cosines[band] for band in bands])
    if not by_piece:
        return {}
    slow, alpha, fast = (_typical(np.array(own)) for own in zip(*by_piece, strict=True))
    return {"eyes": slow, "muscles": fast, "cue": slow + alpha}


def fit_removal(
    covariances: Mapping[Source, Array],
    channels: Sequence[str],
    sites: Sites,
    outputs: Sequence[str],
    sources: Sequence[Source] = SOURCES,
) -> Removal | None:
    """Return what cleans the `outputs` of the `sources`, or None where that would leave the input as it is.

    `covariances` are of the `channels`, and so are the outputs.
    """
    unit = dict(zip(channels, np.eye(len(channels)), strict=True))
    matrix = np.array([unit[name] for name in outputs]).T
    words = [f"The decoder gets {listing(outputs)}."]
    patterns = np.zeros((len(channels), 0))
    if covariances and len(sources) == len(SOURCES):
        patterns = _far_patterns(covariances["eyes"], list(channels), sites, outputs)
    if patterns.size:
        matrix -= patterns @ (patterns.T @ matrix)
        words.append(f"{patterns.shape[1]} patterns of the reference and of far sources were projected out.")

    references: list[tuple[Source, Array]] = []
    used = []
    for source in sources if covariances else ():
        for name in sites.of(source):
            is_emg = source == "muscles" and name not in sites.direction
            if name not in unit or name in outputs:
                continue
            if not is_emg or _explains(covariances[source], unit[name], matrix) > _LEAST_CROSSTALK:
                references.append((source, unit[name]))
                used.append(name)
    if not any(source == "eyes" for source, _ in references):
        # The eyes show best in their own patterns, where no electrode lies near them.
        references += [("eyes", pattern) for pattern in patterns.T]
    if references:
        matrix -= _explained(covariances, references, matrix)
    if used:
        words.append(f"{listing(used)} were regressed out, by weights that were fitted without labels.")
    needed = [
        name in sites.direction or name not in sites.role or name in (*used, *outputs) for name in channels
    ]
    inputs = [name for name, is_needed in zip(channels, needed, strict=True) if is_needed]
    if not references and inputs == list(outputs):
        return None
    return Removal(inputs, list(outputs), matrix[needed], " ".join(words))


def auxiliary_role(name: str, kind: str) -> Source | None:
    if kind == "eog" or "EOG" in name.upper():
        return "eyes"
    return "muscles" if kind == "emg" or "EMG" in name.upper() else None


def _role(name: str) -> str:
    match = _ROW_AND_COLUMN.fullmatch(name)
    if not match:
        return "between"
    row, column = match[1], 0 if match[2] == "Z" else int(match[2])
    if row.startswith(("FP", "AF", "N")) or (row == "F" and column > 6):
        return "eyes"
    if row.startswith(("PO", "O", "I")):
        return "cue"
    if column > 6 or "T" in row:
        return "muscles"
    return "motor" if row in ("FC", "FCC", "C", "CCP", "CP") else "between"


def _directions(positions: Mapping[str, Array], n_channels: int) -> dict[str, Array]:
    """Return the positions from the centre of the sphere that fits them, if they cover a head."""
    points = np.array(list(positions.values()))
    if len(points) < max(16, _LEAST_NAMED * n_channels):
        return {}
    centre = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(axis=1))[0][:3]
    radii = np.linalg.norm(points - centre, axis=1)
    if not radii.std() < 0.2 * radii.mean() < 0.2 * np.ptp(points[:, :2], axis=0).min():
        return {}
    x, y, z = ((points - centre) / radii[:, None]).T
    polar, around = _POLAR_SCALE * np.arccos(z), np.arctan2(y, x)
    directions = np.c_[np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)]
    return dict(zip(positions, directions, strict=True))


def _typical(covariances: Array) -> Array:
    """Return the mean of the pieces' covariances, in units of the median channel's variance."""
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    usual = np.median(variances, axis=0)
    loudness = (variances / np.where(usual > 0, usual, np.inf)).mean(axis=1)
    limit = _LOUDEST_PIECE * np.median(loudness) + 1e-300
    mean = np.tensordot(limit / np.maximum(loudness, limit), covariances, 1)
    return mean / (np.median(np.diag(mean)) or 1.0)


def _far_patterns(slow: Array, channels: list[str], sites: Sites, outputs: Sequence[str]) -> Array:
    """Return orthonormal (channels, patterns): a constant, and the smoothest fields of the far sources."""
    few = len(sites.of("motor")) < _ENOUGH_MOTOR
    near = {*outputs, *sites.of("motor"), *(sites.of("between") if few else ())}
    pool = [place for place, name in enumerate(channels) if name in near and name in sites.direction]
    counts = next((counts for least, counts in _PATTERNS.items() if len(pool) >= least), None)
    if counts is None:
        return np.zeros((len(channels), 0))
    electrodes = np.array([sites.direction[channels[place]] for place in pool])
    basis = np.full((len(pool), 1), len(pool) ** -0.5)
    for count, (centres, depths) in zip(counts, (_EYES, _VISUAL_CORTEX), strict=True):
        fields = _dipole_fields(electrodes, np.array(centres), depths)
        basis = np.c_[basis, np.linalg.svd(fields - basis @ (basis.T @ fields))[0][:, :count]]
    among = slow[np.ix_(pool, pool)]
    along = np.diag(basis.T @ among @ basis)
    # The constant does not count, since an average reference has taken it out already.
    if along[1:].mean() < _SHARED_FIELD * (np.trace(among) - along.sum()) / (len(pool) - len(along)):
        return np.zeros((len(channels), 0))
    patterns = np.zeros((len(channels), basis.shape[1]))
    patterns[pool] = basis
    return patterns


def _dipole_fields(electrodes: Array, centres: Array, depths: tuple[float, float]) -> Array:
    """Return (electrodes, dipoles) on a homogeneous unit sphere, for dipoles scattered about some centres."""
    rng = np.random.default_rng(0)
    places = np.repeat(centres, 120 // len(centres), axis=0)
    places += 0.1 * rng.standard_normal(places.shape)
    places *= rng.uniform(*depths, (len(places), 1)) / np.linalg.norm(places, axis=1, keepdims=True)
    r = electrodes[:, None]
    apart = r - places
    distance = np.linalg.norm(apart, axis=2, keepdims=True)
    images = (r * distance + apart) / (distance * (distance + (r * apart).sum(axis=2, keepdims=True)))
    return (2 * apart / distance**3 + images).reshape(len(electrodes), -1)


def _explains(covariance: Array, reference: Array, matrix: Array) -> float:
    """Return the largest share of an output's variance that one reference accounts for."""
    variances = np.diag(matrix.T @ covariance @ matrix) * (reference @ covariance @ reference)
    return float(((reference @ covariance @ matrix) ** 2 / (variances + 1e-300)).max())


def _explained(
    covariances: Mapping[Source, Array], references: Sequence[tuple[Source, Array]], matrix: Array
) -> Array:
    """Return the mix of references to subtract, after which each is uncorrelated in its source's own band."""
    scaled = [(source, own / np.sqrt(own @ covariances[source] @ own + 1e-300)) for source, own in references]
    mixes = np.array([own for _, own in scaled]).T
    moments = np.array([own @ covariances[source] for source, own in scaled])
    return mixes @ np.linalg.solve(moments @ mixes + _RIDGE * np.eye(len(scaled)), moments @ matrix)
