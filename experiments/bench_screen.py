"""What the pages and learning cost the real-time loop, how soon a stop acts, and whether memory stays flat.

python experiments/bench_screen.py [latency] [learning] [memory]

All signals are simulated. It needs Chromium, and Playwright from the dev extra.
"""

import asyncio
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
import warnings
from contextlib import closing, contextmanager, redirect_stdout, suppress
from pathlib import Path

import aiohttp
import numpy as np
import psutil
import torch
from bench_live import LOOPBACK, exported_decoder, run_loop
from playwright.sync_api import sync_playwright

import cortigrasp as cg
from cortigrasp.cli._main import main as command
from cortigrasp.realtime.screen.link import Screen, read_wording
from cortigrasp.realtime.success import read_log
from cortigrasp.simulation.imagery import MOTOR_CAP, imagery_eeg

SECONDS = 15


@contextmanager
def pages_at(addresses):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        pages = [browser.new_page(viewport={"width": 1366, "height": 768}) for _ in addresses]
        for page, address in zip(pages, addresses.values(), strict=True):
            page.goto(address)
        yield pages


def in_chromium(addresses, stops):
    """Both pages are open, and the operator stops and starts every second."""
    with pages_at(addresses) as (_, operator):
        operator.evaluate("addEventListener('keydown', () => window.pressedAt = Date.now() / 1000)")
        while stops.value >= 0:
            time.sleep(0.7)
            operator.keyboard.press("Escape")
            pressed_at = operator.evaluate("pressedAt")
            stops.value = stops.value if stops.value < 0 else pressed_at
            time.sleep(0.3)
            operator.locator("#start").dispatch_event("click")


def badly(addresses, stops):
    """One page never reads, and another floods the server each time that it is let in again."""

    async def behave():
        async with aiohttp.ClientSession() as client, client.ws_connect(addresses["operator"]):
            while stops.value >= 0:
                with suppress(aiohttp.ClientError, ConnectionError):
                    async with client.ws_connect(addresses["participant"]) as socket:
                        for _ in range(500):
                            await socket.send_json({"drawn": 1, "ago": 0})
                await asyncio.sleep(0.1)

    asyncio.run(behave())


def latency(folder):
    """128 channels at 1 kHz through LSL, from a sample's push to its command."""
    decoder, context = exported_decoder("ECoG", folder), multiprocessing.get_context("spawn")
    seconds = decoder.settle_seconds + SECONDS
    print(f"no pages: {1e3 * np.median(run_loop('ECoG', decoder, seconds, folder / 'alone')[0]):.2f} ms")
    for name, browse in {"closed": None, "slow and flooding": badly, "open in Chromium": in_chromium}.items():
        with closing(Screen(read_wording(None))) as screen:
            stops, held_at, delays = context.RawValue("d", 0), [], []
            browser = context.Process(target=browse, args=(screen.addresses, stops))
            browser.start()
            time.sleep(15)

            def attach(loop, screen=screen, stops=stops, held_at=held_at, delays=delays):
                pages, halt = screen.show(loop, [], None), loop.hold
                loop.go()
                loop.hold = lambda reason: (halt(reason), held_at.append(time.time()))

                def after_tick():
                    pages.update()
                    if held_at and time.time() > held_at[0] + 0.25:
                        delays.append(held_at.pop(0) - stops.value)

                return after_tick

            latencies, log, n_missing, _ = run_loop(
                "ECoG", decoder, seconds, folder / name.split()[0], attach
            )
            stops.value = -1
            browser.join(10)
        faults = [entry["fault"] for entry in log if entry["type"] == "fault"]
        print(
            f"{name}: {1e3 * np.median(latencies):.2f} ms; {n_missing} samples lost; faults {faults}",
            flush=True,
        )
        if delays[1:]:
            print(
                f"  from the key to the stop: {1e3 * np.median(delays[1:]):.0f} ms, at most "
                f"{1e3 * max(delays[1:]):.0f}"
            )


def learning(folder):
    """The simulated participant in real time, with a classifier of rhythms."""
    recording, settings = imagery_eeg(n_trials=40, channel_names=MOTOR_CAP), {"task.decision": [0.5, 2.5]}
    cg.run("motor_imagery", recording, settings, out=folder / "fit", progress=False)
    for name, more in {"frozen": [], "learning": ["--learn"]}.items():
        words = [
            "--participant",
            "1",
            "--classes",
            "cylindrical,lateral",
            "--trials",
            "4",
            "--out",
            f"{folder}/{name}.vhdr",
        ]
        with redirect_stdout(None):
            command(["live", str(folder / "fit"), *words, *more])
        latencies = np.concatenate([entry.get("latency_ms", []) for entry in read_log(folder / name)])
        print(
            f"{name}: median and 99th percentile",
            np.percentile(latencies, [50, 99]).round(2),
            "ms",
            flush=True,
        )


def memory(folder):
    """An hour's samples of 128 channels at 1 kHz, sent 20 times as fast as they would come."""
    samples = np.random.default_rng(0).normal(0, 10, (1000, 128))
    with closing(Screen(read_wording(None))) as screen, pages_at(screen.addresses) as (_, operator):
        server, tools = (
            psutil.Process(multiprocessing.active_children()[0].pid),
            operator.context.new_cdp_session(operator),
        )
        screen.send(
            setup={"channels": [f"G{k}" for k in range(128)], "places": None, "sfreq": 1000, "rate": 100}
        )
        for second in range(1, 3601):
            screen.send(
                samples=samples, operator={"step": "memory", "state": str(second), "faults": [""] * 128}
            )
            time.sleep(0.05)
            if second in (360, 1800, 3600):
                tools.send("HeapProfiler.collectGarbage")
                heap, shown = tools.send("Runtime.getHeapUsage")["usedSize"], operator.inner_text("#state")
                print(
                    f"second {shown}: server {server.memory_info().rss / 1e6:.0f} MB, page {heap / 1e6:.1f} "
                    "MB",
                    flush=True,
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    parts = {part.__name__: part for part in (latency, learning, memory)}
    with tempfile.TemporaryDirectory() as temporary:
        Path(temporary, "lsl_api.cfg").write_text(LOOPBACK)
        os.environ["LSLAPICFG"] = f"{temporary}/lsl_api.cfg"
        for part in sys.argv[1:] or parts:
            parts[part](Path(temporary))
