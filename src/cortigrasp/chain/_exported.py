"""Open any decoder file as a streaming step."""

import json
import logging
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cortigrasp.chain._chain import Chain
from cortigrasp.chain._streaming import StreamingChain
from cortigrasp.errors import CortigraspError
from cortigrasp.storage._file import FILE_NAME, load

EXPORT_FORMAT = 1
METADATA = "cortigrasp.json"
_KIND_OF_OLD_FILES = "continuous"


class Program:
    """A `.pt2` file behind the interface of a `.ts` file."""

    def __init__(self, program: torch.export.ExportedProgram, metadata: dict[str, Any]) -> None:
        self.kind = _KIND_OF_OLD_FILES
        self.__dict__.update(metadata)
        self._step = program.module()
        self._initial_state = program.example_inputs[0][1]

    def initial_state(self) -> list[Tensor]:
        return [part.clone() for part in self._initial_state]

    def forward(self, chunk: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        return self._step(chunk, state)

    __call__ = forward


@contextmanager
def quiet_torch() -> Iterator[None]:
    """Hide torch's deprecation of TorchScript, which the docs cover, and the exporter's chatter."""
    previous = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning, UserWarning):
                warnings.simplefilter("ignore", category)
            yield
    finally:
        logging.disable(previous)


def load_chain(path: str | PathLike[str]) -> Chain:
    """Load a run's decoder, which knows its channels and rate."""
    chain = load(path)
    if not isinstance(chain, Chain):
        raise CortigraspError(
            f"{path} was saved from Python and has no channel names or rate. Use a decoder from "
            "`cortigrasp run`; study=features takes a table of features."
        )
    return chain


def require_causal(chain: Chain) -> None:
    if not chain.causal:
        raise CortigraspError(
            "This decoder was fitted with zero-phase filters, which see the future, so it cannot run live. "
            "Repeat its `cortigrasp run` with features.causal=true, and use that run."
        )


def open_decoder(path: str | PathLike[str]) -> Any:
    """Return a step with `initial_state()` and the attributes that `describe` lists."""
    file = Path(path)
    if (file / "decoder.ts").exists() and not (file / FILE_NAME).exists():  # a decoder that no file can hold
        file = file / "decoder.ts"
    if file.suffix not in (".ts", ".pt2") or file.is_dir():
        chain = load_chain(file)
        require_causal(chain)
        with quiet_torch():
            return torch.jit.script(StreamingChain(chain))
    metadata = _metadata(file)
    try:
        with quiet_torch():
            if file.suffix == ".ts":
                step = torch.jit.load(str(file), map_location="cpu")
                if not hasattr(step, "kind"):
                    step.kind = _KIND_OF_OLD_FILES
                return step
            return Program(torch.export.load(file), metadata)
    except Exception as error:  # torch raises many kinds for a file that it cannot read
        raise CortigraspError(
            f"torch {torch.__version__} cannot load {file} ({str(error).splitlines()[0]}). "
            "Export it again from its run folder."
        ) from error


def _metadata(file: Path) -> dict[str, Any]:
    """Check the archive's checksums and origin before torch opens it."""
    if not file.is_file():
        raise CortigraspError(
            f"There is no decoder at {file}. Write one with `cortigrasp export RUN_DIR --out {file}`."
        )
    try:
        with zipfile.ZipFile(file) as archive:
            damaged = archive.testzip()
            if damaged:
                raise ValueError(f"bad checksum in {damaged}")
            entry = next(name for name in archive.namelist() if name.endswith(f"/{METADATA}"))
            metadata = json.loads(archive.read(entry))
            newer = metadata["format"] > EXPORT_FORMAT
    except Exception as error:  # zipfile and zlib raise many kinds too
        raise CortigraspError(
            f"{file} is damaged, or was not exported by cortigrasp ({error}). "
            "Export it again from its run folder."
        ) from error
    if newer:
        raise CortigraspError(f"{file} was exported by a newer cortigrasp. Upgrade, or export it again.")
    return metadata
