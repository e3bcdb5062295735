"""Find the files that a path means, tell their format by content, and hand each to its reader."""

import glob
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io._contents import Contents, Hints
from cortigrasp.io.formats import _bids

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]

# Reader NAME is read_NAME in _NAME.py. Each is imported only when needed, to keep `inspect` quick.
_SIGNATURES = {
    "brainvision": rb"(\xef\xbb\xbf)?\s*Brain ?Vision [^\r\n]*Header File",
    "bci2000": rb"(BCI2000V|HeaderLen)=",
    "edf": rb"0 {7}[^\r\n]{160}[\d ]\d.[\d ]\d.|\xffBIOSEMI",
    "gdf": rb"GDF \d",
    "xdf": rb"XDF:",
    "fif": rb"\0\0\0\x64\0\0\0\x1f",
    "matlab": rb"MATLAB \d",
    "nwb": rb"\x89HDF\r\n",
    "numpy": rb"\x93NUMPY",
}
_BY_SUFFIX = {
    **dict.fromkeys([".vhdr", ".ahdr"], "brainvision"),
    **dict.fromkeys([".edf", ".bdf"], "edf"),
    **dict.fromkeys([".mat", ".set"], "matlab"),
    **dict.fromkeys([".npy", ".npz"], "numpy"),
    **{".gdf": "gdf", ".xdf": "xdf", ".xdfz": "xdf", ".fif": "fif", ".nwb": "nwb"},
}
_HEADERS = {
    **dict.fromkeys([".eeg", ".dat", ".seg", ".vmrk", ".amrk"], (".vhdr", ".ahdr")),
    ".fdt": (".set",),
}
_FORMATS = "BCI2000, BrainVision, EDF, BDF, GDF, EEGLAB, FIF, XDF, NWB, MATLAB, NumPy, CSV and .xlsx"


def find_files(paths: Paths, key: str, entities: Mapping[str, Any] | None = None) -> list[Path]:
    """Expand a file, a pattern, a BIDS root or a list of these. A path that exists is never a pattern."""
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | PathLike | int | float) else paths:
        path = Path(str(given)).expanduser()
        if not str(given):
            continue
        if path.is_dir():
            files += _bids.find_recordings(path, entities or {})
        elif path.exists():
            files.append(path)
        elif matches := [m for m in _matches(path) if m.is_file()]:
            files += dict.fromkeys(sorted(map(_header_of, matches), key=_in_counting_order))
        else:
            beside = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
            raise CortigraspError(
                f"There is no file {path}.{suggest(path.name, beside)} Check {key}; a relative path starts "
                f"from {Path.cwd()}."
            )
    if not files:
        raise CortigraspError(f"{key} is empty. Name a file, a list of files, a pattern or a BIDS root.")
    repeated = [file for file, count in Counter(_header_of(f).resolve() for f in files).items() if count > 1]
    if repeated:
        raise CortigraspError(
            f"{key} names {repeated[0].name} twice, so it would be tested on its own training data. Name it "
            "once."
        )
    return files


def open_file(path: Path, hints: Hints) -> Contents:
    """Read a file's header and events, and its sidecars if it has a BIDS name."""
    path = _header_of(path)
    if _bids.is_bids_table(path):
        contents = _bids.read_bids_table(path, hints)
    else:
        reader = _reader_of(path)
        contents = getattr(import_module(f"cortigrasp.io.{_folder(reader)}._{reader}"), f"read_{reader}")(
            path, hints
        )
    _make_names_unique(contents)
    if _bids.is_bids(path, ("eeg", "ieeg", "emg")):
        _bids.apply_sidecars(contents, hints)
    contents.events.sort(key=lambda event: event.onset)
    return contents


def _folder(reader: str) -> str:
    return "formats" if reader in _SIGNATURES else "tables"


def _matches(pattern: Path) -> list[Path]:
    """Expand a pattern, taking the folders at its start that exist literally."""
    base = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    return [base / name for name in glob.glob(str(pattern.relative_to(base)), root_dir=base, recursive=True)]  # noqa: PTH207


def _in_counting_order(path: Path) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))


def _header_of(path: Path) -> Path:
    """Go from a data or marker file to the header that belongs to it."""
    for suffix in _HEADERS.get(path.suffix.lower(), ()):
        header = path.with_suffix(suffix)
        if header.is_file() and not re.match(_SIGNATURES["bci2000"], _start(path)):
            return header
    return path


def _start(path: Path) -> bytes:
    if not path.is_file():
        raise CortigraspError(f"{path} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        return file.read(1024)


def _reader_of(path: Path) -> str:
    start, suffix = _start(path), path.suffix.lower()
    if not start:
        raise CortigraspError(f"{path.name} is empty (0 bytes). Copy or export it again.")
    if start.startswith((b"version https://git-lfs", b"/annex/objects")):
        raise CortigraspError(
            f"{path.name} only points to its data. Fetch them with git lfs pull or datalad get."
        )
    for reader, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return reader
    if path.name.lower().endswith((".fif.gz", ".xdf.gz")):
        return path.suffixes[-2][1:].lower()
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise CortigraspError(f"{path.name} is an old Excel workbook (.xls). Save it as .xlsx or CSV.")
    is_packed = start.startswith((b"PK\x03\x04", b"\x1f\x8b"))
    is_text = b"\0" not in start or re.match(rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff|\0?([\t-~]\0){4}", start)
    if (is_packed or is_text) and suffix not in (".eeg", ".fdt", ".vmrk", ".pkl", ".pickle"):
        return "exports"
    if suffix in _HEADERS:
        raise CortigraspError(
            f"{path.name} is no BCI2000 file, and no header ({_HEADERS[suffix][0]}) of the same name lies "
            "beside it. Name the header file that belongs to it."
        )
    raise CortigraspError(f"{path.name} is in no format that can be read. These are: {_FORMATS}.")


def _make_names_unique(contents: Contents) -> None:
    channels = [pick.channel for pick in contents.picks()]
    counts = Counter(channel.name for channel in channels)
    taken, seen = set(counts), Counter[str]()
    for channel in channels:
        name = channel.name
        seen[name] += 1
        if counts[name] > 1:
            channel.repeats = name
        if seen[name] > 1:
            while (new := f"{name}-{seen[name]}") in taken:
                seen[name] += 1
            channel.name = new
            taken.add(new)
    if repeated := [name for name, count in counts.items() if count > 1]:
        notice(
            f"{contents.path.name} repeats the name {listing(repeated, 4)}. Later ones get -2, -3 and so on."
        )
