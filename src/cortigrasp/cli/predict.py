"""Apply a decoder to a recording. Channels are matched by name; rate and scale are checked."""

import argparse
from pathlib import Path

from cortigrasp.errors import CortigraspError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "decoder", type=Path, metavar="DECODER", help="a run folder, or a .safetensors, .ts or .pt2 file"
    )
    parser.add_argument("file", metavar="FILE", help="the recording")
    parser.add_argument("settings", nargs="*", metavar="data.key=value", help="how to read it, as for `run`")
    parser.add_argument("--out", type=Path, metavar="CSV", required=True)
    parser.add_argument(
        "--any-scale", action="store_true", help="go on even if the signals' scale is far from training"
    )


def main(args: argparse.Namespace) -> int:
    from cortigrasp.runs.compose import data_settings

    data = data_settings(args.file, args.settings)
    from cortigrasp.report.page import write_table
    from cortigrasp.runs.cache import cache_folder
    from cortigrasp.runs.outputs import replacing_own
    from cortigrasp.runs.predict import predict

    predicted = predict(args.decoder, data, check_scale=not args.any_scale)
    if args.out.exists() and any(
        args.out.samefile(path) for path in (args.decoder, *predicted.dataset.sources)
    ):
        raise CortigraspError(f"--out {args.out} is one of the inputs. Choose another file.")
    with replacing_own(args.out, cache_folder() / "written") as draft:
        write_table(draft, predicted.columns(), predicted.simulated)
    label = " (simulated)" if predicted.simulated else ""
    print(
        f"Wrote {len(predicted.outputs.x)} predictions of {', '.join(predicted.names)}{label} to {args.out}"
    )
    return 0
