"""The C++ example, built as its Makefile builds it, gives Python's output."""

import io
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import cortigrasp as cg
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.export import export
from cortigrasp.features.front_ends import band_power_front_end, time_domain_front_end
from cortigrasp.stages import Standardise

NAMES = ["C3", "Cz", "C4"]
pytestmark = [
    pytest.mark.skipif(
        sys.platform != "linux" or not (shutil.which("make") and shutil.which("g++")),
        reason="the example is built with make and g++ on Linux",
    ),
]


def test_the_example_steps_an_export_as_python_does(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "examples/libtorch", tmp_path, dirs_exist_ok=True)
    subprocess.run(
        ["make", "-B", f"TORCH={Path(torch.__file__).parent}", "CXXFLAGS=-O0"], cwd=tmp_path, check=True
    )
    libraries = subprocess.run(["ldd", "step"], cwd=tmp_path, capture_output=True, text=True).stdout
    names = [line.split()[0] for line in libraries.splitlines()]
    assert "libtorch_cpu.so" in names and not any("python" in name for name in names)

    rng = np.random.default_rng(0)
    raw = rng.standard_normal((703, 3))
    text = "\n".join(" ".join(map(repr, row)) for row in raw.tolist())
    for front_end in (time_domain_front_end(NAMES, 250, causal=True), band_power_front_end(NAMES, 1000)):
        x = rng.standard_normal((200, len(front_end.feature_names)))
        facts = ChainFacts(["V"] * 3, [1.0] * 3, ["u", "v"], ["", ""], [1.0, 1.0])
        chain = Chain(front_end, Standardise(x.shape[1]), cg.WienerFilter(3, 1.0).fit(x, x[:, :2]), facts)
        export(chain, tmp_path / "decoder.ts")
        command = [tmp_path / "step", tmp_path / "decoder.ts", "5"]
        done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
        np.testing.assert_allclose(np.loadtxt(io.StringIO(done.stdout)), chain.predict(raw), atol=1e-10)

    short = subprocess.run(command, input="1 2", capture_output=True, text=True)
    assert (short.returncode, short.stderr) == (2, "Error: each sample needs 3 numbers\n")
