"""The run commands that `inspect` suggests: a study for each reading of a file."""

import re
import shlex
from typing import Any, NamedTuple

from cortigrasp.io.inspection._proposals import Proposal

_MOST_COMMANDS = 3
_FOLDS = {"motor_imagery": 5, "grasp_type": 8, "eeg_kinematics": 8, "ecog_force": 11, "features": 11}
# What a fold of a continuous recording needs for its lags, its gap, and enough samples to score.
_SECONDS_A_FOLD, _ROWS_A_FOLD = 4.0, 40
_CLASSIFYING = {
    "motor_imagery": "by the mu and beta rhythms, as for imagined or attempted movements",
    "grasp_type": "by the slow potentials, as for executed grasps",
}
_REGRESSING = {
    "eeg": ("eeg_kinematics", "raw EEG"),
    "ecog": ("ecog_force", "raw ECoG"),
    "features": ("features", "ready-made features or spike counts"),
}
# eeg_kinematics differentiates its targets, which suits only positions and angles.
_EEG_TARGETS = {"force": "force", "velocity": "position", "emg": "emg"}


class Suggestion(NamedTuple):
    command: str
    why: str


def suggest_commands(proposals: list[Proposal]) -> list[Suggestion]:
    """Return the likeliest command, and then those for the other plausible readings."""
    by_proposal = [_classifying(one) if one.classes else _regressing(one) for one in proposals]
    firsts = [suggestions[0] for suggestions in by_proposal]
    second = by_proposal[0][1:2] if by_proposal else []
    # Labelled trials always lead to both ways of classifying them. Otherwise another task matters more.
    if proposals and proposals[0].classes:
        return (firsts[:1] + second + firsts[1:])[:_MOST_COMMANDS]
    return (firsts[:2] + second + firsts[2:])[:_MOST_COMMANDS]


def _classifying(proposal: Proposal) -> list[Suggestion]:
    if len(proposal.classes) == 1:
        words = ["features=as_given"] if proposal.signals[0] == "features" else []
        return [Suggestion(_command("onset", proposal, words), f"Detects the times of {proposal.why}.")]
    if proposal.signals[0] == "features":
        words = ["features=as_given", *_folds("grasp_type", min(proposal.classes.values()) - 2)]
        return [Suggestion(_command("grasp_type", proposal, words), f"Tells apart {proposal.why}.")]
    studies = list(_CLASSIFYING)
    if not proposal.suggests_imagery:
        studies.reverse()
    suggestions: list[Suggestion] = []
    for study in studies:
        # A trial at either end of the recording may be dropped.
        words = _folds(study, min(proposal.classes.values()) - 2)
        if proposal.n_cuts and study == "grasp_type":
            words.append("features.highpass=null")
        what = "the same classes" if suggestions else proposal.why
        why = f"Tells apart {what}, {_CLASSIFYING[study]}."
        suggestions.append(Suggestion(_command(study, proposal, words), why))
    return suggestions


def _regressing(proposal: Proposal) -> list[Suggestion]:
    suggestions: list[Suggestion] = []
    for signal in proposal.signals:
        study, inputs = _REGRESSING[signal]
        words = []
        if signal == "eeg":
            words += _eeg_settings(proposal)
        elif signal == "ecog" and proposal.behaviour == "emg":
            words.append("targets=emg")
        words += _folds(study, _most_folds(proposal, study))
        words.append("decoder=auto")
        if suggestions:
            why = f"Does the same if the inputs are {inputs}; the file does not say."
        else:
            why = f"Decodes from {inputs}, with {proposal.why}."
        suggestions.append(Suggestion(_command(study, proposal, words), why))
    return suggestions


def _eeg_settings(proposal: Proposal) -> list[str]:
    words = []
    if proposal.behaviour in _EEG_TARGETS:
        words.append(f"targets={_EEG_TARGETS[proposal.behaviour]}")
    if proposal.n_cuts:
        words.append("features.highpass=null")  # on short trials it would remove the slow signal
    elif 0 < proposal.n_spans < 3 * _FOLDS["eeg_kinematics"]:
        words.append("trials=none")  # too few to fill the folds
    return words


def _most_folds(proposal: Proposal, study: str) -> int:
    if proposal.n_cuts:
        return proposal.n_cuts // 2
    if study == "features":
        return proposal.n_samples // _ROWS_A_FOLD
    usual_rate = 1000 if study == "ecog_force" else 250
    return int(proposal.n_samples / (proposal.sfreq or usual_rate) / _SECONDS_A_FOLD)


def _folds(study: str, most: int) -> list[str]:
    return [f"cv.folds={max(most, 3)}"] if most < _FOLDS[study] else []


def _command(study: str, proposal: Proposal, others: list[str]) -> str:
    words = [f"data.{key}={_for_hydra(value)}" for key, value in proposal.settings.items()]
    return shlex.join(["cortigrasp", "run", f"study={study}", *words, *others])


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
