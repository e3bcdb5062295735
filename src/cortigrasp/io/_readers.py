"""The formats that can be read. A new one is a file in `formats/` and a line in `FORMATS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from cortigrasp.errors import CortigraspError
from cortigrasp.io._contents import Contents, Hints


@dataclass(frozen=True)
class FileFormat:
    """How a format is recognised, and what reads it.

    Parameters
    ----------
    name : str
        What messages call the format.
    reader : str or callable
        A function `(path, hints) -> Contents`, which raises `CortigraspError` for a damaged file. Given as
        "module:function" within `cortigrasp.io`, it is imported only when needed, to keep `inspect` quick.
    signature : bytes or None
        A regular expression for the first bytes of a file.
    suffixes : tuple of str
        Endings of the file's name, in lower case. They count only where no format's signature fits.
    """

    name: str
    reader: str | Callable[[Path, Hints], Contents]
    signature: bytes | None = None
    suffixes: tuple[str, ...] = ()

    def fits(self, start: bytes) -> bool:
        return self.signature is not None and re.match(self.signature, start) is not None

    def read(self, path: Path, hints: Hints) -> Contents:
        if callable(self.reader):
            return self.reader(path, hints)
        module, _, function = self.reader.partition(":")
        return getattr(import_module(f"cortigrasp.io.{module}"), function)(path, hints)


_BRAINVISION_START = rb"(\xef\xbb\xbf)?\s*Brain ?Vision [^\r\n]*Header File"
_EDF_START = rb"0 {7}[^\r\n]{160}[\d ]\d.[\d ]\d.|\xffBIOSEMI"

FORMATS = [
    FileFormat("BCI2000", "formats._bci2000:read_bci2000", rb"(BCI2000V|HeaderLen)="),
    FileFormat(
        "BrainVision", "formats._brainvision:read_brainvision", _BRAINVISION_START, (".vhdr", ".ahdr")
    ),
    FileFormat("EDF, BDF", "formats._edf:read_edf", _EDF_START, (".edf", ".bdf")),
    FileFormat("GDF", "formats._gdf:read_gdf", rb"GDF \d", (".gdf",)),
    FileFormat("XDF", "formats._xdf:read_xdf", rb"XDF:", (".xdf", ".xdfz", ".xdf.gz")),
    FileFormat("FIF", "formats._fif:read_fif", rb"\0\0\0\x64\0\0\0\x1f", (".fif", ".fif.gz")),
    FileFormat("MATLAB, EEGLAB", "formats.variables._matlab:read_matlab", rb"MATLAB \d", (".mat", ".set")),
    FileFormat("NWB", "formats._nwb:read_nwb", rb"\x89HDF\r\n", (".nwb",)),
    FileFormat("NumPy", "formats.variables._numpy:read_numpy", rb"\x93NUMPY", (".npy", ".npz")),
]
# Any text or workbook that no other format claims.
TABLES = FileFormat("CSV and .xlsx", "tables._exports:read_exports")

# Data and marker files, and the endings of the header that is opened in their place.
_HEADERS = {
    **dict.fromkeys([".eeg", ".dat", ".seg", ".vmrk", ".amrk"], (".vhdr", ".ahdr")),
    ".fdt": (".set",),
}
_WIDE_TEXT = rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff|\0?([\t-~]\0){4}"


def header_of(path: Path) -> Path:
    """Go from a data or marker file to the header that belongs to it."""
    for suffix in _HEADERS.get(path.suffix.lower(), ()):
        header = path.with_suffix(suffix)
        if header.is_file() and _by_signature(_first_bytes(path)) is None:
            return header
    return path


def format_of(path: Path) -> FileFormat:
    """Tell a file's format by its content, or else by its name."""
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
    for file_format in FORMATS:
        if path.name.lower().endswith(file_format.suffixes):
            return file_format
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise CortigraspError(f"{path.name} is an old Excel workbook (.xls). Save it as .xlsx or CSV.")
    is_packed = start.startswith((b"PK\x03\x04", b"\x1f\x8b"))
    is_text = b"\0" not in start or re.match(_WIDE_TEXT, start)
    if (is_packed or is_text) and suffix not in (".eeg", ".fdt", ".vmrk", ".pkl", ".pickle"):
        return TABLES
    if suffix in _HEADERS:
        raise CortigraspError(
            f"{path.name} is no BCI2000 file, and no header ({_HEADERS[suffix][0]}) of the same name lies "
            "beside it. Name the header file that belongs to it."
        )
    names = ", ".join(file_format.name for file_format in [*FORMATS, TABLES])
    raise CortigraspError(f"{path.name} is in no format that can be read. These are: {names}.")


def _by_signature(start: bytes) -> FileFormat | None:
    return next((file_format for file_format in FORMATS if file_format.fits(start)), None)


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise CortigraspError(f"{path} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        return file.read(1024)
