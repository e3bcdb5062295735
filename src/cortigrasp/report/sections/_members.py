"""The members of a blend: their scores, their weights, and the gain over the papers' decoder."""

from collections.abc import Mapping
from typing import Any

from cortigrasp.report._page import Section, Table
from cortigrasp.report.sections._scores import LEVEL, Scores

_MOST_IN_WORDS = 3


def members_sections(scores: Scores) -> list[Section]:
    """Return one section where the decoder is a blend, else none."""
    if not all("members" in entry for entry in scores.values()):
        return []
    gains = {name: entry["gain"] for name, entry in scores.items() if entry["gain"]}
    text = [
        "Each member is scored alone on the blend's test folds. The weights are those of the saved decoder, "
        "and were chosen on held-out parts of its training data. The member cascade is the papers' Wiener "
        "cascade."
    ]
    tables = [_members_table(scores)]
    if gains:
        text += _gains_in_words(gains)
        tables.append(_gains_table(gains))
    return [Section("The blend and its members", text, tables=tables)]


def _members_table(scores: Scores) -> Table:
    rows = []
    for target, entry in scores.items():
        rows.append((target, "the blend", 1.0, entry["r"], entry["fvaf"]))
        for member, own in entry["members"].items():
            rows.append((target, member, entry["weights"][member], own["r"], own["fvaf"]))
    columns = dict(zip(("target", "member", "weight", "r", "FVAF"), zip(*rows, strict=True), strict=True))
    return Table("members", "Each member's weight and held-out scores", columns)


def _gains_table(gains: Mapping[str, Any]) -> Table:
    keys = {"gain in FVAF": "fvaf", "95% from": "low", "95% to": "high", "p, corrected": "p_corrected"}
    columns: dict[str, Any] = {"target": list(gains)}
    for heading, key in keys.items():
        columns[heading] = [gain[key] for gain in gains.values()]
    return Table("gain", "The blend's gain over the cascade", columns)


def _gains_in_words(gains: Mapping[str, Any]) -> list[str]:
    first = next(iter(gains.values()))
    pairs = f"{first['pairs']} {first['paired_by']}"
    method = f"The gain is the mean over {pairs} of the test data, in a paired t test."
    if len(gains) > _MOST_IN_WORDS:
        clear = [gain["fvaf"] for gain in gains.values() if gain["p_corrected"] < LEVEL]
        n_better = sum(value > 0 for value in clear)
        counts = f"better than the cascade for {n_better} of {len(gains)} targets"
        return [f"At p < {LEVEL} the blend is {counts}, and worse for {len(clear) - n_better}.", method]
    sentences = [
        f"{name}: the blend's FVAF differs from the cascade's by {gain['fvaf']:+.3f} "
        f"(p = {gain['p_corrected']:.2g})."
        for name, gain in gains.items()
    ]
    return [*sentences, method]
