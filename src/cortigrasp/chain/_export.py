"""Write a chain as TorchScript or a torch.export program, and check it against the offline output."""

import io
import json
import tempfile
import zipfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
import torch

from cortigrasp.chain._chain import Chain
from cortigrasp.chain._exported import EXPORT_FORMAT, METADATA, open_decoder, quiet_torch, require_causal
from cortigrasp.chain._streaming import StreamingChain, describe
from cortigrasp.errors import CortigraspError

_TOLERANCE = 1e-6  # of each output's spread
_NO_SCRIPT = "TorchScript cannot take this decoder ({}). Change your module's forward, or export it as .pt2."


def export(chain: Chain, path: Path) -> float:
    """Write a causal chain as a file that needs only torch, and check it against the offline output.

    Parameters
    ----------
    chain : Chain
        A run's decoder, with its front end.
    path : Path
        Ends in `.ts` for TorchScript, or in `.pt2` for torch.export. Nothing is written if the check fails.

    Returns
    -------
    error : float
        The largest difference on reading the file back and streaming noise through it, in SDs of an output.
    """
    if path.suffix not in (".ts", ".pt2"):
        raise CortigraspError(f"{path.name} must end in .ts (TorchScript) or .pt2 (torch.export).")
    require_causal(chain)
    extra = {METADATA: json.dumps({"format": EXPORT_FORMAT, **describe(chain)})}
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".export-", dir=path.parent) as folder, quiet_torch():
        draft = Path(folder) / f"decoder{path.suffix}"
        if path.suffix == ".ts":
            _save_script(_script(StreamingChain(chain)), draft, extra)
        else:
            torch.export.save(_program(StreamingChain(chain)), draft, extra_files=extra)
        try:
            error = _largest_error(chain, draft)
        except torch.jit.Error as fault:  # a user's module can compile, and yet refuse to run
            raise CortigraspError(_NO_SCRIPT.format(str(fault).strip().rpartition("\n")[2])) from fault
        if not error <= _TOLERANCE:
            raise CortigraspError(
                f"The exported decoder differs from the offline one by {error:.2g} of its output's spread, "
                f"so {path} was not written. Try the other format, and report this."
            )
        draft.replace(path)
    return error


def _script(stream: StreamingChain) -> torch.jit.ScriptModule:
    try:
        return torch.jit.script(stream)
    except Exception as error:  # the compiler raises many kinds
        raise CortigraspError(_NO_SCRIPT.format(str(error).strip().partition("\n")[0])) from error


def _save_script(script: torch.jit.ScriptModule, path: Path, extra: dict[str, str]) -> None:
    """Leave out the records for debugging, which hold the paths of the source files on this machine."""
    whole = io.BytesIO()
    torch.jit.save(script, whole, extra)
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(path, "w") as kept:
        for record in source.infolist():
            if not record.filename.endswith(".debug_pkl"):
                kept.writestr(record.filename, source.read(record), record.compress_type)


def _program(stream: StreamingChain) -> torch.export.ExportedProgram:
    state = stream.initial_state()
    chunk = torch.zeros(100, stream.n_channels, dtype=torch.float64)
    shapes = ({0: torch.export.Dim.DYNAMIC}, [None] * len(state))
    try:
        with redirect_stderr(io.StringIO()):  # on a failure, torch prints the whole graph
            program = torch.export.export(stream, (chunk, state), dynamic_shapes=shapes)
    except Exception as error:  # the tracer raises many kinds
        reason = str(error).strip().partition("\n")[0]
        raise CortigraspError(
            f"torch.export cannot trace this decoder ({reason}). Give a name that ends in .ts, for "
            "TorchScript."
        ) from error
    # Tracing pins the example's dtype with an assertion; without it the cast takes float32 too.
    for node in program.graph.find_nodes(
        op="call_function", target=torch.ops.aten._assert_tensor_metadata.default
    ):
        program.graph.erase_node(node)
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            node.meta.pop("stack_trace", None)  # holds local paths
    program.graph_module.recompile()
    return program


def _largest_error(chain: Chain, path: Path) -> float:
    """Stream noise of the training data's size through the file, in uneven chunks."""
    rng = np.random.default_rng(0)
    n_samples = chain.clock.first + round(60 * chain.clock.step) + 200
    raw = rng.standard_normal((n_samples, len(chain.channel_names))) * chain.facts.input_scale
    if not len(chain.front_end.stages):
        raw[:, chain.scaler.columns.numpy()] += chain.scaler.centre.numpy()
    offline = chain.predict(raw)
    decoder = open_decoder(path)
    state, outputs = decoder.initial_state(), []
    for chunk in np.split(raw, [0, 1, 1, 3, *np.sort(rng.integers(3, n_samples, 12))]):
        output, state = decoder(torch.from_numpy(chunk), state)
        outputs.append(output.numpy())
    spread = np.maximum(offline.std(axis=0), 1e-3 * np.abs(offline).max(axis=0) + 1e-300)
    return float((np.abs(np.concatenate(outputs) - offline) / spread).max())
