"""Pick the command, and turn a user's mistake into one message and exit status 2."""

import argparse
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import TextIO

from cortigrasp._version import __version__
from cortigrasp.errors import CortigraspError, CortigraspWarning, listing, suggest

# Command NAME lives in NAME.py, as add_arguments(parser) and main(args) -> exit status.
COMMANDS = {
    "demo": "run a simulated recording through the whole chain",
    "inspect": "show what is in a file, and a run command to start from",
    "simulate": "write a recording with a known truth",
    "run": "cross-validate a decoder and write a run folder",
    "compare": "rank runs, and test their differences",
    "export": "write a run's decoder as TorchScript (.ts) or torch.export (.pt2)",
    "predict": "apply a decoder to a recording",
    "replay": "play a recording as an LSL stream",
    "session": "take a person from the signal check to a moving hand, in a browser",
    "calibrate": "record an LSL stream to train on: fixed grasps, or cued imagery",
    "live": "decode an LSL stream and drive a hand",
    "success": "score live runs against chance",
    "days": "report on fixed decoders, success and signal stability across recordings",
    "benchmark": "time the main jobs on this machine, on a GPU beside the CPU",
}


class _Terminated(KeyboardInterrupt):
    """SIGTERM, from `kill`, `scancel` or `docker stop`. It is cleaned up after as Ctrl-C is."""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings(), _raising_on_sigterm():
            warnings.simplefilter("default", CortigraspWarning)
            warnings.showwarning = _show_warning
            return _dispatch(words)
    except CortigraspError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        remedy = "Check the path, its permissions and the free space."
        print(f"Error: {error.strerror or error}{place}. {remedy}", file=sys.stderr)
        return 2
    except _Terminated:
        print("Terminated before the work was finished.", file=sys.stderr)
        return 128 + signal.SIGTERM
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 128 + signal.SIGINT


@contextmanager
def _raising_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into an exception, unless the caller has its own use for the signal."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return

    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one ends the process at once
        raise _Terminated

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _dispatch(words: list[str]) -> int:
    if not words or words[0].startswith("-"):
        overview = _overview()
        overview.parse_args(words)
        overview.print_help()
        return 0
    name = words[0]
    if name not in COMMANDS:
        raise CortigraspError(
            f"There is no command {name!r}.{suggest(name, COMMANDS)} The commands are {listing(COMMANDS)}."
        )
    command = import_module(f"cortigrasp.cli.{name}")
    parser = argparse.ArgumentParser(
        prog=f"cortigrasp {name}",
        description=command.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    command.add_arguments(parser)
    return int(command.main(parser.parse_intermixed_args(words[1:])))


def _overview() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cortigrasp",
        usage="cortigrasp COMMAND [--help] ...",
        description="Decode the hand from EEG and ECoG.\n\ncommands:\n"
        + "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"cortigrasp {__version__}")
    return parser


def _show_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: TextIO | None = None,
    line: str | None = None,
) -> None:
    prefix = "Notice" if issubclass(category, CortigraspWarning) else category.__name__
    print(f"{prefix}: {message}", file=sys.stderr)
