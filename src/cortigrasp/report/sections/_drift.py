"""What changed between recordings, and what a score over pooled recordings can show."""

from cortigrasp.errors import listing
from cortigrasp.report._page import Section, Table
from cortigrasp.study._result import StudyResult


def pooling_caution(result: StudyResult) -> list[str]:
    """Warn where the folds mix sessions or subjects, and the score is therefore not that of a new one."""
    counts = result.metrics["recordings"]
    held_out = result.settings.cv.by
    if result.metrics["tested_on"] == "test set" or held_out == "subject":
        return []
    if counts["subjects"] > 1:
        level = "subject"
    elif counts["sessions"] > 1 and held_out != "session":
        level = "session"
    elif counts["files"] > 1 and held_out == "block" and not counts["sessions"]:
        level = "file"
    else:
        return []
    return [
        f"{counts[f'{level}s']} {level}s were pooled, and the folds did not hold them out whole. The scores "
        f"show how well the decoder does on more data of the {level}s that it was fitted on. They do not "
        f"show how it would do on a new {level}, which is usually worse: cv.by={level} measures that."
    ]


def drift_sections(result: StudyResult) -> list[Section]:
    """Show the channels that moved most, and those that were lost, where a run looked at either."""
    moved = result.metrics.get("moved_channels")
    if not moved:
        return []
    if result.metrics["tested_on"] == "test set":
        compared = "Each test file is compared with the training data."
    elif result.metrics["recordings"]["files"] > 1:
        compared = "Each later file is compared with the first."
    else:
        compared = "The last third of the recording is compared with the first third."
    text = [compared]
    for file, channels in result.metrics.get("absent_channels", {}).items():
        text.append(f"Dead or missing in {file}, and gone without: {listing(channels)}.")
    columns = {
        "channel": [drift["channel"] for drift in moved],
        "file": [drift["file"] for drift in moved],
        "shift (SDs)": [drift["shift"] for drift in moved],
        "gain": [drift["gain"] for drift in moved],
    }
    caption = "Each channel's most changed feature, before any adaptation. Gain is the ratio of the SDs."
    return [Section("Channels that moved most", text, tables=[Table("moved_channels", caption, columns)])]
