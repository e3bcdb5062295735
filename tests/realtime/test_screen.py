"""Who may reach the pages, what a page can do to the loop, and what the loop does when one is lost."""

import asyncio
import json
import time
from contextlib import closing

import aiohttp
import numpy as np
import pytest

from cortigrasp.errors import CortigraspError
from cortigrasp.realtime.control import ControlSettings
from cortigrasp.realtime.drivers import SimulatedHand
from cortigrasp.realtime.intent import CueSettings
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.screen.link import Screen, read_wording
from cortigrasp.realtime.screen.presenter import Presenter
from cortigrasp.realtime.screen.scope import Scope
from cortigrasp.realtime.success import read_log


@pytest.fixture(scope="module")
def screen():
    with closing(Screen(read_wording(None))) as served:
        yield served


def as_client(work):
    async def run():
        async with aiohttp.ClientSession() as client:
            return await work(client)

    return asyncio.run(run())


def heard(screen, last):
    """Return the commands up to this one."""
    found, deadline = [], time.monotonic() + 20
    while last not in found and time.monotonic() < deadline:
        found += [own["do"] for own in screen.commands()]
    return found


def test_every_request_and_socket_needs_its_key_our_host_and_our_origin(screen):
    operator, participant = screen.addresses["operator"], screen.addresses["participant"]
    page, key = operator.split("?")[0], participant.split("?")[1]
    refused = [
        (page, {}),
        (f"{page}?key=é", {}),
        (f"{page}?{key}", {}),
        (operator.replace("/operator", "/pages/operator.js"), {}),
        (operator, {"Host": "elsewhere.example"}),
        (operator, {"Origin": "http://elsewhere.example"}),
        (operator, {"Origin": "null"}),
    ]

    async def work(client):
        for address, headers in refused:
            assert (await client.get(address, headers=headers)).status == 403
            with pytest.raises(aiohttp.WSServerHandshakeError):
                await client.ws_connect(address, headers=headers)
        for address in (operator, participant):
            response = await client.get(address)
            assert (
                response.status == 200 and "default-src 'none'" in response.headers["Content-Security-Policy"]
            )

    as_client(work)


def test_the_participants_key_controls_nothing_and_sees_no_signal(screen):
    screen.send(
        setup={"channels": ["a"], "sfreq": 100}, samples=np.ones((50, 1)), operator={"step": "secret"}
    )

    async def work(client):
        async with client.ws_connect(screen.addresses["participant"]) as socket:
            for name in ("start", "stop", "gain", "end", "answer"):
                frame = await socket.receive_json()
                await socket.send_json({"do": name, "is_visible": True})
            assert set(frame) == {"status", "wording"}
        async with client.ws_connect(screen.addresses["operator"]) as socket:
            await socket.send_json({"do": "pause"})
            return heard(screen, "pause")

    assert as_client(work) == ["pause"]


def test_a_stop_voids_a_start_and_gets_through_a_flood(screen):
    async def work(client):
        flood = await client.ws_connect(screen.addresses["participant"])
        async with client.ws_connect(screen.addresses["operator"]) as socket:
            await socket.send_json({"do": "start"})
            for _ in range(400):
                await flood.send_str(json.dumps({"drawn": 1, "ago": 0}))
            await socket.send_json({"do": "stop"})
        while (await flood.receive(timeout=20)).type == aiohttp.WSMsgType.TEXT:
            pass
        return flood.closed

    assert as_client(work)
    time.sleep(0.2)
    found = heard(screen, "stop")
    assert "stop" in found and "start" not in found


class Pages:
    """Stands in for the server: `script` has what is pressed at each second, and `seen` who looks."""

    step, notes = "", ()

    def __init__(self, clock, script, seen):
        self.clock, self.script, self.is_seen, self.frames = clock, dict(script), seen, []

    def commands(self):
        return [self.script.pop(at) for at in list(self.script) if self.clock() >= at]

    def send(self, **parts):
        self.frames.append(parts)


def test_a_real_hand_waits_for_start_and_stops_at_once_or_when_the_operator_is_lost(rig, fakes):
    built = rig(fakes.Source(seconds=8))
    clock = built.loop.clock
    script = {
        1: {"do": "start"},
        2: {"do": "stop"},
        3: {"do": "start"},
        4.5: {"do": "start"},
        6: {"do": "start"},
    }
    pages = Pages(clock, script, lambda role: role == "operator" and not 4 <= clock() < 5)
    built.loop.run(Presenter(pages, built.loop, [], None).update)
    moves = np.array(built.hand.moves)
    assert set(moves.astype(int)) == {1, 3, 6, 7}
    np.testing.assert_allclose(built.hand.stops[:2], [2, 4], atol=0.03)


def test_a_cue_is_stamped_when_it_is_drawn_and_waits_for_a_visible_page(fakes, tmp_path):
    source = fakes.Source(seconds=45)
    loop = Loop(source, tmp_path / "a.vhdr", ControlSettings("cued", cues=CueSettings(["a", "b"]), seed=0))
    script = {0.5: {"do": "start"}, 15.4: {"do": "drawn", "cue": 1, "at": np.inf}, 40: {"do": "start"}}
    pages = Pages(loop.clock, script, lambda role: loop.clock() < 20)
    presenter = Presenter(pages, loop, [], None)

    def after_tick():
        if 15.4 in pages.script:
            pages.script[15.4]["at"] = time.monotonic()
            presenter._proposed_at = time.monotonic()  # so that a busy machine is not taken for a hidden page
        presenter.update()

    loop.run(after_tick)
    (cue,) = (entry for entry in read_log(loop.path) if entry["type"] == "cue")
    assert cue["at"] == pytest.approx(1540, abs=5) and "hidden or closed" in loop.held
    assert not any("hand" in frame["participant"] for frame in pages.frames if "participant" in frame)


def test_another_programs_cues_do_not_count_during_a_stop(fakes, tmp_path):
    source = fakes.Source(seconds=30, markers=[(at, "a") for at in (1, 7, 13, 19, 25)])
    loop = Loop(
        source, tmp_path / "a.vhdr", ControlSettings("cued", cues=CueSettings(["a"], from_markers=True))
    )
    loop.run(
        Presenter(
            Pages(loop.clock, {8: {"do": "stop"}, 18: {"do": "start"}}, lambda role: True), loop, [], None
        ).update
    )
    assert [own["at"] for own in read_log(loop.path) if own.get("complete")] == [100, 1900, 2500]


def test_a_real_recording_is_not_called_simulated_for_its_simulated_hand(fakes, tmp_path):
    loop = Loop(fakes.Source(), tmp_path / "a.vhdr", ControlSettings("calibration"), make_hand=SimulatedHand)
    loop.run()
    start = read_log(loop.path)[0]
    assert not start["simulated"] and start["simulated_hand"]


def test_the_scope_keeps_only_seconds_and_finds_mains_and_noise():
    rng, scope, time = np.random.default_rng(0), Scope(1000, 4), np.arange(500) / 1000
    for _ in range(60):
        samples = rng.normal(0, 10, (500, 4)) * [1, 1, 30, 1] + 5000
        samples[:, 1] += 200 * np.sin(2 * np.pi * 50 * time)
        scope.add(samples)
    shown = scope.since(0)
    assert len(shown["points"]) == 800 and len(scope.since(scope.n_traced - 3)["points"]) == 3
    assert shown["advice"] == ["", "much mains", "noisy", ""]
    assert np.argmax(shown["spectrum"]["decibels"][2]) + 1 == 50


@pytest.mark.parametrize(
    ("text", "cause"), [("pasued: x", "paused"), ("- a", "must hold lines"), ("a: [", "no YAML")]
)
def test_a_mistake_in_the_wording_is_named(text, cause, tmp_path):
    (tmp_path / "w.yaml").write_text(text)
    with pytest.raises(CortigraspError, match=cause):
        read_wording(tmp_path / "w.yaml")
