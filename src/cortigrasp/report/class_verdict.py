"""Whether the class was decoded, in plain words."""

import numpy as np
from scipy.stats import binom

from cortigrasp.evaluation.significance import LEVEL
from cortigrasp.report.page import Table
from cortigrasp.tasks.class_findings import ClassificationDetails
from cortigrasp.tasks.findings import Headline

# What a class can follow: how a sentence names it, and how to record so that it does not.
_CONFOUNDS = {
    "time": (
        "the passing of time",
        "Record the classes in random order. If they were, and the trials have been sorted since, set "
        "task.order=random.",
    ),
    "file": (
        "the file and the time in which they were recorded",
        "Record several classes in each file, in random order. If the trials were recorded so and sorted "
        "into files afterwards, give the original recording.",
    ),
    "session": (
        "the session and the time in which they were recorded",
        "Record several classes in each session.",
    ),
    "subject": ("who was recorded", "Record several classes from each person."),
}
_AS_WELL = 0.05  # of accuracy


def class_headlines(details: ClassificationDetails) -> dict[str, str]:
    cause, _ = _CONFOUNDS[details.folds.design.follows or "time"]
    return {
        "decoded": "The class was decoded above chance and baseline.",
        "not above baseline": "The classifier beats chance but not the baseline.",
        "not tested": "Chance was not tested, so this accuracy may be an accident.",
        "rest only": "Movement was told from rest, but the movements were not told from one another.",
        "confounded": f"These classes cannot be told from {cause}.",
    }


def outcome_in_words(details: ClassificationDetails, score: Headline, saw_rhythms: bool) -> list[str]:
    folds, text = details.folds, [_accuracy_in_words(details), _baselines_in_words(details)]
    cause, remedy = _CONFOUNDS[folds.design.follows or "time"]
    obstacles = {
        "one class": "Naming that class every time would score 100%. Test on trials of two classes or more.",
        "confounded": f"The class follows {cause}. Signals change with that even when they say nothing of "
        f"the class, so no accuracy would be evidence here. {remedy}",
        "too few trials": "So few labels have too few shuffles to reach p < 0.05. Give more trials.",
    }
    if score.obstacle:
        return [*text, obstacles[score.obstacle]]
    if score.outcome == "not tested":
        return text
    measure = "" if folds.measure == "accuracy" else " balanced accuracy"
    text.append(
        f"Shuffled labels reach {score.chance:.0%}{measure} or more one time in twenty (p = {score.p:.2g})."
    )
    if folds.design.follows:
        text.append(f"The class partly follows {cause}, so the shuffles were made to follow it too.")
    if details.movements_alone:
        accuracy, p = details.movements_alone
        text.append(
            f"Without the trials of rest, the movements get {accuracy:.0%} balanced accuracy (p = {p:.2g})."
        )
    text += _parts_in_words(details)
    if score.outcome == "not above chance" and not saw_rhythms:
        text.append(
            "This classifier did not see the mu and beta rhythms, which carry most of what EEG tells of "
            "an imagined or attempted movement. Try study=motor_imagery on the same data."
        )
    return text


def class_summary(details: ClassificationDetails, score: Headline) -> Table:
    final = details.decision.scores
    caption = "One decision for each held-out trial. Chance is the 95th percentile of shuffled labels."
    if details.folds.measure != "accuracy":
        caption += " It and the baseline are in balanced accuracy."
    row = {
        "time (s)": details.decision.time,
        "accuracy": final.accuracy,
        "balanced": final.balanced_accuracy,
        "kappa": final.kappa,
        "AUC": final.auc,
        "chance": score.chance,
        "p": score.p,
        "baseline": details.baseline,
    }
    return Table("scores", caption, {name: [value] for name, value in row.items()})


def _accuracy_in_words(details: ClassificationDetails) -> str:
    decision, folds = details.decision, details.folds
    final = decision.scores
    words = (
        f"{final.accuracy:.0%} of {len(folds.tested)} held-out trials were given the right one of "
        f"{len(folds.classes)} classes (kappa {final.kappa:.2f}), from the {decision.seconds:.2g} s that end "
        f"{decision.time:g} s after the onset."
    )
    if np.ptp(decision.time_folds) or decision.time_folds[0] != decision.time:
        words += " Each fold chose its own time, on its training trials."
    if folds.measure != "accuracy":
        words += f" What is tested is the balanced accuracy, {final.balanced_accuracy:.0%}."
    return words


def _baselines_in_words(details: ClassificationDetails) -> str:
    baselines = details.baselines
    return (
        f"With no brain signal, always naming the most common class gets {baselines.majority:.0%}, and the "
        f"trial's time and file get {baselines.time_and_file:.0%}."
    )


def chance_of_a_part(details: ClassificationDetails) -> float:
    """Return roughly what a classifier of one band or of the eyes gets one time in twenty, for no reason."""
    n_trials, chance = len(details.folds.tested), details.decision.scores.chance
    by_guessing = binom.ppf(1 - LEVEL, n_trials, details.baseline) / n_trials
    return float(max(by_guessing, chance.level_95 if chance else 0))


def _parts_in_words(details: ClassificationDetails) -> list[str]:
    """Tell of slow potentials that do better than the decoder."""
    alone, own = details.evidence.alone, details.decision.scores.accuracy
    least = chance_of_a_part(details) + _AS_WELL  # each part is one more try
    slow = alone.get("bands", {}).get("slow potentials", 0)
    if slow > max(least, own + _AS_WELL):
        return [f"Slow potentials alone get {slow:.0%}. decoder=auto uses them too."]
    return []
