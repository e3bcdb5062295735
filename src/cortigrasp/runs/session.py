"""The folder of one person's day: what has been done in it so far, and its report."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cortigrasp.chain.streaming import load_chain
from cortigrasp.errors import CortigraspError, collecting_notices, listing, notice
from cortigrasp.io.readers import SESSION_FILE, is_session, session_recordings
from cortigrasp.realtime.learning import scored_trials
from cortigrasp.realtime.stream import is_marker
from cortigrasp.realtime.success import LiveLog, read_log
from cortigrasp.report.page import Conclusion, Table, write_report
from cortigrasp.report.sessions import SessionDay, sessions_report
from cortigrasp.runs.folder import METRICS, RUN_FOLDER, headline_scores, read_metrics, write_metrics
from cortigrasp.runs.from_python import run
from cortigrasp.runs.outputs import drafting
from cortigrasp.storage import FILE_NAME

FORMAT = 1


@dataclass(frozen=True)
class Session:
    """All but the `plan` is read from the recordings and logs, so that a killed session loses nothing."""

    folder: Path

    @property
    def plan(self) -> dict[str, Any]:
        """What was fixed when the session began."""
        file = self.folder / SESSION_FILE
        try:
            plan = dict(json.loads(file.read_bytes()))
            is_newer = plan["format"] > FORMAT
        except (ValueError, TypeError, KeyError) as error:
            raise CortigraspError(
                f"{file} is damaged ({error}). Restore it, or use another folder."
            ) from error
        if is_newer:
            raise CortigraspError(f"{self.folder} was written by a newer cortigrasp. Upgrade it.")
        return plan

    def begin(self, **plan: Any) -> None:
        """Record the plan, or check it against that of the session that is taken up again."""
        if not is_session(self.folder):
            text = json.dumps({"format": FORMAT, **plan}, indent=2, ensure_ascii=False)
            (self.folder / SESSION_FILE).write_text(text + "\n", encoding="utf-8")
        elif changed := [
            f"{key}={json.dumps(self.plan.get(key))}" for key in plan if self.plan.get(key) != plan[key]
        ]:
            raise CortigraspError(
                f"The session in {self.folder} began with {listing(changed)}. Give the same, or another "
                "--out."
            )

    @property
    def fit(self) -> Path:
        """The run folder of the day's own calibration."""
        return self.folder / "fit"

    def logs(self, kind: str) -> list[LiveLog]:
        with collecting_notices(pass_on=False):  # of a log that an interruption cut short
            return [read_log(file) for file in session_recordings(self.folder, kind)]

    def n_trials(self, kind: str) -> int:
        """Count the cues of "calibration" or "use" that were complete, and were not rejected."""
        return _n_trials([entry for log in self.logs(kind) for entry in log])

    def next_recording(self, kind: str) -> Path:
        numbers = [
            int(own)
            for file in self.folder.glob(f"{kind}-*.vhdr")
            if (own := file.stem.rpartition("-")[2]).isdecimal()
        ]
        return self.folder / f"{kind}-{max(numbers, default=0) + 1}.vhdr"

    @property
    def decoder(self) -> Path | None:
        """The one that has learnt most, or else the calibration's."""
        learnt = [
            file.with_name(f"{file.stem}-classifier.safetensors")
            for file in session_recordings(self.folder, "use")
        ]
        return next((file for file in (*reversed(learnt), self.fit / FILE_NAME) if file.exists()), None)

    def day(self) -> SessionDay:
        plan, use_logs = self.plan, self.logs("use")
        use = [entry for log in use_logs for entry in log]
        fit = read_metrics(self.fit) if (self.fit / METRICS).exists() else None
        starts = [entry for entry in use if entry["type"] == "start"]
        actions = [entry["outcome"] for entry in use if entry["type"] == "decision"]
        calibration = [entry for log in self.logs("calibration") for entry in log]
        return SessionDay(
            name=f"{plan['person']}, {self.folder.resolve().name.removeprefix('ses-')}",
            simulated=plan["simulated"],
            n_calibration=_n_trials(calibration),
            verdict=fit["verdict"] if fit else None,
            accuracy=headline_scores(fit)["accuracy"] if fit else None,
            trials=[
                own for log in use_logs for own in scored_trials([e for e in log if e["type"] == "learn"])
            ],
            n_classes=len(starts[0]["decoders"]["classifier"]) if starts else 0,
            n_moved=actions.count("acted"),
            n_unsure=actions.count("unsure"),
            faults=[entry["message"] for entry in calibration + use if entry["type"] == "fault"],
        )


def _n_trials(entries: LiveLog) -> int:
    n_complete = sum(entry["type"] == "cue" and entry["complete"] for entry in entries)
    return n_complete - sum(entry["type"] == "reject" for entry in entries)


def other_sessions(folder: Path, usual: Path, person: str) -> list[Session]:
    """Return a person's sessions beside this folder and in their `usual` one, the latest first."""
    found = {
        own.resolve(): own for parent in (folder.parent, usual) for own in parent.glob("*") if is_session(own)
    }
    days = [Session(own) for place, own in found.items() if place != folder.resolve()]
    own_days = [day for day in days if day.plan["person"] == person]
    return sorted(own_days, key=lambda day: (day.plan["date"], day.folder.name), reverse=True)


def write_sessions_report(
    days: Sequence[SessionDay], out: Path, overwrite: bool
) -> tuple[Conclusion, Table, bool]:
    """Report one session or several. Return the verdict, the summary, and whether any is simulated."""
    verdict, summary, sections = sessions_report(days)
    simulated = any(day.simulated for day in days)
    with drafting(out, overwrite, RUN_FOLDER) as folder:
        write_report(
            folder,
            f"cortigrasp · {listing((day.name for day in days), 1)}",
            verdict,
            summary,
            sections,
            simulated,
        )
        write_metrics(folder, {"simulated": simulated, "days": {day.name: day.scores for day in days}})
    return verdict, summary, simulated


def compare_sessions(
    folders: Sequence[Path], decoders: Sequence[Path], out: Path, overwrite: bool
) -> tuple[Conclusion, Table, bool]:
    """Report sessions side by side. Each of the `decoders` is also scored on them, as it is."""
    days: list[SessionDay] = []
    for session in map(Session, folders):
        others = {f"decoder {number}": _accuracy(own, session) for number, own in enumerate(decoders, 1)}
        day = session.day()
        is_taken = day.name in (own.name for own in days)
        days.append(
            replace(day, name=f"{day.name} ({len(days) + 1})" if is_taken else day.name, others=others)
        )
    if len({day.simulated for day in days}) > 1:
        raise CortigraspError(
            "Some of these sessions are simulated and some are not. Give sessions of one kind."
        )
    return write_sessions_report(days, out, overwrite)


def _accuracy(decoder: Path, session: Session) -> float:
    folder, known = session.folder, getattr(load_chain(decoder).decoder, "classes_", [])
    files = session_recordings(folder, "use") or folder
    if lacking := [
        name for name in session.plan["classes"] if not any(is_marker(own, name) for own in known)
    ]:
        notice(f"{decoder} was not scored on {folder}, since it does not know {listing(lacking)}.")
        return math.nan
    try:
        with collecting_notices(pass_on=False):
            found = run(
                "motor_imagery", None, {"start": decoder, "chance.surrogates": 0}, test=files, progress=False
            )
    except CortigraspError as error:
        notice(f"{decoder} was not scored on {folder}: {error}")
        return math.nan
    return headline_scores(found.metrics)["accuracy"]
