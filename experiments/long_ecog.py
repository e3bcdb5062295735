"""Write simulated ECoG of any length as a BrainVision recording, a few minutes at a time.

python experiments/long_ecog.py FOLDER MINUTES CHANNELS
"""

import sys
from pathlib import Path

import numpy as np

from cortigrasp.data.recording import MARK
from cortigrasp.simulation.scenarios import simulate

VALUES_AT_ONCE = 2**26
SFREQ = 1000


def write_recording(folder: Path, minutes: float, n_channels: int) -> None:
    """Write ecog.vhdr and its two companions. Each piece is a simulation with a seed of its own."""
    n_pieces = int(np.ceil(60 * minutes * SFREQ * n_channels / VALUES_AT_ONCE))
    with (folder / "ecog.eeg").open("wb") as file:
        for seed in range(n_pieces):
            options = {"seed": seed, "duration": 60 * minutes / n_pieces, "n_channels": n_channels}
            recording = simulate("ecog_force", **options).recording
            names = recording.channel_names
            np.ascontiguousarray(recording.get(names).astype("<f4")).tofile(file)
    channels = [f"Ch{number}={name},,1,{recording.units[name]}" for number, name in enumerate(names, 1)]
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        "DataFile=ecog.eeg",
        "MarkerFile=ecog.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(names)}",
        f"SamplingInterval={1e6 / SFREQ:g}",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "[Channel Infos]",
        *channels,
    ]
    markers = [
        "Brain Vision Data Exchange Marker File, Version 1.0",
        "[Common Infos]",
        "DataFile=ecog.eeg",
        "[Marker Infos]",
        f"Mk1=Comment,{MARK},1,1,0",
    ]
    (folder / "ecog.vhdr").write_text("\n".join(header) + "\n")
    (folder / "ecog.vmrk").write_text("\n".join(markers) + "\n")


if __name__ == "__main__":
    write_recording(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
