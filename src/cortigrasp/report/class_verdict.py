"""Whether the class was decoded, in plain words."""

from typing import NamedTuple

from scipy.stats import binom

from cortigrasp.report.page import Conclusion, Table
from cortigrasp.report.scores import LEVEL, too_few
from cortigrasp.tasks.class_evidence import ClassificationDetails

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


class Headline(NamedTuple):
    """The score that the verdict rests on, with the level that chance reaches one time in twenty."""

    accuracy: float
    chance: float | None
    p: float | None
    n_shuffles: int


def headline_of(details: ClassificationDetails) -> Headline:
    course, final = details.course, details.decision.scores
    if details.headline == "peak":
        peak = course.accuracy[course.peak]
        if course.chance:
            return Headline(peak, course.chance.peak_95, course.chance.p, len(course.chance.peaks))
        return Headline(peak, None, None, 0)
    if final.chance:
        return Headline(final.accuracy, final.chance.level_95, final.chance.p, final.chance.n_shuffles)
    return Headline(final.accuracy, None, None, 0)


def class_verdict(details: ClassificationDetails, saw_rhythms: bool) -> Conclusion:
    """Decoded means: the design can answer, chance is beaten, and so are both baselines."""
    folds, baselines, score = details.folds, details.baselines, headline_of(details)
    text = [_accuracy_in_words(details), _baselines_in_words(details), *_groups_in_words(details)]
    if len(set(folds.codes[folds.tested])) < 2:
        text.append("Naming that class every time would score 100%. Test on trials of two classes or more.")
        return Conclusion(
            "The tested trials are all of one class, so chance cannot be tested.", "mixed", text
        )
    if not folds.can_answer and folds.design.follows:
        cause, remedy = _CONFOUNDS[folds.design.follows]
        text.append(
            f"The class follows {cause}. Signals change with that even when they say nothing of the class, "
            f"so no accuracy would be evidence here. {remedy}"
        )
        return Conclusion(f"These classes cannot be told from {cause}.", "none", text)
    if not folds.can_answer:
        text.append("So few labels can be shuffled in too few ways to reach p < 0.05. Give more trials.")
        return Conclusion("There are too few trials to test against chance.", "mixed", text)
    if score.p is None or too_few(score.n_shuffles):
        return Conclusion("Chance was not tested, so this accuracy may be an accident.", "mixed", text)

    verb = "peak at" if details.headline == "peak" else "reach"
    measure = " balanced accuracy" if folds.design.has_runs else ""
    text.append(
        f"Shuffled labels {verb} {score.chance:.0%}{measure} or more one time in twenty (p = {score.p:.2g})."
    )
    if folds.design.follows:
        cause = _CONFOUNDS[folds.design.follows][0]
        text.append(f"The class partly follows {cause}, so the shuffles were made to follow it too.")
    text += _parts_in_words(details)
    if score.p >= LEVEL:
        if not saw_rhythms:
            text.append(
                "This classifier did not see the mu and beta rhythms, which carry most of what EEG tells of "
                "an imagined or attempted movement. Try study=motor_imagery on the same data."
            )
        return Conclusion("Nothing was decoded.", "none", text)
    if score.accuracy <= max(baselines.majority, baselines.time_and_file):
        return Conclusion("The classifier beats chance but not the baseline.", "mixed", text)
    return Conclusion("The class was decoded above chance and baseline.", "good", text)


def class_summary(details: ClassificationDetails) -> Table:
    course, decision, score = details.course, details.decision, headline_of(details)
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
    if decision.frozen:
        row["frozen"] = decision.frozen.accuracy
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
    if decision.frozen:
        words += f" Without adaptation, one decision a trial gets {decision.frozen.accuracy:.0%}."
    return words


def _baselines_in_words(details: ClassificationDetails) -> str:
    baselines = details.baselines
    return (
        f"With no brain signal, always naming the most common class gets {baselines.majority:.0%}, and the "
        f"trial's time and file get {baselines.time_and_file:.0%}."
    )


def _groups_in_words(details: ClassificationDetails) -> list[str]:
    level, scores = details.folds.splitter.holds_out, details.decision.scores.accuracy_folds
    if level is None or len(scores) < 2:
        return []
    return [
        f"The {len(scores)} held-out {level}s score from {scores.min():.0%} to {scores.max():.0%}. The p "
        f"below is over their trials: for what to expect of a new {level}, look at this spread."
    ]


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
