"""The loop's end of the pages. Nothing here waits for a browser, or for the process that serves one."""

import multiprocessing
import queue
import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from cortigrasp.errors import CortigraspError, listing, require, suggest

if TYPE_CHECKING:
    from cortigrasp.realtime.loop import Loop
    from cortigrasp.realtime.screen.presenter import Presenter

ROLES = ("participant", "operator")
WORDING = {
    "wait": "We will begin in a moment",
    "paused": "Paused",
    "break": "Take a short break",
    "done": "Done. Thank you",
    "right": "Well done",
    "wrong": "Not this time",
    "unsure": "No movement",
    "lost": "Waiting for the program",
    "simulated": "Simulated",
    "full_screen": "Full screen",
    "sound_on": "Sound is on",
    "sound_off": "Sound is off",
}
_LONGEST_SILENCE = 1.0  # seconds, after which a page counts as lost
_MOST_WAITING = 64  # messages either way
_START_SECONDS = 60.0


def read_wording(file: Path | None) -> dict[str, Any]:
    """Return the participant's words, with those of a YAML file in their place. `cues` renames classes."""
    try:
        given = yaml.load(file.read_bytes(), yaml.BaseLoader) or {} if file else {}  # every value is text
    except yaml.YAMLError as error:
        raise CortigraspError(f"{file} is no YAML in UTF-8: {' '.join(str(error).split())}") from error
    cues = given.pop("cues", {}) if isinstance(given, dict) else None
    if not (
        isinstance(cues, dict) and all(isinstance(text, str) for text in [*given.values(), *cues.values()])
    ):
        raise CortigraspError(f"{file} must hold lines such as `paused: Pause`, and `cues: {{left: Links}}`.")
    for key in given.keys() - WORDING.keys():
        raise CortigraspError(
            f"{file} has the key {key!r}.{suggest(key, WORDING)} The keys are cues, {listing(WORDING, 20)}."
        )
    given = {key: text for key, text in given.items() if key != "simulated" or text.strip()}  # it must show
    return WORDING | given | {"cues": cues}


class Channel:
    """What the two processes share. A stop is a count in shared memory, which no full queue can lose."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.to_pages: Any = context.Queue(_MOST_WAITING)
        self.from_pages: Any = context.Queue(_MOST_WAITING)
        self.n_stops = context.RawValue("q", 0)
        self.seen_at = context.RawArray("d", len(ROLES))  # when a visible page of each role last answered


class Screen:
    """Starts the server on loopback. `addresses` has each role's, with its key."""

    def __init__(self, wording: Mapping[str, Any]) -> None:
        require("aiohttp", "live", "A screen")
        from cortigrasp.realtime.screen.server import serve

        keys = {role: secrets.token_urlsafe(24) for role in ROLES}
        self._channel, self._n_stops, self._n_questions = Channel(), 0, 0
        self.step, self.notes = "", list[str]()
        context = multiprocessing.get_context("spawn")
        self._process = context.Process(target=serve, args=(self._channel, keys, dict(wording)), daemon=True)
        self._process.start()
        try:
            port = self._channel.from_pages.get(timeout=_START_SECONDS)
        except queue.Empty:
            self.close()
            raise CortigraspError(
                "The pages' server did not start. Leave out --screen to do without."
            ) from None
        self.addresses = {role: f"http://127.0.0.1:{port}/{role}?key={key}" for role, key in keys.items()}

    def show(self, loop: "Loop", verdicts: Sequence[tuple[str, str]], source: Any) -> "Presenter":
        """Put a run on the pages. It waits for the operator's Start."""
        from cortigrasp.realtime.screen.presenter import Presenter

        self.commands()  # what was pressed before belongs to another step
        return Presenter(self, loop, verdicts, source)

    def send(self, **parts: Any) -> None:
        """Replace some parts of what the pages show. If the server is behind, this is dropped."""
        with suppress(queue.Full):
            self._channel.to_pages.put_nowait(parts)

    def is_seen(self, role: str) -> bool:
        """Whether a page of this role is open, visible and answering."""
        return bool(time.monotonic() - self._channel.seen_at[ROLES.index(role)] < _LONGEST_SILENCE)

    def commands(self) -> list[dict[str, Any]]:
        """Return what the pages have asked for. A stop comes last, and voids any start from before it."""
        found: list[dict[str, Any]] = []
        with suppress(queue.Empty):
            while len(found) < _MOST_WAITING:
                found.append(self._channel.from_pages.get_nowait())
        n_stops, before = self._channel.n_stops.value, self._n_stops
        self._n_stops = n_stops
        found = [own for own in found if own["do"] != "start" or own["n_stops"] == n_stops]
        return [*found, {"do": "stop"}] if n_stops != before else found

    def tell(self, step: str, notes: Sequence[str] = (), status: str = "wait", **more: Any) -> None:
        """Show a step between two runs. The participant gets the words of `status`."""
        self.step, self.notes = step, list(notes)
        self.send(operator={"step": step, "notes": self.notes, **more}, participant={"status": status})

    def ask(self, step: str, notes: Sequence[str], choices: Sequence[str]) -> str:
        """Wait until the operator has picked one of the choices."""
        self._n_questions += 1
        while self._process.is_alive():
            self.tell(step, notes, question=self._n_questions, choices=list(choices))
            time.sleep(0.1)
            for own in self.commands():
                if (
                    own["do"] == "answer"
                    and own.get("question") == self._n_questions
                    and own.get("value") in choices
                ):
                    return str(own["value"])
        raise CortigraspError("The pages' server has ended. Give the same command again to go on.")

    def close(self) -> None:
        """Let the pages have what was sent last, and end the server."""
        self.send(is_last=True)
        self._process.join(2.0)
        self._process.kill()
        self._channel.to_pages.cancel_join_thread()
