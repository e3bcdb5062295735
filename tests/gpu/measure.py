"""`make test-gpu`: the CUDA checks, then studies and large jobs on the GPU and the CPU, as one JSON file.

All data are simulated. Whatever has not ended when the time is up is stopped, and recorded as such.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from functools import partial
from pathlib import Path

import torch
from gpu import checks, small_runs
from gpu.large_jobs import LARGE_JOBS

import cortigrasp as cg
from cortigrasp.benchmark import describe_machine
from cortigrasp.runs.compose import options
from cortigrasp.runs.folder import headline_scores

CHANNEL_SETS = Path(__file__).parents[2] / "experiments/sweeps/channel_sets.txt"
MOST_WORKERS = 6
# How far the GPU's scores may lie from the CPU's. A network draws other random numbers there, and a tie can
# go either way in a count of trials or onsets.
ROUNDING, COUNTED, NETWORK = 1e-5, 0.03, 0.1


def run_check(name, device):
    device = torch.device(device)
    (checks.CHECKS | checks.CUDA_CHECKS)[name](device)
    return {}


def run_small(study, decoder, device):
    result = small_runs.small_run(study, decoder, device)
    small_runs.check_saved_and_exported(result, decoder)
    if small_runs.has_networks(study, decoder):
        return {}
    difference = small_runs.largest_difference(result, small_runs.small_run(study, decoder, "cpu"))
    # Both of these stop at a tolerance of their own.
    assert difference < (0.02 if decoder in ("mkl", "sklearn") else 1e-4), f"They differ by {difference:.2g}."
    return {"difference": difference}


def run_large(name, size, device):
    """Time the run alone: the data are made, and the device is woken, beforehand."""
    study, data, settings = LARGE_JOBS[name](size)
    small_runs.small_run("features", "wiener", device)
    began = time.perf_counter()
    result = cg.run(study, data, settings | {"device": device}, progress=False)
    timed = {"seconds": time.perf_counter() - began, "scores": headline_scores(result.metrics)}
    if device != "cpu":
        timed["peak_megabytes"] = torch.cuda.max_memory_allocated(device) / 2**20
    return timed


def guarded(work, *arguments):
    """Run in a worker, and return a failure as data."""
    warnings.simplefilter("ignore")
    try:
        return {"state": "passed", **work(*arguments)}
    except Exception:
        return {"state": "failed", "traceback": traceback.format_exc()[-3000:]}


class Session:
    """Keeps the report on disk up to date, and all work within the time allowed."""

    def __init__(self, arguments):
        self.device, self.size, self.file = arguments.device, arguments.size, arguments.out
        self.only, self.began, self.seconds = arguments.only, time.monotonic(), arguments.seconds
        machine = describe_machine(torch.device(self.device))
        self.report = {"format": 1, "simulated": True, **machine, "size": self.size, "results": {}}
        self.record()

    @property
    def time_left(self):
        return max(self.seconds - (time.monotonic() - self.began), 0.01)

    def wanted(self, names):
        return [name for name in names if not self.only or any(part in name for part in self.only)]

    def record(self, name=None, result=None):
        if name:
            self.report["results"][name] = result
            if result["state"] != "passed" or "speed_up" in result:
                speed = f", {result['speed_up']:.2f} times as fast as the CPU" if "speed_up" in result else ""
                print(f"{name}: {result['state']}{speed}", result.get("traceback", "")[-600:], flush=True)
        self.report["seconds"] = round(time.monotonic() - self.began)
        self.file.write_text(json.dumps(self.report, indent=1) + "\n")

    def in_workers(self, tasks, n_workers=1):
        """Yield each task's name and result. New processes keep a broken CUDA context from the later ones."""
        threads = (1,) if n_workers > 1 else (torch.get_num_threads(),)
        with multiprocessing.get_context("spawn").Pool(n_workers, torch.set_num_threads, threads) as pool:
            waiting = {name: pool.apply_async(guarded, task) for name, task in tasks.items()}
            for name, answer in waiting.items():
                try:
                    yield name, answer.get(self.time_left)
                except multiprocessing.TimeoutError:
                    yield name, {"state": "out of time"}

    def check_everything(self):
        names = [*checks.CHECKS, *(checks.CUDA_CHECKS if self.device != "cpu" else [])]
        tasks = {f"check {name}": (run_check, name, self.device) for name in names}
        tasks |= {f"small {s} {d}": (run_small, s, d, self.device) for s, d in small_runs.every_pair()}
        tasks = {name: tasks[name] for name in self.wanted(tasks)}
        if tasks:
            for name, result in self.in_workers(
                tasks, min(torch.get_num_threads(), MOST_WORKERS, len(tasks))
            ):
                self.record(name, result)

    def time_everything(self):
        """One job at a time, so that none slows another."""
        timed = {f"large {name}": partial(self.large, name) for name in LARGE_JOBS}
        timed["large channel_set_sweep"] = partial(self.command, ["-m", "--from", str(CHANNEL_SETS)])
        timed |= {f"command {study}": partial(self.command, [f"study={study}"]) for study in options("study")}
        for name in self.wanted(timed):
            self.record(name, compared(timed[name](self.device), timed[name]("cpu"), "convnet" in name))

    def large(self, name, device):
        return dict(self.in_workers({name: (run_large, name, self.size, device)}))[name]

    def command(self, words, device):
        """Time a whole command, with its imports, its simulation and its report, from an empty cache."""
        with tempfile.TemporaryDirectory() as folder:
            command = [
                sys.executable,
                "-m",
                "cortigrasp",
                "run",
                *words,
                f"device={device}",
                f"out={folder}/out",
            ]
            environment = os.environ | {"CORTIGRASP_CACHE": f"{folder}/cache"}
            began = time.perf_counter()
            try:
                done = subprocess.run(
                    command, env=environment, capture_output=True, text=True, timeout=self.time_left
                )
            except subprocess.TimeoutExpired:
                return {"state": "out of time"}
            seconds, scores = time.perf_counter() - began, {}
            if done.returncode:
                return {"state": "failed", "traceback": done.stderr[-3000:]}
            for file in sorted(Path(folder, "out").rglob("metrics.json")):
                own = headline_scores(json.loads(file.read_text()))
                scores |= {f"{file.parent.name}/{name}": value for name, value in own.items()}
        return {"state": "passed", "seconds": seconds, "scores": scores}


def compared(on_device, on_cpu, has_networks):
    both = {"on_device": on_device, "on_cpu": on_cpu}
    for side in both.values():
        if side["state"] != "passed":
            return {"state": side["state"], "traceback": side.get("traceback", ""), **both}
    ranked = {
        name: value
        for name, value in on_cpu["scores"].items()
        if name.endswith(("r", "fvaf", "accuracy", "rate"))
    }
    differences = [abs(on_device["scores"][name] - value) for name, value in ranked.items()]
    is_counted = any(name.endswith(("accuracy", "rate")) for name in ranked)
    allowed = NETWORK if has_networks else COUNTED if is_counted else ROUNDING
    return {
        "state": "passed" if all(each <= allowed for each in differences) else "differs",
        "speed_up": on_cpu["seconds"] / on_device["seconds"],
        "difference": max(differences),
        **both,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda:0", help="or cpu, to rehearse where there is no GPU")
    parser.add_argument("--out", type=Path, default=Path("gpu.json"))
    parser.add_argument("--seconds", type=float, default=450, help="after which all work is stopped")
    parser.add_argument("--size", type=float, default=1.0, help="scales the large jobs")
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="do only what has such text in its name")
    arguments = parser.parse_args()
    if arguments.device != "cpu" and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} finds no CUDA GPU. To rehearse, give --device cpu.")
    if arguments.device == "cuda":
        arguments.device = "cuda:0"

    session = Session(arguments)
    session.check_everything()
    session.time_everything()
    states = [result["state"] for result in session.report["results"].values()]
    n_passed, n_late = states.count("passed"), states.count("out of time")
    print(f"{n_passed} passed, {len(states) - n_passed - n_late} failed, {n_late} skipped")
    print(f"On {session.report['device']}, with simulated data. The figures are in {arguments.out}.")
    return int(not states or n_passed < len(states))


if __name__ == "__main__":
    sys.exit(main())
