"""Latency and endurance of the real-time loop, on noise, with LSL kept on this machine.

    python experiments/bench_live.py [--seconds 30] [--soak 600]

For 64 EEG channels at 100 Hz and 128 ECoG channels at 1 kHz, 20 ms at a time, it measures the decoder's
step beside the same arithmetic in SciPy, and the time from a push in another process to the command,
beside a bare LSL listener. The soak runs the EEG loop and reports lost samples and memory.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
import psutil
import torch
from scipy import signal

from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.export import export
from cortigrasp.chain.streaming import open_decoder
from cortigrasp.decoders.wiener import WienerCascade, WienerFilter
from cortigrasp.features.front_ends import BANDS, band_power_front_end, time_domain_front_end
from cortigrasp.features.targets import SYNERGY_NAMES
from cortigrasp.realtime.control import ControlSettings, synergy_map
from cortigrasp.realtime.drivers import SimulatedHand
from cortigrasp.realtime.loop import Loop
from cortigrasp.realtime.lsl_outlets import Publisher, lsl, stream_info
from cortigrasp.realtime.lsl_source import LslSource
from cortigrasp.realtime.success import read_log
from cortigrasp.stages.linear import Standardise

SETUPS = {"EEG": (64, 100.0), "ECoG": (128, 1000.0)}
SPREAD = 1e-5
LOOPBACK = (
    "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\nMachineAddresses = {127.0.0.1}\n"
    "[lab]\nKnownPeers = {127.0.0.1}\n[log]\nlevel = -3\n"
)


def channel_names(kind):
    return [f"ch{number}" for number in range(SETUPS[kind][0])]


def exported_decoder(kind, folder):
    n_channels, sfreq = SETUPS[kind]
    if kind == "EEG":
        front_end = time_domain_front_end(
            channel_names(kind), sfreq, highpass=0.1, order=2, causal=True, differentiate=False, delay=0.1
        )
        model = WienerFilter(n_lags=1, alpha=1.0)
    else:
        front_end = band_power_front_end(channel_names(kind), sfreq)
        model = WienerCascade(n_lags=11, alpha=1e3, degree=3)
    rng = np.random.default_rng(0)
    noise = torch.from_numpy(rng.normal(0, SPREAD, (round(30 * sfreq), n_channels)))
    features = front_end.transform(lambda start, stop: noise[start:stop], len(noise))
    scaler = Standardise.of(torch.arange(features.shape[1]), features.mean(0), 1 / features.std(0))
    X = ((features - features.mean(0)) / features.std(0)).numpy()
    if kind == "ECoG":
        # Fitting all 8,448 weights takes minutes; a step's time does not depend on their values.
        model.fit(X[:, :2], 130 + 30 * X[:, :2])
        model.model = type(model.model)(X.shape[1], 2, n_lags=11, degree=3)
    else:
        model.fit(X, 130 + 30 * X[:, :2])
    facts = ChainFacts(
        ["V"] * n_channels, [SPREAD] * n_channels, list(SYNERGY_NAMES), ["", ""], [200.0, 220.0]
    )
    export(Chain(front_end, scaler, model, facts), folder / f"{kind}.ts")
    return open_decoder(folder / f"{kind}.ts")


def scipy_step(kind):
    """Return the same step written plainly, as a peer."""
    n_channels, sfreq = SETUPS[kind]
    if kind == "EEG":
        sos = np.vstack(
            [signal.butter(2, *edge, fs=sfreq, output="sos") for edge in ((0.1, "hp"), (1, "lp"))]
        )
        weights = np.ones((n_channels, 2))

        def step(chunk, state):
            filtered, state = signal.sosfilt(sos, chunk, axis=0, zi=state)
            return filtered @ weights, state

        return step, np.zeros((2, 2, n_channels))
    freqs, taper = np.fft.rfftfreq(256, 1 / sfreq), np.hanning(256)[:, None]
    bands = np.array([(freqs >= low) & (freqs <= high) for low, high in BANDS], dtype=float)
    weights = np.ones((11 * n_channels * (len(bands) + 1), 2))

    def step(chunk, state):
        window, lags, calls = state
        window = np.concatenate([window[len(chunk) :], chunk - chunk.mean(axis=1, keepdims=True)])
        if calls % 5:
            return None, (window, lags, calls + 1)
        power = np.log(bands @ np.abs(np.fft.rfft(taper * window, axis=0)) ** 2)
        lags = np.concatenate([lags[power.size + n_channels :], power.ravel(), window.mean(axis=0)])
        return np.polyval([1, 1, 1, 1], lags @ weights), (window, lags, calls + 1)

    return step, (np.ones((256, n_channels)), np.zeros(len(weights)), 0)


def time_steps(step, state, chunk, n_steps=10_000, n_warm=500):
    seconds = np.empty(n_warm + n_steps)
    with torch.inference_mode():
        for index in range(len(seconds)):
            began = time.perf_counter()
            _, state = step(chunk, state)
            seconds[index] = time.perf_counter() - began
    return seconds[n_warm:]


def amplifier(name, kind, n_ticks, done):
    """Push noise, each chunk stamped at the moment of its push."""
    n_channels, sfreq = SETUPS[kind]
    info = stream_info(name, "EEG", channel_names(kind), sfreq, "float32")
    info.set_channel_units("microvolts")
    outlet = lsl().StreamOutlet(info)
    chunks = np.random.default_rng(0).normal(0, 10, (499, round(0.02 * sfreq), n_channels)).astype(np.float32)
    outlet.wait_for_consumers(60)
    began = time.monotonic() + 1
    for tick in range(n_ticks):
        time.sleep(max(0.0, began + 0.02 * tick - time.monotonic()))
        outlet.push_chunk(chunks[tick % len(chunks)], lsl().local_clock())
    done.wait(60)


def with_amplifier(kind, seconds, listener):
    """Return listener(stream name, samples to come), with the amplifier in a process of its own."""
    context, name, n_ticks = (
        multiprocessing.get_context("spawn"),
        f"bench-{uuid.uuid4()}",
        round(50 * seconds),
    )
    done = context.Event()
    process = context.Process(target=amplifier, args=(name, kind, n_ticks, done), daemon=True)
    process.start()
    try:
        return listener(name, n_ticks * round(0.02 * SETUPS[kind][1]))
    finally:
        done.set()
        process.join(5)


def bare_latencies(name, n_samples):
    """Wait for each chunk with MNE-LSL's inlet alone, and do nothing with it."""
    (info,) = lsl().resolve_streams(60, name=name)
    inlet, now = lsl().StreamInlet(info, processing_flags=["clocksync"]), lsl().local_clock
    inlet.time_correction(10)
    inlet.open_stream(10)
    n_tick, seconds = round(0.02 * info.sfreq), []
    for _ in range(n_samples // n_tick):
        stamps = inlet.pull_chunk(10, n_tick)[1]
        seconds.append(now() - stamps[-1])
    return np.array(seconds)


def run_loop(kind, decoder, seconds, out, attach=lambda loop: lambda: None):
    """Return the latencies, the log, samples sent less samples recorded, and MB in use every five seconds."""

    def listener(name, n_samples):
        source = LslSource(name, wait=60)
        settings = ControlSettings("continuous", synergy_map(SYNERGY_NAMES, decoder.output_scale))
        publish = Publisher(out.stem, SYNERGY_NAMES, decoder.output_sfreq)
        loop = Loop(source, out, settings, decoders=[decoder], publishers=[publish], make_hand=SimulatedHand)
        process, memory, after_tick = psutil.Process(), [], attach(loop)

        def watch():
            after_tick()
            if loop.clock() >= 5 * (len(memory) + 1):
                memory.append(process.memory_info().rss / 1e6)
            if loop.clock.n_samples >= n_samples:
                loop.finish("the benchmark is done")

        loop.run(watch)
        log = read_log(out)
        latencies = np.concatenate([entry.get("latency_ms", []) for entry in log]) / 1e3
        return latencies, log, n_samples - log[-1]["sample"], memory

    return with_amplifier(kind, seconds, listener)


def show(label, seconds, peer_label, peer):
    (p50, p99), (peer_p50, peer_p99) = (1e6 * np.percentile(values, [50, 99]) for values in (seconds, peer))
    print(
        f"  {label}: p50 {p50:.0f} us, p99 {p99:.0f} us (n = {len(seconds)}); "
        f"{peer_label}: p50 {peer_p50:.0f} us, p99 {peer_p99:.0f} us; ratio of p50 {p50 / peer_p50:.2f}, "
        f"which is {p50 - peer_p50:+.0f} us; ratio of p99 {p99 / peer_p99:.2f}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=30, help="of each latency measurement")
    parser.add_argument("--soak", type=float, default=600, help="seconds; 0 skips it")
    args = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "lsl_api.cfg").write_text(LOOPBACK)
        os.environ["LSLAPICFG"] = str(folder / "lsl_api.cfg")
        decoders = {kind: exported_decoder(kind, folder) for kind in SETUPS}
        for kind, decoder in decoders.items():
            n_channels, sfreq = SETUPS[kind]
            print(f"{kind}, {n_channels} channels at {sfreq:g} Hz")
            chunk = np.random.default_rng(0).normal(0, SPREAD, (round(0.02 * sfreq), n_channels))
            ours = time_steps(decoder.forward, decoder.initial_state(), torch.from_numpy(chunk))
            show("decoder step", ours, "SciPy", time_steps(*scipy_step(kind), chunk))
            latencies = run_loop(kind, decoder, decoder.settle_seconds + args.seconds, folder / kind)[0]
            show(
                "push to command", latencies, "LSL alone", with_amplifier(kind, args.seconds, bare_latencies)
            )
        if args.soak:
            latencies, log, n_missing, memory = run_loop("EEG", decoders["EEG"], args.soak, folder / "soak")
            faults = [entry["fault"] for entry in log if entry["type"] == "fault"]
            settled = memory[len(memory) // 10 :]
            print(
                f"Soak of {args.soak:g} s: {n_missing} samples missing, {log[-1]['lost']} reported lost, "
                f"faults {faults or 'none'}, p99 {1e6 * np.percentile(latencies, 99):.0f} us, "
                f"memory {settled[0]:.1f} MB after a tenth and {settled[-1]:.1f} MB at the end"
            )


if __name__ == "__main__":
    main()
