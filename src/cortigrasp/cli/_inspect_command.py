"""The run command that `inspect` suggests."""

import re
import shlex
from typing import Any

from cortigrasp.io import BRAIN_TYPES, Contents, Pick, is_bad, is_join

_BEHAVIOUR = re.compile(
    r"force|grip|(?<![a-z])mov|glove|finger|joint|angle|torque|joystick|cursor|pos(?!t)|veloc|target(?!code)"
    r"|(?<![a-z])[xy]_?(mm|cm)?$",
    re.IGNORECASE,
)


def suggest_command(contents: Contents, summary: dict[str, Any], given: dict[str, Any]) -> str | None:
    """Guess study, inputs and target. What cannot be guessed is in capitals, for the user to fill in."""
    if not contents.streams:
        return None
    main = contents.streams[0]
    varying = [p for p, about in zip(contents.picks(), summary["channels"], strict=True) if about["std"]]
    kinds = [kind for kind in BRAIN_TYPES if any(channel.type == kind for channel in main.channels)]
    target = _likely_target(contents, varying)
    counts = {label: n for label, n in summary["events"].items() if not is_bad(label) and not is_join(label)}
    classes = sorted(label for label, n in (summary["trial_labels"] or counts).items() if n > 4)
    is_raw = (main.sfreq or 100) >= 100
    settings: dict[str, Any] = {"path": str(contents.path)}
    if contents.variables and not main.typed:
        settings["neural"] = main.name
    elif kinds and not main.typed:
        settings["neural"] = kinds[0]
    if target is None and len(classes) > 1 and kinds and is_raw:
        study, settings["labels"] = "grasp_type", classes[:12]
    else:
        by_rate = "ecog_force" if kinds and kinds[0] != "eeg" else "eeg_kinematics"
        study = by_rate if kinds and is_raw else "features"
        if target is not None:
            whole = contents.variables and target.stream is not main
            settings["targets"] = [target.stream.name if whole else target.name]
        else:
            settings["target_path"] = "BEHAVIOUR_FILE"
    if main.sfreq is None:
        settings["sfreq"] = "RATE_IN_HZ"
    words = [f"data.{key}={_for_hydra(value)}" for key, value in (settings | given).items()]
    if main.trials and study in ("eeg_kinematics", "grasp_type"):
        words.append("features.highpass=null")  # on short trials it would remove the slow signal
    return shlex.join(["cortigrasp", "run", f"study={study}", *words])


def _likely_target(contents: Contents, varying: list[Pick]) -> Pick | None:
    main = contents.streams[0]
    others = [pick for pick in varying if pick.channel.type in ("misc", "emg") and not pick.channel.fault]
    if contents.variables and not main.typed:
        others = [p for p in others if p.stream is not main and p.stream.n_samples >= main.n_samples / 100]
    others = [pick for pick in others if not re.search("switch|button|onset", pick.name, re.IGNORECASE)]
    named = [pick for pick in others if _BEHAVIOUR.search(pick.name)]
    named.sort(key=lambda pick: ("force" not in pick.name.lower(), not re.search(r"\.x", pick.name)))
    muscles = [pick for pick in others if pick.channel.type == "emg"]
    # In a plain table the behaviour usually comes last.
    rest = others[::-1] if not main.typed else [pick for pick in others if pick.stream is not main]
    return next(iter(named + muscles + rest), None)


def _for_hydra(value: Any) -> str:
    """Spell a value so that Hydra's grammar gives it back unchanged."""
    if isinstance(value, list):
        return "[" + ",".join(map(_for_hydra, value)) + "]"
    if not isinstance(value, str):
        return f"{value:.10g}"
    is_keyword = value.lower() in ("null", "true", "false", "inf", "nan")
    if re.fullmatch(r"(?:[A-Za-z_/]|\.{1,2}/)[\w./-]*", value, re.ASCII) and not is_keyword:
        return value
    # Backslashes count double before an interpolation, a quote and the end.
    value = re.sub(r"(\\*)\$\{", lambda found: found[1] * 2 + r"\${", value)
    return '"' + re.sub(r'(\\*)("|\Z)', lambda found: found[1] * 2 + (found[2] and r"\""), value) + '"'
