"""Time the main jobs on random data, on a GPU beside the CPU, and count launches and waits.

  cortigrasp benchmark --out benchmark.json

The file holds versions, the GPU's name and the figures. Nothing is sent anywhere.
"""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from cortigrasp.errors import CortigraspError

# Field -> its heading and its format.
_COLUMNS = {
    "seconds": ("seconds", ".3f"),
    "cpu_seconds": ("on the CPU", ".3f"),
    "operations": ("operations", "d"),
    "waits": ("waits", "d"),
    "peak_megabytes": ("peak MB", ".0f"),
    "difference": ("difference", ".0e"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")
    parser.add_argument("--size", type=float, default=1.0, help="scales samples and channels (default: 1)")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each job (default: 3)")
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the figures there, as JSON")


def main(args: argparse.Namespace) -> int:
    if not 0 < args.size < float("inf") or args.repeats < 1:
        raise CortigraspError(
            f"--size must be above 0 and --repeats at least 1, not {args.size:g} and {args.repeats}."
        )
    from cortigrasp.benchmark import JOBS, describe_machine, measure
    from cortigrasp.decoders.inputs import choose_device

    device = choose_device(args.device)
    assert device is not None
    report = {**describe_machine(device), "size": args.size, "repeats": args.repeats}
    _write(report, args.out)  # a path that cannot be written is found before the work
    print(", ".join(f"{name} {value}" for name, value in report.items() if value is not None))
    print(f"{'job':<18}" + "".join(f"{heading:>12}" for heading, _ in _COLUMNS.values()))

    report["jobs"] = {}
    for name, job in JOBS.items():
        try:
            figures = asdict(measure(job, device, args.size, args.repeats))
            cells = [
                "-" if figures[key] is None else format(figures[key], form)
                for key, (_, form) in _COLUMNS.items()
            ]
            line = "".join(f"{cell:>12}" for cell in cells)
        except RuntimeError as error:  # such as a GPU's memory running out; the other jobs are still wanted
            figures = {"error": str(error)}
            line = f"  failed: {str(error).splitlines()[0]}"
        print(f"{name:<18}{line}", flush=True)
        report["jobs"][name] = figures
        _write(report, args.out)
    return int(any("error" in figures for figures in report["jobs"].values()))


def _write(report: dict[str, object], path: Path | None) -> None:
    from cortigrasp.runs.cache import cache_folder
    from cortigrasp.runs.outputs import replacing_own

    if path is None:
        return
    with replacing_own(path, cache_folder() / "written") as draft:
        draft.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
