"""From a path to a file's contents: find the files, tell each one's format, and hand it to its reader."""

import glob
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cortigrasp.data.recording import Recording
from cortigrasp.errors import CortigraspError, listing, notice, suggest
from cortigrasp.io.channels import set_aside_auxiliary
from cortigrasp.io.contents import Contents, LoadSettings
from cortigrasp.io.formats import bids as _bids
from cortigrasp.io.limits import library_errors
from cortigrasp.registry import Registry

if TYPE_CHECKING:
    import mne

_BRAINVISION_START = rb"(\xef\xbb\xbf)?\s*Brain ?Vision [^\r\n]*Header File"
_EDF_START = rb"0 {7}[^\r\n]{160}[\d ]\d.[\d ]\d.|\xffBIOSEMI"
# Data and marker files, and the endings of the header that is opened in their place.
_HEADERS = {
    **dict.fromkeys([".eeg", ".seg", ".vmrk", ".amrk"], (".vhdr", ".ahdr")),
    ".dat": (".vhdr", ".ahdr", ".lay"),
    ".fdt": (".set",),
}
SESSION_FILE = "cortigrasp-session.json"
_FOLDER_FORMATS = (".mff", ".mefd", ".ds")
_OF_MNE = (".cnt", ".raw", ".lay", ".cdt", ".nedf", ".nxe", ".sqd", ".con", *(f".ns{k}" for k in range(1, 7)))
_WIDE_TEXT = rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff|\0?([\t-~]\0){4}"
Paths = str | PathLike[str] | Sequence[str | PathLike[str]]


class Reader:
    """Recognises the files of one format, and reads them. A subclass gives `read`, and how to recognise them.

    Attributes
    ----------
    name : str
        What messages call the format.
    signature : bytes or None
        A regular expression for the first bytes of a file.
    suffixes : tuple of str
        Endings of the file's name, in lower case. They count only where no reader recognises the content.

    Examples
    --------
    >>> import numpy as np
    >>> class RigReader(Reader):
    ...     name, signature = "Rig", b"RIG1"
    ...
    ...     def read(self, path, hints):
    ...         samples = np.fromfile(path, "<f4", offset=4).reshape(-1, 2)
    ...         return Recording.from_arrays(samples, 250, ["C3", "C4"], types="eeg", units="uV")
    >>> RigReader().recognises(b"RIG1...")
    True
    """

    name = "a file of this format"
    signature: bytes | None = None
    suffixes: tuple[str, ...] = ()

    def recognises(self, start: bytes) -> bool:
        """Say whether a file that begins with these bytes, 1024 at most, is of this format."""
        return self.signature is not None and re.match(self.signature, start) is not None

    def read(
        self, path: Path, hints: LoadSettings
    ) -> "Recording | mne.io.BaseRaw | mne.BaseEpochs | Contents":
        """Return the file's signals and events. `Contents` can hold several streams, each at its own rate.

        `hints` has the user's settings that a file may need, such as `sfreq`. Whatever is raised here is
        told to the user as a file that cannot be read.
        """
        raise NotImplementedError


def _ours(name: str, function: str, signature: bytes | None = None, *suffixes: str) -> type[Reader]:
    """Make the reader of a function in this package. It is imported on first use, to keep `inspect` quick."""

    def read(self: Reader, path: Path, hints: LoadSettings) -> Contents:
        module, _, attribute = function.partition(":")
        return getattr(import_module(f"cortigrasp.io.{module}"), attribute)(path, hints)

    return type(
        "Reader", (Reader,), {"name": name, "signature": signature, "suffixes": suffixes, "read": read}
    )


READERS = Registry(
    "readers",
    {
        "bci2000": _ours("BCI2000", "formats.bci2000:read_bci2000", rb"(BCI2000V|HeaderLen)="),
        "brainvision": _ours(
            "BrainVision", "formats.brainvision:read_brainvision", _BRAINVISION_START, ".vhdr", ".ahdr"
        ),
        "edf": _ours("EDF, BDF", "formats.edf:read_edf", _EDF_START, ".edf", ".bdf"),
        "gdf": _ours("GDF", "formats.edf:read_gdf", rb"GDF \d", ".gdf"),
        "xdf": _ours("XDF", "formats.xdf:read_xdf", rb"XDF:", ".xdf", ".xdfz", ".xdf.gz"),
        "fif": _ours("FIF", "mne_objects:read_fif", rb"\0\0\0\x64\0\0\0\x1f", ".fif", ".fif.gz"),
        "matlab": _ours("MATLAB, EEGLAB", "formats.matlab:read_matlab", rb"MATLAB \d", ".mat", ".set"),
        "nwb": _ours("NWB", "formats.nwb:read_nwb", rb"\x89HDF\r\n", ".nwb"),
        "numpy": _ours("NumPy", "formats.arrays:read_numpy", rb"\x93NUMPY", ".npy", ".npz"),
        "mne": _ours("others that MNE reads", "mne_objects:read_any", None, *_FOLDER_FORMATS, *_OF_MNE),
        "table": _ours("CSV and .xlsx", "tables.exports:read_exports"),  # any text that no other claims
    },
)


def header_of(path: Path) -> Path:
    """Go from a data or marker file to the header that belongs to it."""
    for suffix in _HEADERS.get(path.suffix.lower(), ()):
        header = path.with_suffix(suffix)
        if header.is_file() and _by_signature(_first_bytes(path)) is None:
            return header
    return path


def read_with(reader: Reader, path: Path, hints: LoadSettings) -> Contents:
    """Return what a reader finds in a file, whichever form it gives that in."""
    if type(reader) in READERS.built_in.values():
        found: Any = reader.read(path, hints)
        return found
    import mne  # here, so that --help need not load it

    from cortigrasp.io.mne_objects import contents_of

    with library_errors(path, reader.name):
        found = reader.read(path, hints)
        if isinstance(found, mne.io.BaseRaw | mne.BaseEpochs):
            found = Recording.from_mne(found)
        return contents_of(found, path, reader.name) if isinstance(found, Recording) else found


def reader_of(path: Path) -> Reader:
    """Choose a file's reader by the file's content, or else by its name."""
    if path.is_dir():
        return READERS["mne"]()
    start, suffix = _first_bytes(path), path.suffix.lower()
    if not start:
        raise CortigraspError(f"{path.name} is empty (0 bytes). Copy or export it again.")
    if start.startswith((b"version https://git-lfs", b"/annex/objects")):
        raise CortigraspError(
            f"{path.name} only points to its data. Fetch them with git lfs pull or datalad get."
        )
    recognised = _by_signature(start)
    if recognised is not None:
        return recognised
    for reader in _readers():
        if path.name.lower().endswith(tuple(reader.suffixes)):
            return reader
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise CortigraspError(f"{path.name} is an old Excel workbook (.xls). Save it as .xlsx or CSV.")
    is_packed = start.startswith((b"PK\x03\x04", b"\x1f\x8b"))
    is_text = b"\0" not in start or re.match(_WIDE_TEXT, start)
    if (is_packed or is_text) and suffix not in (".eeg", ".fdt", ".vmrk", ".pkl", ".pickle"):
        return READERS["table"]()
    is_nihon_kohden = suffix == ".eeg" and start.startswith((b"EEG-", b"QI-", b"DAE-"))
    if is_nihon_kohden or suffix == ".data" or path.with_suffix(".dap").exists():  # Nicolet, and old Curry
        return READERS["mne"]()
    if suffix in _HEADERS:
        raise CortigraspError(
            f"{path.name} is no BCI2000 file, and no header ({_HEADERS[suffix][0]}) of the same name lies "
            "beside it. Name the header file that belongs to it."
        )
    names = ", ".join(reader.name for reader in _readers())
    raise CortigraspError(f"{path.name} is in no format that can be read. These are: {names}.")


def _by_signature(start: bytes) -> Reader | None:
    return next((reader for reader in _readers() if reader.recognises(start)), None)


def _readers() -> Iterator[Reader]:
    """Those of other packages come first: they know a special kind of MATLAB file or table better than we."""
    for name in [*READERS.added, *READERS.built_in]:
        try:
            yield READERS[name]()
        except CortigraspError as error:  # a broken package must not stop other formats
            notice(str(error))


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise CortigraspError(f"{path} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        return file.read(1024)


def is_session(path: Path) -> bool:
    """Whether this is the folder of a `cortigrasp session`."""
    return (path / SESSION_FILE).is_file()


def session_recordings(folder: Path, kind: str) -> list[Path]:
    """Return a session's recordings of "calibration" or "use" in order, less those that hold no cue."""
    files = sorted(folder.glob(f"{kind}-*.vhdr"), key=in_counting_order)
    return [file for file in files if b"=Cue," in file.with_suffix(".vmrk").read_bytes()]


def find_files(paths: Paths, key: str, entities: Mapping[str, Any] | None = None) -> list[Path]:
    """Expand a file, a pattern, a BIDS root or a list of these. A path that exists is never a pattern."""
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | PathLike | int | float) else paths:
        path = Path(str(given)).expanduser()
        if not str(given):
            continue
        if is_session(path):  # in use a hand moves, and a decoder could learn the sight of it
            files += session_recordings(path, "calibration") or session_recordings(path, "use")
        elif path.is_dir() and path.suffix.lower() not in _FOLDER_FORMATS:
            files += sorted(_bids.find_recordings(path, entities or {}), key=in_counting_order)
        elif path.exists():
            files.append(path)
        else:
            files += _expand(path, key)
    if not files:
        raise CortigraspError(f"{key} is empty. Name a file, a list of files, a pattern or a BIDS root.")
    repeated = [file for file, count in Counter(header_of(f).resolve() for f in files).items() if count > 1]
    if repeated:
        raise CortigraspError(
            f"{key} names {repeated[0].name} twice, so it would be tested on its own training data. Name it "
            "once."
        )
    return files


def open_file(path: Path, hints: LoadSettings) -> Contents:
    """Read a file's header and events, and its sidecars if it has a BIDS name."""
    path = header_of(path)
    if _bids.is_bids_table(path):
        contents = _bids.read_bids_table(path, hints)
    else:
        contents = read_with(reader_of(path), path, hints)
    _make_names_unique(contents)
    if _bids.is_bids(path, ("eeg", "ieeg", "emg")):
        _bids.apply_sidecars(contents, hints)
    for stream in contents.streams:
        set_aside_auxiliary(stream)
    contents.events.sort(key=lambda event: event.onset)
    return contents


def _expand(pattern: Path, key: str) -> list[Path]:
    matches = [
        header_of(match)
        for match in _matches(pattern)
        if match.is_file() or match.suffix.lower() in _FOLDER_FORMATS
    ]
    if not matches:
        beside = [file.name for file in pattern.parent.iterdir()] if pattern.parent.is_dir() else []
        raise CortigraspError(
            f"There is no file {pattern}.{suggest(pattern.name, beside)} Check {key}; a relative path starts "
            f"from {Path.cwd()}."
        )
    return list(dict.fromkeys(sorted(matches, key=in_counting_order)))


def _matches(pattern: Path) -> list[Path]:
    """Expand a pattern, taking the folders at its start that exist literally."""
    base = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    return [base / name for name in glob.glob(str(pattern.relative_to(base)), root_dir=base, recursive=True)]  # noqa: PTH207


def in_counting_order(path: Path) -> str:
    """The one order of files, in which run-2 comes before run-10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))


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
            while f"{name}-{seen[name]}" in taken:
                seen[name] += 1
            channel.name = f"{name}-{seen[name]}"
            taken.add(channel.name)
    repeated = [name for name, count in counts.items() if count > 1]
    if repeated:
        notice(
            f"{contents.path.name} repeats the name {listing(repeated, 4)}. Later ones get -2, -3 and so on."
        )
