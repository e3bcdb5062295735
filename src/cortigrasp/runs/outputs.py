"""Writing results so that nothing of the user's is lost: only what we wrote is ever replaced.

A folder's files are written in a hidden draft, and move up together. A manifest then lists them.
"""

import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from cortigrasp.errors import CortigraspError, listing, notice

MANIFEST = ".files.json"
_FORMAT = 1
_LISTED = re.compile(r"(\w+/)?\w[^/\\:]*")
_DRAFT, _LOCK = ".unfinished-", ".lock"
_WANDB = "wandb"  # which records where its files are, and so writes in their final place


class Layout(NamedTuple):
    """A kind of folder. Its `marker` arrives last, and `check` raises if a marker is not one of ours."""

    marker: str
    entries: Sequence[str]
    check: Callable[[Path], object]


@contextmanager
def drafting(out: Path, overwrite: bool, layout: Layout) -> Iterator[Path]:
    """Yield a hidden folder inside `out`, whose files move up if the block succeeds and vanish if not."""
    if out.exists() and not out.is_dir():
        raise CortigraspError(f"out={out} is a file. Give a folder.")
    created = [path for path in (out, *out.parents) if not path.exists()]
    out.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=out))
    try:
        with _only_writer(draft):
            earlier, logs = _earlier_files(out, overwrite, layout), _wandb_logs(out)
            try:
                yield draft
            except BaseException:
                for name in _wandb_logs(out) - logs:
                    _remove(out / name)
                raise
            _move_up(draft, earlier, dict.fromkeys(_wandb_logs(out) - logs, ""), layout.marker)
            for stale in set(out.glob(f"{_DRAFT}*")) - {draft}:
                _remove(stale)
    finally:
        _remove(draft)
        for path in (out / _WANDB, *created):
            with suppress(OSError):
                path.rmdir()  # only if it is empty


def is_being_written(folder: Path) -> bool:
    """Whether a command is at work here, or was killed."""
    return any(folder.glob(f"{_DRAFT}*"))


def read_manifest(folder: Path) -> dict[str, str]:
    """Return the hash of each file that we wrote. Folders of earlier releases list none."""
    try:
        files = dict(json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    # A manifest from elsewhere must not have us delete what lies outside its folder, or a whole subfolder.
    return {
        name: own
        for name, own in files.items()
        if _LISTED.fullmatch(name) and (name.startswith(f"{_WANDB}/") or not (folder / name).is_dir())
    }


def content_hash(path: Path) -> str:
    """Line ends do not count, since version control changes them."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block.replace(b"\r", b""))
    return digest.hexdigest()


@contextmanager
def replacing_own(path: Path, receipts: Path) -> Iterator[Path]:
    """Yield where to write a lone file that has no mark of ours. `receipts` remembers such files by hash."""

    def receipt(file: Path) -> Path:
        return receipts / content_hash(file)

    if path.is_dir():
        raise CortigraspError(f"{path} is a folder. Give a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=path.parent) as folder:
        draft = Path(folder, path.name)
        yield draft
        if (
            path.exists()
            and path.stat().st_size
            and not (receipt(path).exists() or receipt(path) == receipt(draft))
        ):
            raise CortigraspError(
                f"{path} exists, and is not known to be ours. Delete it, or choose another."
            )
        with suppress(OSError):
            receipts.mkdir(mode=0o700, parents=True, exist_ok=True)
            receipt(draft).touch()
        draft.replace(path)


@contextmanager
def _only_writer(draft: Path) -> Iterator[None]:
    """Lock the draft, and give way to any other that is locked. A killed command's lock is free."""
    own = FileLock(draft / _LOCK)
    with suppress(NotImplementedError):  # a file system without locks
        own.acquire()
    try:
        for other in set(draft.parent.glob(f"{_DRAFT}*/{_LOCK}")) - {draft / _LOCK}:
            try:
                with suppress(NotImplementedError, FileNotFoundError), FileLock(other, timeout=0):
                    pass
            except Timeout:
                raise CortigraspError(
                    f"Another run is writing to {draft.parent}. Wait for it, or choose another out."
                ) from None
        yield
    finally:
        own.release()


def _earlier_files(out: Path, overwrite: bool, layout: Layout) -> dict[str, str | None]:
    """Return the files that may be replaced, or raise. A hash of None stands for any content."""
    listed: dict[str, str | None] = {**read_manifest(out)}
    is_finished = (out / layout.marker).exists()
    if is_finished and not overwrite:
        raise CortigraspError(
            f"{out} already holds a finished run. Choose another out, or add overwrite=true."
        )
    if is_finished and not listed:
        layout.check(out)
        return {name: None for name in layout.entries if (out / name).exists()}
    taken = [name for name in layout.entries if (out / name).exists() and name not in listed]
    if listed and layout.marker not in listed:
        raise CortigraspError(f"{out} holds the results of another kind of command. Choose another out.")
    if listed:
        taken = [name for name in taken if not (out / name).is_dir()]
    if taken:
        raise CortigraspError(f"{out} holds {listing(taken)}, which a run would replace. Choose another out.")
    return listed


def _move_up(draft: Path, earlier: dict[str, str | None], logs: dict[str, str], marker: str) -> None:
    out = draft.parent
    files = sorted(
        (path for path in draft.rglob("*") if path.is_file()), key=lambda path: path.name == marker
    )
    new = {path.relative_to(draft).as_posix(): content_hash(path) for path in files if path.name != _LOCK}
    # A folder of an earlier release lists no files, so in its subfolders we know ours by their names alone.
    ours = {name for name in new if name.partition("/")[0] in earlier}
    for name, known in earlier.items():
        is_edited = "/" in name and known and (out / name).is_file() and content_hash(out / name) != known
        if not is_edited and (known is not None or not (out / name).is_dir()):
            ours.add(name)
    places = {name: name if name in ours else _free_name(out, name) for name in new}
    listed = {places[name]: own for name, own in new.items()} | logs
    _write_manifest(draft, dict.fromkeys(ours, "") | listed)  # in case the command is killed now
    for name in sorted(ours, key=lambda name: name != marker):
        _remove(out / name)
    _write_manifest(draft, listed)
    for name, place in places.items():
        (out / place).parent.mkdir(exist_ok=True)
        (draft / name).replace(out / place)
    for name in {name.partition("/")[0] for name in ours if "/" in name}:
        with suppress(OSError):
            (out / name).rmdir()


def _free_name(out: Path, name: str) -> str:
    path = Path(name)
    others = (path.with_stem(f"{path.stem}-{number}").as_posix() for number in count(2))
    if not (out / name).exists():
        return name
    free = next(other for other in others if not (out / other).exists())
    notice(f"{name} is yours or was edited, so it stays. The new one is {free}.")
    return free


def _write_manifest(draft: Path, files: dict[str, str]) -> None:
    text = json.dumps({"format": _FORMAT, "files": files}, indent=1)
    (draft / MANIFEST).write_text(text + "\n", encoding="utf-8")
    (draft / MANIFEST).replace(draft.parent / MANIFEST)


def _wandb_logs(out: Path) -> set[str]:
    return {path.relative_to(out).as_posix() for path in out.glob(f"{_WANDB}/*")}


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
