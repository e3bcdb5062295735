"""What was done to the data, in words."""

from collections import Counter

import numpy as np

from cortigrasp.errors import listing
from cortigrasp.settings.groups import TargetSettings
from cortigrasp.tasks.findings import Findings
from cortigrasp.tasks.targets import TargetTreatment

_LEAKS = {
    "scaling": "scaling the features",
    "synergies": "fitting the synergies",
    "ranking": "ranking the channels",
    "curve_peak": "choosing the channel curve's peak",
    "fold_edges": "the lags and windows at fold edges, which have no gap",
}


def inputs_in_words(result: Findings) -> str:
    inputs, channels = result.inputs, result.chain.channel_names
    role = (
        " of training data"
        if result.has_test_set and result.metrics.get("start", {}).get("updated", True)
        else ""
    )
    return (
        f"{inputs.seconds:.0f} s{role} at {inputs.sfreq:g} Hz. {len(channels)} inputs: {listing(channels)}."
    )


def fitted_on(result: Findings) -> str:
    """Return the words that follow "The saved decoder"."""
    if "start" not in result.metrics:
        return "is fitted on all training data"
    return (
        "is the start, updated on all training data" if result.metrics["start"]["updated"] else "is the start"
    )


def trials_in_words(result: Findings) -> str:
    counts = sorted(Counter(filter(None, result.labels)).items())
    by_class = f" ({listing((f'{label}: {count}' for label, count in counts), 40)})" if counts else ""
    n_dropped = sum(result.metrics.get("trials_dropped", {}).values())
    return f"{len(result.labels)} trials were used{by_class}, and {n_dropped} dropped."


def targets_in_words(settings: TargetSettings, treatment: TargetTreatment) -> list[str]:
    steps = []
    if treatment.muscles:
        muscles = listing(treatment.muscles)
        steps.append(f"{muscles}: EMG envelope (50 Hz high-pass, rectifier, 5 Hz low-pass; zero-phase).")
    if treatment.signal_to_error:
        steps.append(
            f"Targets low-passed at {settings.lowpass:g} Hz, zero-phase; signal-to-error ratio "
            f"{np.mean(list(treatment.signal_to_error.values())):.1f} dB on average."
        )
    if settings.velocity and treatment.others:
        steps.append("Targets differentiated to velocity.")
    if settings.synergies == "hand":
        steps.append("The five motors were mapped to the two fixed synergies.")
    return steps


def leaks_in_words(result: Findings) -> list[str]:
    """Name the steps that saw test data."""
    return [_LEAKS[key] for key in result.leaks]
