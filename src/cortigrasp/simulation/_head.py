"""Scalp potentials of cortical sources, from MNE's sphere model."""

from collections.abc import Sequence
from functools import cache

import mne
import numpy as np

from cortigrasp._typing import Array

EEG_64 = """
    Fp1 Fp2 AF7 AF3 AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FC2 FC4 FC6 FT8 T7 C5 C3 C1 Cz C2 C4
    C6 T8 TP9 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 TP10 P7 P5 P3 P1 Pz P2 P4 P6 P8 PO9 PO7 PO3 POz PO4 PO8
    PO10 O1 Oz O2 M1 M2
""".split()  # noqa: SIM905
MONTAGE = "colin27_1005"
_SOURCE_DEPTH = 0.72  # of the head's radius


@cache
def _whole_cap() -> mne.Info:
    montage = mne.channels.make_standard_montage(MONTAGE)
    return mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)


def electrode_positions(names: Sequence[str]) -> Array:
    """Return (electrodes, 3) in metres, in MNE's head frame."""
    cap = _whole_cap()
    return np.array([cap["chs"][cap.ch_names.index(name)]["loc"][:3] for name in names])


def lead_field(channel_names: Sequence[str], near: Sequence[str]) -> Array:
    """Return (channels, sources): a radial dipole under each electrode of `near`, scaled to a peak of 1."""
    cap = _whole_cap()
    sphere = mne.make_sphere_model("auto", "auto", cap, verbose="error")
    outward = electrode_positions(near) - sphere["r0"]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    points = {"rr": sphere["r0"] + _SOURCE_DEPTH * sphere.radius * outward, "nn": outward}
    sources = mne.setup_volume_source_space(pos=points, verbose="error")
    info = mne.pick_info(cap, [cap.ch_names.index(name) for name in channel_names])
    forward = mne.make_forward_solution(info, None, sources, sphere, meg=False, verbose="error")
    gain = np.einsum("csk,sk->cs", forward["sol"]["data"].reshape(len(channel_names), -1, 3), outward)
    return gain / np.abs(gain).max(axis=0)


def blink_pattern(channel_names: Sequence[str]) -> Array:
    """Return each channel's share of a blink, which falls off with distance from the eyes."""
    eyes = electrode_positions(["AFp9h", "AFp10h", "Fpz"]).mean(axis=0)
    distance = np.linalg.norm(electrode_positions(channel_names) - eyes, axis=1)
    return (distance.min() / distance) ** 1.5
