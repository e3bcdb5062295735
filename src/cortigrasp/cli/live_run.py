"""Running the loop that the options of `calibrate` or `live` describe."""

import argparse
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cortigrasp.errors import CortigraspError, collecting_notices, notice

if TYPE_CHECKING:
    from cortigrasp.realtime.control import ControlSettings
    from cortigrasp.realtime.decoding import StreamDecoder
    from cortigrasp.realtime.hand import Hand, ReadTime
    from cortigrasp.realtime.intent import CueSettings
    from cortigrasp.realtime.learning import LearningDecoder
    from cortigrasp.realtime.loop import Loop
    from cortigrasp.realtime.lsl_outlets import Publisher
    from cortigrasp.realtime.screen.link import Screen

_BREAK_EVERY = 20  # cues, on a screen


class Rig(NamedTuple):
    """What a session keeps open from one run of the loop to the next. None is opened for the run."""

    screen: "Screen | None"
    source: Any = None


def prepare_lsl(args: argparse.Namespace) -> bool:
    """Configure LSL and say so, unless the simulated participant makes it needless."""
    from cortigrasp.realtime.lsl_outlets import configure_lsl

    if args.participant is None:
        configure_lsl(local_only=False)
    return args.participant is None


def open_screen(args: argparse.Namespace, stack: ExitStack) -> "Screen | None":
    """Serve the two pages if they are asked for, and print their addresses."""
    if not args.screen:
        if args.wording:
            raise CortigraspError("--wording is for the participant's page. Add --screen.")
        return None
    from cortigrasp.realtime.screen.link import Screen, read_wording

    screen = stack.enter_context(closing(Screen(read_wording(args.wording))))
    for role, address in screen.addresses.items():
        print(f"The {role}'s page: {address}", flush=True)
    return screen


def run_loop(
    args: argparse.Namespace,
    settings: "ControlSettings",
    decoders: "Sequence[StreamDecoder]" = (),
    publishers: "Sequence[Publisher]" = (),
    verdicts: Sequence[tuple[str, str]] = (),
    learners: "Sequence[LearningDecoder]" = (),
    rig: Rig | None = None,
) -> "tuple[Loop, int]":
    """Open the hand and the stream, run to the end, and return the loop and the exit status."""
    from cortigrasp.cli.live_display import Display
    from cortigrasp.realtime.guard import Limits
    from cortigrasp.realtime.intent import DEFAULT_SWITCH
    from cortigrasp.realtime.loop import Loop
    from cortigrasp.realtime.recorder import refuse_to_overwrite

    if not args.classes and (args.cues or args.cue_seconds):
        raise CortigraspError(
            "--cues and --cue-seconds need the classes, as in --classes cylindrical,lateral."
        )
    out = args.out or Path("recordings", f"{settings.mode}-{datetime.now():%Y%m%d-%H%M%S}.vhdr")
    refuse_to_overwrite(out)
    for learner in learners:
        for file in (own := learnt_file(out, learner.kind), own.with_suffix(".ts")):
            if file.exists():
                raise CortigraspError(f"{file} exists, and is never overwritten. Choose another --out.")
    hand = args.hand or "simulated"
    with ExitStack() as stack:
        make_hand = _open_hand(hand, stack)
        screen = rig.screen if rig else open_screen(args, stack)
        source = rig.source if rig and rig.source else stack.enter_context(closing(open_source(args, out)))
        if source.description.speed != 1 and hand.startswith("azzurra"):
            raise CortigraspError("A real hand needs real time. Replay without --speed.")
        cues = _cues(args, source, decoders)
        if cues and screen and not cues.from_markers:
            cues = replace(cues, break_every=_BREAK_EVERY)
        is_unswitched = args.switch == DEFAULT_SWITCH and (
            args.participant is not None or (learners and settings.choice)
        )
        if cues and is_unswitched:
            args.switch = "cue"
        if args.switch == "cue" and not cues:
            raise CortigraspError("--switch cue needs the classes, as in --classes cylindrical,lateral.")
        if make_hand and not (screen or getattr(args, "continuous", False)):
            _check_switch(args.switch, source.has_markers, has_classifier=settings.choice is not None)
        loop = Loop(
            source,
            out,
            replace(settings, cues=cues),
            decoders=decoders,
            publishers=publishers,
            make_hand=make_hand,
            switch=args.switch,
            limits=Limits(args.max_delay / 1e3, args.max_amplitude),
            without=getattr(args, "without", None) or (),
            learners=learners,
            about={
                "options": {key: _plain(value) for key, value in vars(args).items()},
                "verdicts": dict(verdicts),
            },
        )
        with _signals_finish(loop) as received, Display(loop, verdicts) as display:
            pages = screen.show(loop, verdicts, source) if screen else None

            def after_tick() -> None:
                if pages:
                    pages.update()
                display.update()
                if args.participant is not None:
                    source.watch(loop)

            try:
                loop.run(after_tick)
            finally:
                if pages:
                    pages.close()
                _save_learnt(loop, learners)
    seconds = loop.clock()
    print(f"Ended: {loop.end}. {seconds:.1f} s are in {loop.path}; {loop.stamps.n_lost} samples were lost.")
    if loop.cues and loop.cues.settings.from_markers and not loop.outcomes["cued"]:
        notice("No cue was recorded. The log lists the markers that came; name the classes as they do.")
    if received:
        return loop, 128 + received[0]
    return loop, int(loop.fault is not None and loop.fault.kind == "lost")


def open_source(args: argparse.Namespace, out: Path) -> Any:
    """Return the LSL stream, or the simulated participant."""
    if args.participant is not None:
        from numpy.random import default_rng

        from cortigrasp.cli.live_participant import ParticipantSource

        if not args.classes or args.stream or args.cues == "markers":
            raise CortigraspError(
                "--participant takes the place of a stream, and follows this program's cues. Give --classes, "
                "and leave out --stream and --cues."
            )
        # Two recordings never share their noise, or one could not test what was fitted on the other.
        seed = None if args.seed is None else [args.seed, args.participant, args.day, *out.stem.encode()]
        return ParticipantSource(args.participant, args.day, args.classes, args.speed, default_rng(seed))
    from cortigrasp.realtime.lsl_source import ChannelOverrides, LslSource

    if args.speed != 1 or args.day:
        raise CortigraspError("--speed and --day belong to --participant. A replay has a --speed of its own.")
    print("Looking for the stream...", flush=True)
    overrides = ChannelOverrides(args.unit, args.scale, args.channel_names, args.neural)
    return LslSource(args.stream, args.markers, overrides, args.wait)


def learnt_file(recording: Path, kind: str) -> Path:
    """Return where the decoder of this kind is saved once it has learnt during a recording."""
    from cortigrasp.realtime.recorder import run_files

    header = run_files(recording)[0]
    return header.with_name(f"{header.stem}-{kind}.safetensors")


def _save_learnt(loop: "Loop", learners: "Sequence[LearningDecoder]") -> None:
    for learner in learners:
        from cortigrasp.io.loading.load import load_dataset
        from cortigrasp.tasks.start import marks_of

        channel, marks, file = learner.chain.channel_names[0], [], learnt_file(loop.path, learner.kind)
        with suppress(CortigraspError), collecting_notices(pass_on=False):  # the recording may be empty
            recorded = load_dataset(loop.path, neural=[channel], for_decoder=True)
            marks = marks_of(recorded, recorded.neural[0])
        learner.save(file, loop.stream.simulated, marks)
        print(f"The decoder as it is now is in {file}, and its export in {file.with_suffix('.ts')}.")


def _cues(args: argparse.Namespace, source: Any, decoders: "Sequence[StreamDecoder]") -> "CueSettings | None":
    from cortigrasp.data.grasps import CUE_SECONDS, REST_CLASS
    from cortigrasp.realtime.intent import CueSettings

    if not args.classes:
        return None
    # A recording cannot follow new cues, so its own markers are the cues.
    from_markers = source.is_replay if args.cues is None else args.cues == "markers"
    if from_markers and not source.has_markers:
        raise CortigraspError("--cues markers needs a marker stream. Name it with --markers NAME.")
    classifiers = [decoder for decoder in decoders if decoder.kind == "classifier"]
    # Rest would teach nothing to a classifier that does not know it.
    adds_rest = not (getattr(args, "learn", False) and classifiers) and REST_CLASS not in args.classes
    classes = [*args.classes, *([REST_CLASS] if adds_rest else [])]
    # A classifier's first outputs after a cue are still of the time before it.
    lead = max((decoder.clock[0] / decoder.sfreq for decoder in classifiers), default=0.0)
    return CueSettings(classes, args.cue_seconds or CUE_SECONDS, from_markers, lead)


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def _open_hand(hand: str, stack: ExitStack) -> "Callable[[ReadTime], Hand] | None":
    from cortigrasp.realtime.drivers import Azzurra, SimulatedHand

    kind, _, port = hand.partition(":")
    if kind == "azzurra" and port:
        azzurra = stack.enter_context(closing(Azzurra(port)))
        azzurra.positions()  # a silent hand is better found before the wait for a stream
        return lambda clock: azzurra
    if hand not in ("simulated", "none"):
        raise CortigraspError(f"--hand {hand} is none of simulated, azzurra:PORT and none.")
    return SimulatedHand if hand == "simulated" else None


def _check_switch(switch: str, has_markers: bool, has_classifier: bool) -> None:
    if switch != "key" and (has_markers or not switch.startswith("marker:")):
        return
    if not sys.stdin.isatty():
        remedy = (
            "Give --markers NAME with --switch marker:LABEL, or --switch rise:CHANNEL, or use a terminal."
        )
        if has_classifier:
            remedy += " With --switch decoder:FILE or --continuous the classifier needs no switch."
        raise CortigraspError(
            f"Nothing could start a trial: no marker is listened for, and there is no keyboard. {remedy}"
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
