"""Write a run's decoder, front end included, as a file that needs only torch."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN_DIR", help="a run folder, or its decoder.safetensors")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="FILE.ts or FILE.pt2 (default: checkpoints/RUN.ts)"
    )


def main(args: argparse.Namespace) -> int:
    from cortigrasp.chain.export import export
    from cortigrasp.chain.streaming import load_chain

    chain = load_chain(args.run)
    folder = (args.run if args.run.is_dir() else args.run.parent).resolve()
    out = args.out or Path("checkpoints") / f"{folder.name}.ts"
    error = export(chain, out)
    label = " (fitted on simulated data)" if chain.facts.simulated else ""
    print(
        f"Wrote {out}{label}: {len(chain.channel_names)} "
        f"channels at {chain.sfreq:g} Hz in, {len(chain.target_names)} outputs at {chain.output_sfreq:g} Hz "
        f"out.\nRead back and streamed, it matches the offline decoder to {error:.0e} of its output's SD."
    )
    return 0
