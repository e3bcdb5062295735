"""The options that `calibrate` and `live` share, and running the loop that they describe."""

import argparse
import math
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cortigrasp.errors import CortigraspError, notice

if TYPE_CHECKING:
    from cortigrasp.realtime._control import ControlSettings
    from cortigrasp.realtime._decoding import StreamDecoder
    from cortigrasp.realtime._hand import Clock, Hand
    from cortigrasp.realtime._loop import Loop, Publish


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return float(text)


def count(text: str) -> int:
    return int(positive(str(int(text))))


def seed(text: str) -> int:
    if int(text) < 0:
        raise argparse.ArgumentTypeError(f"{text} is below 0")
    return int(text)


def add_shared_arguments(parser: argparse.ArgumentParser, n_trials: int | None) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="FILE", help="the recording, a .vhdr file (default: in recordings/)")
    add("--trials", type=count, default=n_trials, metavar="N", help=f"(default: {n_trials or 'no limit'})")
    add("--hand", help="simulated (the default), azzurra:PORT or none")
    add(
        "--switch",
        default="marker:switch",
        help="what starts a trial besides the space bar: marker:LABEL (default: marker:switch), "
        "rise:CHANNEL, fall:CHANNEL or key",
    )
    add("--seed", type=seed, help="of the order of grasps and the Brownian noise (default: a new one)")
    add = parser.add_argument_group("stream").add_argument
    add("--stream", metavar="NAME", help="the LSL stream (default: the only one)")
    add("--markers", metavar="NAME", help="the LSL marker stream (default: STREAM-markers, if there is one)")
    add(
        "--unit", choices=["V", "mV", "uV"], help="of the stream's values, where it gives none or a wrong one"
    )
    add("--wait", type=positive, default=30.0, metavar="S", help="how long to look for it (default: 30)")
    add = parser.add_argument_group("safety").add_argument
    add("--max-delay", type=positive, default=70.0, metavar="MS", help="before the hand stops (default: 70)")
    add("--max-amplitude", type=positive, default=50.0, metavar="X", help="in usual spreads (default: 50)")
    add("--max-speed", type=positive, default=400.0, metavar="N", help="motor steps a second (default: 400)")


def run_loop(
    args: argparse.Namespace,
    settings: "ControlSettings",
    decoder: "StreamDecoder | None" = None,
    publish: "Publish | None" = None,
) -> "tuple[Loop, int]":
    """Open the hand and the stream, run to the end, and return the loop and the exit status."""
    from cortigrasp.cli._live_display import Display
    from cortigrasp.realtime._guard import Limits
    from cortigrasp.realtime._loop import Loop
    from cortigrasp.realtime._lsl import LslSource
    from cortigrasp.realtime._recorder import refuse_to_overwrite

    out = args.out or Path("recordings", f"{settings.mode}-{datetime.now():%Y%m%d-%H%M%S}.vhdr")
    refuse_to_overwrite(out)
    hand = args.hand or "simulated"
    with ExitStack() as stack:
        make_hand = _open_hand(hand, stack)
        print("Looking for the stream...", flush=True)
        source = stack.enter_context(closing(LslSource(args.stream, args.markers, args.unit, args.wait)))
        if source.layout.speed != 1 and hand.startswith("azzurra"):
            raise CortigraspError("A real hand needs real time. Replay without --speed.")
        if make_hand and settings.mode != "continuous":
            _check_switch(args.switch, source.has_markers)
        loop = Loop(
            source,
            out,
            settings,
            decoder=decoder,
            make_hand=make_hand,
            publish=publish,
            switch=args.switch,
            limits=Limits(args.max_delay / 1e3, args.max_amplitude),
            about={"options": {key: _plain(value) for key, value in vars(args).items()}},
        )
        with _signals_finish(loop) as received, Display(loop) as display:
            loop.run(display.update)
    seconds = loop.clock()
    print(f"Ended: {loop.end}. {seconds:.1f} s are in {loop.path}; {loop.stamps.n_lost} samples were lost.")
    if received:
        return loop, 128 + received[0]
    return loop, int(loop.fault is not None and loop.fault.kind == "lost")


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def _open_hand(hand: str, stack: ExitStack) -> "Callable[[Clock], Hand] | None":
    from cortigrasp.realtime._azzurra import Azzurra
    from cortigrasp.realtime._simulated_hand import SimulatedHand

    kind, _, port = hand.partition(":")
    if kind == "azzurra" and port:
        azzurra = stack.enter_context(closing(Azzurra(port)))
        azzurra.positions()  # a silent hand is better found before the wait for a stream
        return lambda clock: azzurra
    if hand not in ("simulated", "none"):
        raise CortigraspError(f"--hand {hand} is none of simulated, azzurra:PORT and none.")
    return SimulatedHand if hand == "simulated" else None


def _check_switch(switch: str, has_markers: bool) -> None:
    if switch != "key" and (has_markers or not switch.startswith("marker:")):
        return
    if not sys.stdin.isatty():
        raise CortigraspError(
            "Nothing could start a trial: no marker is listened for, and there is no keyboard. "
            "Give --markers NAME with --switch marker:LABEL, or --switch rise:CHANNEL, or use a terminal."
        )
    if switch != "key":
        notice("There is no marker stream, so only the space bar starts a trial. --markers names one.")


@contextmanager
def _signals_finish(loop: "Loop") -> Iterator[list[int]]:
    """Turn signals into a request to finish, so that none cuts a frame to the hand in two."""
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        received.append(number)
        loop.finish(signal.Signals(number).name)

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
