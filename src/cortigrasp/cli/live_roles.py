"""What each decoder of a live run does to the hand, given the options."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from cortigrasp.chain.streaming import open_decoder
from cortigrasp.data.grasps import POSTURES, is_rest
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.realtime.control import ControlSettings, MotorMap, explicit_map, synergy_map
from cortigrasp.realtime.decoding import StreamDecoder
from cortigrasp.realtime.intent import (
    DEFAULT_SWITCH,
    ChoiceSettings,
    class_actions,
    class_names,
    detector_file,
)
from cortigrasp.realtime.stream import is_marker, last_part

if TYPE_CHECKING:
    from cortigrasp.realtime.learning import LearningDecoder

_KIND_IN_WORDS = {"continuous": "continuous decoder", "classifier": "classifier", "detector": "detector"}
_SECONDS_AFTER_WINDOW = 2.0
_STUDY_OF_KIND = {"classifier": "motor_imagery", "detector": "onset"}
_OPTIONS_OF_KIND = {
    "continuous": ("gain", "map", "brownian"),
    "classifier": ("action", "evidence", "evidence_seconds", "decide_within"),
}


def open_decoders(args: argparse.Namespace) -> tuple[dict[str, StreamDecoder], list["LearningDecoder"]]:
    """Return the run's decoders by kind, and their learners. A detector as DECODER becomes the switch."""
    files = [(args.decoder, None), (args.classifier, "classifier"), (detector_file(args.switch), "detector")]
    decoders: dict[str, StreamDecoder] = {}
    learners: dict[str, LearningDecoder] = {}
    opened: set[Path] = set()
    for file, expected in files:
        if file is None:
            continue
        learner = _learner(file) if args.learn else None
        decoder = learner.step if learner else open_decoder(file)
        learners |= {decoder.kind: learner} if learner else {}
        _check_kind(file, decoder.kind, expected)
        if decoder.kind in decoders and file.resolve() not in opened:
            raise CortigraspError(f"{args.decoder} and {file} are both {decoder.kind}s. Give one.")
        decoders[decoder.kind] = decoder
        opened.add(file.resolve())
    if not decoders:
        raise CortigraspError("Give a DECODER, --classifier FILE or --switch decoder:FILE.")
    if "detector" in decoders and args.switch == DEFAULT_SWITCH:
        args.switch = f"decoder:{args.decoder}"
    for kind, options in _OPTIONS_OF_KIND.items():
        given = [f"--{option.replace('_', '-')}" for option in options if getattr(args, option)]
        if given and kind not in decoders:
            raise CortigraspError(
                f"{given[0]} needs a {_KIND_IN_WORDS[kind]}, and this run has none. Leave it out, or give "
                "one."
            )
    if args.learn:
        _prepare_cues(args, decoders)
    return decoders, list(learners.values())


def _learner(file: Path) -> "LearningDecoder":
    from cortigrasp.realtime.learning import LearningDecoder
    from cortigrasp.runs.start import open_start

    return LearningDecoder(open_start(str(file)))


def _prepare_cues(args: argparse.Namespace, decoders: dict[str, StreamDecoder]) -> None:
    """Make sure that something will say what the participant was to do."""
    if "continuous" in decoders and (args.continuous or args.brownian or args.hand == "none"):
        raise CortigraspError(
            "A continuous decoder learns from the trials in which it steers a hand. With --learn, leave out "
            "--continuous, --brownian and --hand none."
        )
    if "classifier" in decoders:
        classes = class_names(decoders["classifier"].target_names)
        short = [last_part(name) for name in classes]
        args.classes = args.classes or (short if len(set(short)) == len(short) else classes)
        if unknown := [cue for cue in args.classes if not any(is_marker(name, cue) for name in classes)]:
            notice(
                f"The classifier learns nothing from {listing(unknown)}. Its classes are {listing(classes)}."
            )
    if "detector" in decoders and not args.classes:
        raise CortigraspError("A detector learns from cues. Name them, as in --classes cylindrical,lateral.")


def _check_kind(file: Path, kind: str, expected: str | None) -> None:
    if expected not in (None, kind):
        flag = "--classifier" if expected == "classifier" else "--switch decoder:"
        raise CortigraspError(
            f"{file} is a {_KIND_IN_WORDS.get(kind, kind)}, and {flag} takes a {expected}. "
            f"Fit one with `cortigrasp run study={_STUDY_OF_KIND[str(expected)]}`."
        )


def checked_verdicts(args: argparse.Namespace, decoders: dict[str, StreamDecoder]) -> list[tuple[str, str]]:
    """Show each decoder's verdict, and keep those that were not shown to read a brain from a real hand."""
    verdicts = []
    for kind, decoder in decoders.items():
        outcome = getattr(decoder, "outcome", "unknown")  # exports of earlier releases have none
        words = outcome if outcome == "decoded" else f"not shown to decode ({outcome})"
        words += ", on simulated data" if decoder.simulated else ""
        print(f"Verdict of the {_KIND_IN_WORDS[kind]}: {words}.")
        if words != "decoded" and (args.hand or "").startswith("azzurra") and not args.unproven:
            raise CortigraspError(
                f"A real hand does not follow this {_KIND_IN_WORDS[kind]}, whose verdict is: {words}. Fit "
                "one that decodes this person's own recording, or add --unproven."
            )
        verdicts.append((kind, words))
    return verdicts


def control_settings(args: argparse.Namespace, decoders: dict[str, StreamDecoder]) -> ControlSettings:
    """Return the settings, and set `args.hand` to "none" where nothing could drive a hand."""
    motor_map = _motor_map(args, decoders["continuous"]) if "continuous" in decoders else None
    choice = (
        _choice(args, decoders["classifier"], "detector" in decoders) if "classifier" in decoders else None
    )
    if motor_map is not None and choice is not None and set(choice.actions.values()) & set(POSTURES):
        raise CortigraspError(
            "The continuous decoder steers the fingers, so the classifier cannot open or close them. "
            "Give its classes grasps, as in --action CLASS:lateral, or run it alone."
        )
    if args.continuous and "detector" in decoders and choice is None and args.hand != "none":
        raise CortigraspError("A detector starts trials, and --continuous has none. Leave out --continuous.")
    if args.trials and not args.classes and (args.continuous or args.hand == "none"):
        raise CortigraspError("There are no trials with --continuous or with no hand. Leave out --trials.")
    # A classifier that is always on, with nothing to steer, still starts each movement from rest.
    is_continuous = args.continuous and (motor_map is not None or choice is None)
    return ControlSettings(
        "continuous" if is_continuous else "testing",
        motor_map,
        args.gain,
        args.brownian,
        args.trials,
        args.seed,
        args.contact_current,
        args.max_speed,
        choice,
    )


def _do_without_hand(args: argparse.Namespace, is_wanted: bool, cause: str, remedy: str) -> None:
    if args.hand == "none":
        return
    if args.hand or is_wanted:
        raise CortigraspError(f"{cause}. {remedy}")
    notice(f"{cause}, so they are published and recorded, and no hand moves. {remedy}")
    args.hand = "none"


def _motor_map(args: argparse.Namespace, decoder: StreamDecoder) -> MotorMap | None:
    names = list(decoder.target_names)
    motor_map = explicit_map(args.map, names) if args.map else synergy_map(names, decoder.output_scale)
    if motor_map is None:
        cause = f"The decoder's outputs ({listing(names)}) are not the hand's synergies"
        remedy = f"Say which motors follow which, as in --map {names[0]}:thumb+index:0:1."
        _do_without_hand(args, bool(args.gain or args.brownian), cause, remedy)
    if args.gain and len(args.gain) not in (1, len(names)):
        raise CortigraspError(
            f"--gain has {len(args.gain)} values. Give one, or one each for {listing(names)}."
        )
    if motor_map is not None and not args.map:
        suggested = ",".join(f"{gain:.2f}" for gain in motor_map.suggested_gain)
        print(f"Calibration suggests --gain {suggested}{'' if args.gain else ', which is used'}.")
    return motor_map


def _choice(args: argparse.Namespace, classifier: StreamDecoder, has_detector: bool) -> ChoiceSettings | None:
    classes = class_names(classifier.target_names)
    actions = class_actions(args.action or (), classes)
    if not actions:
        cause = f"The classifier's classes ({listing(classes)}) are not the hand's actions"
        remedy = (
            f"Say what each does, as in --action {last_part(classes[0])}:open "
            f"--action {last_part(classes[-1])}:close."
        )
        _do_without_hand(args, False, cause, remedy)
        return None
    print(f"Actions: {listing(f'{action} for {name}' for name, action in actions.items())}.")
    always_on = args.continuous and not has_detector
    knows_rest = any(is_rest(name) and name not in actions for name in classes)
    if always_on and not knows_rest and args.hand != "none":
        raise CortigraspError(
            f"None of the classifier's classes ({listing(classes)}) is rest, so it would move the hand at "
            "rest too. Fit it with a class named rest, or add a detector with --switch decoder:FILE."
        )
    window = classifier.clock[0] / classifier.sfreq  # the first output comes with the first whole window
    patience = args.decide_within or max(ChoiceSettings.patience, round(window + _SECONDS_AFTER_WINDOW, 1))
    given = {"threshold": args.evidence, "memory": args.evidence_seconds, "patience": patience}
    options = {name: value for name, value in given.items() if value is not None}
    return ChoiceSettings(classes, actions, classifier.output_sfreq, always_on=always_on, **options)
