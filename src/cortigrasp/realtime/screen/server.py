"""The process that serves the two pages. However a browser behaves, it can hold up only this one."""

import asyncio
import hmac
import json
import multiprocessing
import queue
import secrets
import signal
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from aiohttp import WSMsgType, web

from cortigrasp.realtime.screen.link import ROLES, Channel
from cortigrasp.realtime.screen.scope import Scope

_BEAT_SECONDS = 0.1
_MOST_PAGES = 8  # of each role
_MOST_MESSAGES, _MOST_BYTES = 300, 2048  # from one page in a second, and in one message
_LONGEST_DRAWING = 0.2  # seconds that a page may say have passed since it drew a cue
_COMMANDS = ("start", "pause", "end", "gain", "reject", "without", "switch", "unplug", "answer")
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


@dataclass(eq=False)
class Page:
    """An open page. It gets the next frame only when it has answered the last, so nothing piles up for it."""

    role: str
    socket: web.WebSocketResponse
    is_behind: bool = True
    is_answering: bool = False
    seen_at: float = 0.0
    n_traced: int = 0
    setup: Any = None


class Server:
    def __init__(self, channel: Channel, keys: dict[str, str], wording: dict[str, Any], port: int) -> None:
        self._channel, self._keys, self._wording = channel, keys, wording
        self._hosts = {f"127.0.0.1:{port}", f"localhost:{port}"}
        self._pages: set[Page] = set()
        self._shown: dict[str, Any] = {"participant": {"status": "wait"}, "operator": {"step": "Starting"}}
        self._scope: Scope | None = None

    async def handle(self, request: web.Request) -> web.StreamResponse:
        """Every request needs our own Host and Origin, and the key of the page that it names."""
        role, host = request.path.removeprefix("/"), request.headers.get("Host", "")
        key = request.query.get("key", "").encode(errors="replace")
        is_ours = host in self._hosts and request.headers.get("Origin", f"http://{host}") == f"http://{host}"
        if not (is_ours and role in ROLES and hmac.compare_digest(key, self._keys[role].encode())):
            raise web.HTTPForbidden(text="Use the whole address that cortigrasp has printed.")
        socket = web.WebSocketResponse(max_msg_size=_MOST_BYTES, compress=False, timeout=0.2)
        if not socket.can_prepare(request):
            return _page(role, host)
        if sum(page.role == role for page in self._pages) >= _MOST_PAGES:
            raise web.HTTPTooManyRequests
        await socket.prepare(request)
        page = Page(role, socket)
        self._pages.add(page)
        try:
            await self._listen(page)
        finally:
            self._pages.discard(page)
            self._note_presence(role)
        return socket

    async def relay(self) -> None:
        """Pass on what the loop sends, and beat when it sends nothing, until its process ends."""
        parent = multiprocessing.parent_process()
        while parent is None or parent.is_alive():
            parts: dict[str, Any] = {}
            with suppress(queue.Empty):
                parts = await asyncio.to_thread(self._channel.to_pages.get, timeout=_BEAT_SECONDS)
            if "setup" in parts:
                self._scope = Scope(parts["setup"]["sfreq"], len(parts["setup"]["channels"]))
            if self._scope and "samples" in parts:
                self._scope.add(parts.pop("samples"))
            self._shown |= parts
            for page in list(self._pages):
                page.is_behind = True
                await self._send(page)
            if parts.get("is_last"):
                await asyncio.sleep(3 * _BEAT_SECONDS)
                return

    async def _listen(self, page: Page) -> None:
        await self._send(page)
        since, count = time.monotonic(), 0
        async for message in page.socket:
            since, count = (since, count + 1) if time.monotonic() - since < 1 else (time.monotonic(), 0)
            try:
                said = dict(json.loads(message.data)) if message.type == WSMsgType.TEXT else {}
                self._hear(page, said)
            except (ValueError, TypeError, KeyError, RecursionError):
                return
            if count > _MOST_MESSAGES:
                return
            await self._send(page)

    def _hear(self, page: Page, said: dict[str, Any]) -> None:
        if "is_visible" in said:
            page.is_answering, page.seen_at = False, time.monotonic() if said["is_visible"] else 0.0
            self._note_presence(page.role)
        command = None
        if page.role == "participant":
            if "drawn" in said:  # all that this page can say besides
                ago = min(_LONGEST_DRAWING, max(0.0, float(said["ago"])))
                command = {"do": "drawn", "cue": int(said["drawn"]), "at": time.monotonic() - ago}
        elif said.get("do") == "stop":
            self._channel.n_stops.value += 1
        elif said.get("do") in _COMMANDS:
            command = said | {"n_stops": self._channel.n_stops.value}
        if command:
            with suppress(queue.Full):
                self._channel.from_pages.put_nowait(command)

    def _note_presence(self, role: str) -> None:
        latest = max((page.seen_at for page in self._pages if page.role == role), default=0.0)
        self._channel.seen_at[ROLES.index(role)] = latest

    async def _send(self, page: Page) -> None:
        if page.is_answering or not page.is_behind:
            return
        page.is_answering, page.is_behind = True, False
        frame = dict(self._shown[page.role])
        if page.role == "participant":
            frame["wording"] = self._wording
        elif self._scope:
            if page.setup is not self._shown["setup"]:
                frame["setup"], page.setup, page.n_traced = self._shown["setup"], self._shown["setup"], 0
            frame["scope"], page.n_traced = self._scope.since(page.n_traced), self._scope.n_traced
        with suppress(ConnectionError, TimeoutError):
            # A page that answers without reading would fill its socket, and must not hold up the others.
            await asyncio.wait_for(page.socket.send_json(frame), _BEAT_SECONDS)
            return
        page.is_behind, page.seen_at = False, 0.0
        self._pages.discard(page)
        self._note_presence(page.role)


def _page(role: str, host: str) -> web.Response:
    """Return a page as one file, so that it asks for nothing else."""
    folder, nonce = files(__package__) / "pages", secrets.token_urlsafe(16)
    style, body, *scripts = (
        (folder / name).read_text("utf-8")
        for name in (f"{role}.css", f"{role}.html", "shared.js", f"{role}.js")
    )
    page = (
        f'<!doctype html><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<title>cortigrasp: {role}</title><link rel="icon" href="data:,">'
        f'<style nonce="{nonce}">{style}</style>{body}<script nonce="{nonce}">{"".join(scripts)}</script>'
    )
    policy = (
        f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; "
        f"connect-src ws://{host}; frame-ancestors 'none'"
    )
    return web.Response(
        text=page, content_type="text/html", headers=_HEADERS | {"Content-Security-Policy": policy}
    )


def serve(channel: Channel, keys: dict[str, str], wording: dict[str, Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the loop's process ends this one, after its last words
    channel.from_pages.cancel_join_thread()

    async def run() -> None:
        listening = socket.create_server(("127.0.0.1", 0))
        server, app = Server(channel, keys, wording, listening.getsockname()[1]), web.Application()
        app.router.add_route("*", "/{path:.*}", server.handle)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=_BEAT_SECONDS)
        await runner.setup()
        await web.SockSite(runner, listening).start()
        channel.from_pages.put(listening.getsockname()[1])
        await server.relay()
        await runner.cleanup()

    asyncio.run(run())
