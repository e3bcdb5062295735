"""cortigrasp beside its peers, on the same simulated data, folds and threads.

    python experiments/benchmark.py [--out DIR] [--jobs curve cross_validation ...] [--peers mTRFpy ...]

It needs the `bench` extra, checks that the answers agree, and writes benchmark.md and benchmark.png.
A peer that is timed on a sample of its fits is marked as an estimate.
"""

import os

for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(name, None)  # these would slow the peers

import argparse  # noqa: E402
import warnings  # noqa: E402
from pathlib import Path  # noqa: E402

import benchmark_jobs  # noqa: E402
import mne  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from measure import matrix_multiply_rate  # noqa: E402
from peers import PEERS  # noqa: E402
from threadpoolctl import threadpool_limits  # noqa: E402


def table(rows, rate):
    lines = [
        "| Job | Ours (s) | Ours (MB) | Share of matmul rate | Peer | Peer (s) | Peer (MB) | Ratio |",
        "|---|---|---|---|---|---|---|---|",
    ]

    def cell(value, form):
        return "" if value is None else format(value, form)

    for row in rows:
        share = row.operations and row.operations / row.seconds / rate
        ours = f"{row.job} | {row.seconds:.3g} | {cell(row.megabytes, '.0f')} | {cell(share, '.0%')}"
        for peer in sorted(row.peers, key=lambda peer: peer.seconds):
            digits = 2 if peer.seconds < 1 else 1 if peer.seconds < 100 else 0
            seconds = f"{peer.seconds:,.{digits}f}{', estimated' * peer.estimated}"
            ratio = peer.seconds / row.seconds
            lines.append(
                f"| {ours} | {peer.name} | {seconds} | {cell(peer.megabytes, '.0f')} | "
                f"{ratio:,.{int(ratio < 30)}f} |"
            )
            ours = " | | |"
    return "\n".join(lines)


def plot(rows, path):
    figure = Figure(figsize=(8, 0.5 * len(rows) + 1), dpi=100, layout="constrained")
    ax, places = figure.subplots(), np.arange(len(rows))
    best = [min(row.peers, key=lambda peer: peer.seconds) for row in rows]
    ax.barh(places - 0.2, [row.seconds for row in rows], 0.4, color="#0072b2", label="cortigrasp")
    bars = ax.barh(places + 0.2, [peer.seconds for peer in best], 0.4, color="#b8b8b8", label="fastest peer")
    ax.bar_label(bars, [f" {peer.name}{', estimated' * peer.estimated}" for peer in best], size=8)
    ax.set(
        xscale="log",
        xlabel="seconds, on simulated data",
        xlim=(None, 300 * max(peer.seconds for peer in best)),
    )
    ax.set_yticks(places, [row.job for row in rows])
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="upper right")
    figure.savefig(path, metadata={"Software": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument(
        "--jobs", nargs="+", choices=[*benchmark_jobs.JOBS, "scale"], default=[*benchmark_jobs.JOBS, "scale"]
    )
    parser.add_argument(
        "--peers",
        nargs="+",
        choices=list(PEERS),
        help="of the curve and the cross-validation; by default all",
    )
    args = parser.parse_args()
    for name in set(PEERS) - set(args.peers or PEERS):
        del PEERS[name]
    torch.set_num_threads(args.threads)
    threadpool_limits(args.threads)
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    rate, rows = matrix_multiply_rate(), []
    for name in (name for name in args.jobs if name != "scale"):
        rows += benchmark_jobs.JOBS[name]()
        print(f"{name} is done", flush=True)
    text = f"{args.threads} threads; float64 matrix products reach {rate / 1e9:.0f} GFLOP/s.\n"
    text += f"\n{table(rows, rate)}\n"
    if "scale" in args.jobs:
        text += f"\n{benchmark_jobs.scale()}\n"
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "benchmark.md").write_text(text)
    if rows:
        plot(rows, args.out / "benchmark.png")
    print(text)


if __name__ == "__main__":
    main()
