"""Whether the class was decoded, in plain words."""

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
_EYES = {"frontal_only": "The frontal row alone gets", "eog_only": "The eye channels alone get"}
_AS_WELL = 0.05  # of accuracy


def class_headlines(details: ClassificationDetails) -> dict[str, str]:
    cause, _ = _CONFOUNDS[details.folds.design.follows or "time"]
    return {
        "decoded": "The class was decoded above chance and baseline.",
        "not above baseline": "The classifier beats chance but not the baseline.",
        "not tested": "Chance was not tested, so this accuracy may be an accident.",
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
    verb = "peak at" if details.headline == "peak" else "reach"
    measure = " balanced accuracy" if folds.design.has_runs else ""
    text.append(
        f"Shuffled labels {verb} {score.chance:.0%}{measure} or more one time in twenty (p = {score.p:.2g})."
    )
    if folds.design.follows:
        text.append(f"The class partly follows {cause}, so the shuffles were made to follow it too.")
    text += _parts_in_words(details)
    if score.outcome == "not above chance" and not saw_rhythms:
        text.append(
            "This classifier did not see the mu and beta rhythms, which carry most of what EEG tells of "
            "an imagined or attempted movement. Try study=motor_imagery on the same data."
        )
    return text


def class_summary(details: ClassificationDetails, score: Headline) -> Table:
    course, decision = details.course, details.decision
    final = decision.scores
    if details.headline == "peak":
        caption = (
            "At the most accurate time. Chance is the 95th percentile of the shuffles' own peaks. Final is "
            "the accuracy at a time that each fold chose on its training trials."
        )
        row = {
            "peak (s)": details.times[course.peak],
            "accuracy": course.accuracy[course.peak],
            "balanced": course.balanced_accuracy[course.peak],
            "bits": course.bits[course.peak],
        }
    else:
        caption = "One decision for each held-out trial. Chance is the 95th percentile of shuffled labels."
        row = {
            "time (s)": decision.time,
            "accuracy": final.accuracy,
            "balanced": final.balanced_accuracy,
            "kappa": final.kappa,
            "AUC": final.auc,
        }
    row |= {"chance": score.chance, "p": score.p, "baseline": details.baseline}
    if details.headline == "peak":
        row["final"] = final.accuracy
    return Table("scores", caption, {name: [value] for name, value in row.items()})


def _accuracy_in_words(details: ClassificationDetails) -> str:
    course, decision, n_classes = details.course, details.decision, len(details.folds.classes)
    final = decision.scores
    if details.headline == "peak":
        words = (
            f"Held-out accuracy over {n_classes} classes peaks at {course.accuracy[course.peak]:.0%} "
            f"({course.bits[course.peak]:.2f} bits), {details.times[course.peak]:g} s from the onset. The "
            f"peak is the best of {len(details.times)} times, so expect less on new trials: at a time chosen "
            f"on training trials alone it is {final.accuracy:.0%}."
        )
    else:
        words = (
            f"{final.accuracy:.0%} of {len(details.folds.tested)} held-out trials were given the right one "
            f"of {n_classes} classes (kappa {final.kappa:.2f}), from the {decision.seconds:.2g} s that end "
            f"{decision.time:g} s after the onset."
        )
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
    """Tell of eyes that do as well as the decoder, and of slow potentials that do better."""
    alone, own = details.evidence.alone, details.decision.scores.accuracy
    # Each part is one more try, so it must clear chance with room to spare.
    least = chance_of_a_part(details) + _AS_WELL
    words = []
    for name, accuracy in alone.get("eyes", {}).items():
        if accuracy >= max(least, own - _AS_WELL):
            words.append(
                f"{_EYES[name]} {accuracy:.0%}, so the eyes may carry the class, and not the motor cortex."
            )
    if words:
        return [*words, "channels=sensorimotor shows what is left over the motor cortex."]
    slow = alone.get("bands", {}).get("slow potentials", 0)
    if slow > max(least, own + _AS_WELL):
        return [f"Slow potentials alone get {slow:.0%}. decoder=auto uses them too."]
    return []
