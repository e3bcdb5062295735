"""A chain, or any decoder file, as one scriptable step with explicit state."""

import copy
import json
import logging
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cortigrasp.chain.chain import Chain
from cortigrasp.errors import CortigraspError
from cortigrasp.features.calibration import rough_limits
from cortigrasp.stages import Sequential, Stage
from cortigrasp.stages.base import OutputClock, due_in_chunk, exporting, input_clocks, outputs_due
from cortigrasp.stages.channel_faults import FAULTS, channel_judge
from cortigrasp.storage import FILE_NAME, load

EXPORT_FORMAT = 1
METADATA = "cortigrasp.json"
_KIND_OF_OLD_FILES = "continuous"


def describe(chain: Chain) -> dict[str, Any]:
    """Return what an exported decoder says about itself."""
    facts = chain.facts
    return {
        "kind": facts.kind,
        "channel_names": list(chain.channel_names),
        "sfreq": float(chain.sfreq),
        "units": list(facts.units),
        "target_names": list(facts.target_names),
        "target_units": list(facts.target_units),
        "output_sfreq": float(chain.output_sfreq),
        "clock": list(chain.clock),
        "settle_seconds": _settle_samples(chain) / chain.sfreq,
        "input_scale": [float(value) for value in facts.input_scale],
        "output_scale": [float(value) for value in facts.output_scale],
        "lasting_states": _lasting_states(chain.steps),
        "used_channels": chain.used_channels,
        "dispensable_channels": chain.dispensable_channels,
        "fault_names": list(FAULTS),
        "fault_limits": facts.calibration.limits
        if facts.calibration
        else rough_limits(facts.input_scale, chain.sfreq).tolist(),
        "simulated": facts.simulated,
        "outcome": chain.outcome,
        "decoded": chain.decoded,
        "versions": {"torch": str(torch.__version__), **facts.versions},
    }


def _lasting_states(stages: list[Stage]) -> list[int]:
    """Return the places in the state that outlast a break. The stages' own states start at place 2."""
    return [index + 2 for index, stage in enumerate(stages) if stage.outlasts_breaks]


def state_after_break(decoder: Any, state: list[Tensor]) -> list[Tensor]:
    """Return the state to go on from after a gap or a fault: the initial one, but for running statistics."""
    fresh: list[Tensor] = decoder.initial_state()
    for place in getattr(decoder, "lasting_states", []):  # older exports have none
        fresh[place] = state[place]
    return fresh


def _settle_samples(chain: Chain) -> int:
    back_end = Sequential(chain.back_end)
    window = (back_end.clock() or OutputClock()).first
    delay = (window + back_end.settle) * chain.front_end.clock.step + back_end.history * chain.clock.step
    return chain.front_end.settle_samples + int(delay) + 1


class StreamingChain(nn.Module):
    """`y, state = step(chunk, state)`, from `initial_state()`; the chunk is raw (samples, channels).

    A sample that is not finite is replaced by the last good one, so that it cannot poison the state, and the
    outputs are NaN from there until the chain has settled. A judge looks at every channel beside the
    stages, and `faults` and `trusted` read what it has found.
    """

    input_clocks: list[tuple[int, int, int]]
    judge_clocks: list[tuple[int, int, int]]
    lasting_states: list[int]
    used_channels: list[str]
    dispensable_channels: list[str]
    fault_limits: list[list[float]]
    is_used: Tensor

    def __init__(self, chain: Chain) -> None:
        super().__init__()
        stages = copy.deepcopy(chain.steps)
        self.stages: Any = nn.ModuleList(stages)
        self.requires_grad_(False).eval()
        for name, value in describe(chain).items():
            setattr(self, name, value)
        self.lasting_states = _lasting_states(stages)
        self.n_channels = len(chain.channel_names)
        self.n_outputs = len(chain.facts.target_names)
        self.first, self.numerator, self.denominator = chain.clock
        self.settle = _settle_samples(chain)
        # A step to an amplifier's rail rings for longer than a disturbance of the signal's own size.
        judge = channel_judge(self.fault_limits, chain.sfreq, 2 * self.settle / chain.sfreq + 1)
        device = chain.scaler.initial_state.device
        self.judge: Any = nn.ModuleList(judge).to(device)
        self.input_clocks, self.judge_clocks = (
            [(clock.first, clock.numerator, clock.denominator) for clock in input_clocks(own)]
            for own in (stages, judge)
        )
        is_used = [name in self.used_channels for name in chain.channel_names]
        self.register_buffer("is_used", torch.tensor(is_used, device=device))

    @torch.jit.export
    def initial_state(self) -> list[Tensor]:
        """Samples seen and the first that may be trusted, the last good sample, then each stage's state."""
        last_good = self.stages[0].initial_state.new_zeros(1, self.n_channels)
        state = [torch.zeros(2, dtype=torch.int64), last_good]
        for stage in self.stages:
            state.append(stage.initial_state.clone())
        for stage in self.judge:
            state.append(stage.initial_state.clone())
        return state

    @torch.jit.export
    def faults(self, state: list[Tensor]) -> Tensor:
        """Each channel's place in `fault_names`. A fault stands until it has left the outputs."""
        return state[-1][-1].long()

    @torch.jit.export
    def trusted(self, state: list[Tensor]) -> bool:
        """Whether the filters have settled, and no channel that the decoder uses has a fault."""
        counts: list[int] = state[0].tolist()
        return counts[0] >= max(counts[1], self.settle) and not bool((state[-1][-1] * self.is_used).any())

    def forward(self, chunk: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        if chunk.dim() != 2 or chunk.size(1) != self.n_channels:
            raise ValueError(f"The chunk must be (samples, {self.n_channels}), ordered as channel_names.")
        x = chunk.to(state[1].device, torch.float64)
        counts: list[int] = state[0].tolist()
        seen, trusted_from = counts
        n = x.size(0)
        if exporting() or n == 0 or seen < trusted_from or not math.isfinite(float(x.sum())):
            return self._guarded(x, state, seen)
        return self._step(
            x, state, seen, [torch.tensor([seen + n, trusted_from]), x.narrow_copy(0, n - 1, 1)]
        )

    def _step(
        self, x: Tensor, state: list[Tensor], seen: int, after: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        judged = x
        for index, stage in enumerate(self.stages):
            carried = state[index + 2]
            # Most chunks complete no window, and then the later stages have nothing to do.
            if exporting() or x.size(0) > 0:
                first, numerator, denominator = self.input_clocks[index]
                x, carried = stage(x, carried, outputs_due(seen, first, numerator, denominator))
            after.append(carried)
        for index, stage in enumerate(self.judge):
            carried = state[len(after)]
            if exporting() or judged.size(0) > 0:
                first, numerator, denominator = self.judge_clocks[index]
                judged, carried = stage(judged, carried, outputs_due(seen, first, numerator, denominator))
            after.append(carried)
        if not exporting() and x.size(0) == 0:
            x = x.new_empty(0, self.n_outputs)
        return x, after

    def _guarded(self, x: Tensor, state: list[Tensor], seen: int) -> tuple[Tensor, list[Tensor]]:
        n = x.shape[0]
        # Row 0 is the past; row i is sample seen + i - 1.
        joined = torch.cat([state[1], x])
        good = joined.isfinite().all(1)
        place = torch.arange(n + 1, device=x.device)
        held = joined.index_select(0, (place * good).cummax(0)[0])
        settled_at = place + (seen - 1 + self.settle)
        trusted_from = torch.where(good, state[0][1].to(x.device), settled_at).cummax(0)[0]
        counts = torch.stack([state[0][0] + n, trusted_from.amax(0).cpu()])
        y, after = self._step(held.narrow(0, 1, n), state, seen, [counts, held.narrow(0, n, 1)])
        positions = due_in_chunk(x, seen, self.first, self.numerator, self.denominator)
        samples = (positions + (self.denominator - 1)) // self.denominator
        tainted = samples + seen < trusted_from.index_select(0, samples + 1)
        return y.masked_fill(tainted.unsqueeze(1), float("nan")), after


class Program:
    """A `.pt2` file behind the interface of a `.ts` file."""

    def __init__(self, program: torch.export.ExportedProgram, metadata: dict[str, Any]) -> None:
        self.kind = _KIND_OF_OLD_FILES
        self.__dict__.update(metadata)
        self._step = program.module()
        self._initial_state = program.example_inputs[0][1]

    def initial_state(self) -> list[Tensor]:
        return [part.clone() for part in self._initial_state]

    def forward(self, chunk: Tensor, state: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        return self._step(chunk, state)

    __call__ = forward


@contextmanager
def quiet_torch() -> Iterator[None]:
    """Hide torch's deprecation of TorchScript, which the docs cover, and the exporter's chatter."""
    previous = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning, UserWarning):
                warnings.simplefilter("ignore", category)
            yield
    finally:
        logging.disable(previous)


def load_chain(path: str | PathLike[str]) -> Chain:
    """Load a run's decoder, which knows its channels and rate."""
    chain = load(path)
    if not isinstance(chain, Chain):
        raise CortigraspError(
            f"{path} was saved from Python and has no channel names or rate. Use a decoder from "
            "`cortigrasp run`; study=features takes a table of features."
        )
    return chain


def require_causal(chain: Chain) -> None:
    if not chain.causal:
        raise CortigraspError(
            "This decoder was fitted with zero-phase filters, which see the future, so it cannot run live. "
            "Repeat its `cortigrasp run` with features.causal=true, and use that run."
        )


def scripted(chain: Chain) -> Any:
    """Return the chain as `open_decoder` would from its file."""
    require_causal(chain)
    with quiet_torch():
        return torch.jit.script(StreamingChain(chain))


def open_decoder(path: str | PathLike[str]) -> Any:
    """Return a step with `initial_state()` and the attributes that `describe` lists."""
    file = Path(path)
    if (file / "decoder.ts").exists() and not (file / FILE_NAME).exists():  # a decoder that no file can hold
        file = file / "decoder.ts"
    if file.suffix not in (".ts", ".pt2") or file.is_dir():
        return scripted(load_chain(file))
    metadata = _metadata(file)
    try:
        with quiet_torch():
            if file.suffix == ".ts":
                step = torch.jit.load(str(file), map_location="cpu")
                if not hasattr(step, "kind"):
                    step.kind = _KIND_OF_OLD_FILES
                return step
            return Program(torch.export.load(file), metadata)
    except Exception as error:  # torch raises many kinds for a file that it cannot read
        raise CortigraspError(
            f"torch {torch.__version__} cannot load {file} ({str(error).splitlines()[0]}). "
            "Export it again from its run folder."
        ) from error


def _metadata(file: Path) -> dict[str, Any]:
    """Check the archive's checksums and origin before torch opens it."""
    if not file.is_file():
        raise CortigraspError(
            f"There is no decoder at {file}. Write one with `cortigrasp export RUN_DIR --out {file}`."
        )
    try:
        with zipfile.ZipFile(file) as archive:
            damaged = archive.testzip()
            if damaged:
                raise ValueError(f"bad checksum in {damaged}")
            entry = next(name for name in archive.namelist() if name.endswith(f"/{METADATA}"))
            metadata = json.loads(archive.read(entry))
            newer = metadata["format"] > EXPORT_FORMAT
    except Exception as error:  # zipfile and zlib raise many kinds too
        raise CortigraspError(
            f"{file} is damaged, or was not exported by cortigrasp ({error}). "
            "Export it again from its run folder."
        ) from error
    if newer:
        raise CortigraspError(f"{file} was exported by a newer cortigrasp. Upgrade, or export it again.")
    return metadata
