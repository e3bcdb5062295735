"""Take a person from the signal check to a moving hand: calibrate, fit, use it with learning, and report.

It prints the addresses of two pages, the participant's and the operator's. The same command takes up a
session that was interrupted. Research software, not a medical device. See docs/session.md.
"""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack, closing
from datetime import date
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from cortigrasp.cli import calibrate, live
from cortigrasp.cli.live_options import add_rig_arguments, names, positive_count, seed
from cortigrasp.cli.live_run import Rig, open_screen, open_source, prepare_lsl
from cortigrasp.errors import CortigraspError

if TYPE_CHECKING:
    from cortigrasp.realtime.screen.link import Screen
    from cortigrasp.runs.session import Session

_NOBODY = "unnamed"
_LEAST_A_CLASS = 5  # trials, for a fit
_OWN = ("out", "decoder", "trials", "screen", "wording", "classes")  # options that a step does not inherit
_FRESH = 0.1  # seconds of samples in one pull
_CALIBRATION = (
    "Mend any electrode that is not sound. The participant imagines each cue until it goes. No hand moves."
)
_USE = "The participant imagines each cue, and the hand moves when the evidence suffices. Esc stops it."


class _Ended(Exception):
    """The operator, or a signal, has ended the session before its time."""

    def __init__(self, status: int = 0) -> None:
        self.status = status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("decoder", nargs="?", type=Path, help="a classifier to start from (default: the person's last one)")
    add("--person", metavar="NAME", help="letters and digits; it names their folder")
    add("--out", type=Path, metavar="DIR", help="(default: sessions/sub-NAME/ses-DATE)")
    add("--calibrate", action="store_true", help="even if the person has an earlier decoder")
    add("--classes", type=names, metavar="A,B", help="what is imagined (default: cylindrical,lateral)")
    add("--action", action="append", metavar="CLASS:ACTION", help="what a class does, as in `live`")
    add(
        "--calibration-trials",
        type=positive_count,
        default=60,
        metavar="N",
        help="5 a class or more (default: 60)",
    )
    add("--trials", type=positive_count, default=40, metavar="N", help="with the hand (default: 40)")
    add("--cues", choices=["own", "markers"], help="as in `calibrate`")
    add("--hand", help="simulated (the default), azzurra:PORT or none")
    add(
        "--unproven",
        action="store_true",
        help="let a real hand follow a decoder that was not shown to decode",
    )
    add("--seed", type=seed, help="of the order of trials (default: a new one)")
    add("--no-screen", dest="screen", action="store_false", help="show the cues here, and ask nothing")
    add_rig_arguments(parser, wait=5.0)


def main(args: argparse.Namespace) -> int:
    if args.person is not None and not args.person.isalnum():
        raise CortigraspError(f"--person {args.person} names a folder. Use letters and digits only.")
    if args.decoder and args.calibrate:
        raise CortigraspError("Give a decoder to start from, or --calibrate, and not both.")
    given = _classes_of(args.decoder) if args.decoder else None
    with ExitStack() as stack:
        screen = open_screen(args, stack)
        try:
            return _Guide(args, screen).go_through(stack, given)
        except CortigraspError as error:
            if screen:
                screen.tell("The session cannot go on", [str(error)], "paused")
            raise


def _classes_of(decoder: Path) -> list[str]:
    from cortigrasp.data.grasps import is_rest
    from cortigrasp.realtime.stream import last_part
    from cortigrasp.runs.start import open_start

    chain = open_start(str(decoder))
    if chain.kind != "classifier":
        raise CortigraspError(
            f"A session starts from a classifier, and {decoder} is none. Use `cortigrasp live`."
        )
    chain.decoder.remembered()
    return [last_part(name) for name in chain.decoder.classes_.tolist() if not is_rest(name)]


class _Guide:
    """The steps of a session. Each says what it is, on the operator's page and in the terminal."""

    def __init__(self, args: argparse.Namespace, screen: "Screen | None") -> None:
        self._args, self._screen, self._source = args, screen, None

    @property
    def _fewest_trials(self) -> int:
        """For a fit of the classes and rest."""
        return _LEAST_A_CLASS * (len(self._args.classes) + 1)

    def go_through(self, stack: ExitStack, classes: list[str] | None) -> int:
        """Take every step that is still to do, and return the exit status."""
        try:
            self.find_stream(stack)
        except _Ended:
            return 0
        (session, start), status = self.open_folder(stack, classes), 0
        try:
            if not (session.decoder or start) or (
                session.n_trials("calibration") and not session.n_trials("use")
            ):
                self.calibrate(session)
            self.use(session, start)
        except (_Ended, KeyboardInterrupt) as ended:
            status = getattr(ended, "status", 130)
            print("The session is not complete. The same command goes on with it.")
        self.report(session)
        return status

    def find_stream(self, stack: ExitStack) -> None:
        args = self._args
        while self._source is None and prepare_lsl(args):
            self._tell("Looking for the amplifier")
            try:
                self._source = stack.enter_context(closing(open_source(args, Path())))
            except CortigraspError as error:
                if not self._screen:
                    raise CortigraspError(
                        f"{error} With no amplifier, add --participant 1 for a simulated one."
                    ) from error
                choices = "Look again", "Use the simulated participant"
                if self._ask("No amplifier was found", [str(error)], choices) != choices[0]:
                    args.participant, args.stream, args.cues, args.person = 1, None, None, None

    def open_folder(self, stack: ExitStack, classes: list[str] | None) -> "tuple[Session, Path | None]":
        """Return the session, and any earlier decoder that it starts from."""
        from filelock import FileLock, Timeout

        from cortigrasp.data.grasps import GRASPS, REST_CLASS
        from cortigrasp.io.readers import is_session
        from cortigrasp.realtime.intent import class_actions
        from cortigrasp.runs.session import Session, other_sessions

        args, source = self._args, self._source
        simulated = source is None or source.description.simulated
        person = args.person or (_NOBODY if args.participant is None else f"simulated{args.participant}")
        day = f"{date.today():%Y%m%d}" + (f"day{args.day:03}" if args.day else "")
        session = Session(args.out or Path("sessions", f"sub-{person}", f"ses-{day}"))
        if not is_session(session.folder) and any(session.folder.glob("[!.]*")):
            raise CortigraspError(f"{session.folder} holds other files. Give another --out.")
        start, before = args.decoder, session.plan if is_session(session.folder) else {}
        others = (
            []
            if person == _NOBODY
            else other_sessions(session.folder, Path("sessions", f"sub-{person}"), person)
        )
        if any(own.plan["simulated"] != simulated for own in others):
            raise CortigraspError(
                f"{person} would have both real and simulated sessions. Give another --person."
            )
        earlier = None if start or args.calibrate else next((own for own in others if own.decoder), None)
        inherited = before or (earlier.plan if earlier else {})
        if earlier and set(args.classes or inherited["classes"]) == set(earlier.plan["classes"]):
            start = earlier.decoder
        args.classes = args.classes or inherited.get("classes") or classes or list(GRASPS)
        args.action = args.action or (
            inherited.get("action") if args.classes == inherited.get("classes") else None
        )
        if args.hand != "none" and not class_actions(args.action or (), [*args.classes, REST_CLASS]):
            raise CortigraspError(
                f"Say what the classes do, as in --action {args.classes[0]}:open, or give --hand none."
            )
        if not start and args.calibration_trials < self._fewest_trials:
            raise CortigraspError(
                f"--calibration-trials {args.calibration_trials} are too few. "
                f"Give {self._fewest_trials} or more."
            )
        session.folder.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(FileLock(session.folder / ".lock", timeout=0))
        except Timeout:
            raise CortigraspError(f"Another session is running in {session.folder}.") from None
        plan = {"person": person, "simulated": simulated, "classes": args.classes, "action": args.action}
        session.begin(**plan, date=before.get("date", day))
        print(f"The session's folder is {session.folder}.")
        return session, start

    def calibrate(self, session: "Session") -> None:
        """Record and fit, and go on for as long as the operator wants more."""
        from cortigrasp.runs.folder import METRICS, read_metrics

        wanted = self._args.calibration_trials
        while True:
            is_fitted = (session.fit / METRICS).exists() and wanted == self._args.calibration_trials
            if not is_fitted and (left := wanted - session.n_trials("calibration")) > 0:
                self._tell("Signal check and calibration", [_CALIBRATION])
                self._run(
                    calibrate,
                    session.next_recording("calibration"),
                    trials=left,
                    classes=self._args.classes,
                    hand=None,
                )
            done = session.n_trials("calibration")
            if not is_fitted and done < wanted:
                choices = ("Go on", *(["Fit now"] if done >= self._fewest_trials else []))
                if (
                    self._ask(
                        "The calibration is not complete",
                        [f"{done} of {wanted} trials are recorded."],
                        choices,
                        default=None,
                    )
                    == "Go on"
                ):
                    continue
            if not is_fitted:
                self._fit(session)
            metrics, more = read_metrics(session.fit), "Calibrate more"
            choices = ("Use the hand", more) if metrics["decoded"] else (more, "Use the hand all the same")
            label = "Simulated. " if metrics["simulated"] else ""
            label += "" if metrics["decoded"] else "More trials may settle this. "
            if (
                self._ask(
                    "The verdict",
                    [label + metrics["verdict"], *metrics["verdict_text"][:-2]],
                    choices,
                    default="Use",
                )
                != more
            ):
                return
            wanted = done + self._args.calibration_trials // 2 + 1

    def use(self, session: "Session", start: Path | None) -> None:
        while (left := self._args.trials - session.n_trials("use")) > 0:
            self._tell("Using the hand, with learning", [] if self._args.hand == "none" else [_USE])
            self._run(
                live, session.next_recording("use"), decoder=session.decoder or start, trials=left, learn=True
            )
            if (done := session.n_trials("use")) < self._args.trials:
                self._ask(
                    "The use is not complete",
                    [f"{done} of {self._args.trials} trials are done."],
                    ["Go on"],
                    default=None,
                )

    def report(self, session: "Session") -> None:
        from cortigrasp.runs.session import write_sessions_report

        verdict, _, simulated = write_sessions_report(
            [session.day()], session.folder / "report", overwrite=True
        )
        notes = [
            ("Simulated. " if simulated else "") + verdict.headline,
            f"Report: {session.folder / 'report' / 'report.html'}",
        ]
        self._tell("The session has ended", notes, "done")

    def _fit(self, session: "Session") -> None:
        from cortigrasp.runs.from_python import run

        self._tell(
            "Fitting the decoder", ["This takes up to a minute, in which the participant can rest."], "break"
        )
        settings = {"task.decision": list(calibrate.DECISION), "overwrite": True, "device": "cpu"}
        run("motor_imagery", session.folder, settings, out=session.fit, progress=False)

    def _run(self, command: ModuleType, out: Path, **own: Any) -> None:
        """Run `calibrate` or `live` with the session's options, on its stream and its pages."""
        from cortigrasp.realtime.stream import StreamEnded

        parser = argparse.ArgumentParser()
        command.add_arguments(parser)
        args = vars(parser.parse_args([]))
        args |= {key: value for key, value in vars(self._args).items() if key in args and key not in _OWN}
        if args["seed"] is not None:
            args["seed"] += sum(out.stem.encode())  # so that no two recordings have one order
        try:
            while self._source and len(self._source.pull().stamps) > _FRESH * self._source.description.sfreq:
                pass  # what gathered between two steps
        except StreamEnded:
            print("The stream has ended.")
            raise _Ended(1) from None
        if status := command.main(
            argparse.Namespace(**args | own | {"out": out}), Rig(self._screen, self._source)
        ):
            raise _Ended(status)

    def _tell(self, step: str, notes: Sequence[str] = (), status: str = "wait") -> None:
        print(f"\n{step}.", *notes, sep="\n", flush=True)
        if self._screen:
            self._screen.tell(step, notes, status)

    def _ask(
        self, step: str, notes: Sequence[str], choices: Sequence[str], default: str | None = None
    ) -> str:
        """Return the operator's choice, or with no pages the `default`. Ending the session is always one."""
        self._tell(step, notes)
        answer = self._screen.ask(step, notes, [*choices, "End the session"]) if self._screen else default
        if answer in (None, "End the session"):
            raise _Ended
        return str(answer)
