"""MNE's own format, continuous or in epochs."""

from pathlib import Path

import mne

from cortigrasp.data._recording import Recording
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io._limits import check_fits, damaged, library_errors
from cortigrasp.io._raw import contents_of

# A finished file ends with an empty tag: kind 108, type 0, size 0, no next tag.
_LAST_TAG = bytes.fromhex("0000006c 00000000 00000000 ffffffff")


def read_fif(path: Path, hints: Hints) -> Contents:
    with library_errors(path, "FIF"):
        try:
            data = mne.io.read_raw_fif(path, verbose="error")
            parts = [Path(name) for name in data.filenames[1:]]
        except ValueError as error:
            if "No raw data" not in str(error):
                raise
            check_fits(6 * path.stat().st_size, f"Reading {path.name}")
            data, parts = mne.read_epochs(path, proj=False, verbose="error"), []
        contents = contents_of(Recording.from_mne(data), path, "FIF")
    contents.sources = parts
    stream = contents.streams[0]
    if not stream.n_samples:
        raise damaged(path, "it holds no samples")
    stream.read([0], stream.n_samples - 1)  # fails here, and not in mid-run, if the last buffer is cut
    if path.suffix.lower() == ".fif" and _lacks_end(path):
        contents.shortfall = "it lacks the tags that close a FIF file"
    return contents


def _lacks_end(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(56)
        file.seek(max(path.stat().st_size - 16, 0))
        has_directory = start[52:56] != b"\xff" * 4
        return not has_directory and file.read() != _LAST_TAG
