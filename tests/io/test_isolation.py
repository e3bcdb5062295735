"""A library that crashes on a damaged file must not take the run with it."""

import os
import signal
import struct
import zlib

import numpy as np
import pytest
from scipy.io import savemat

import cortigrasp as cg
from cortigrasp.errors import notice
from cortigrasp.io.limits import read_in_isolation

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="files are isolated by forking")


def test_value_notices_and_refusals_come_back(tmp_path):
    def read():
        notice("careful")
        return {"values": np.arange(100_000), "process": os.getpid()}

    def refuse():
        raise cg.CortigraspError("no")

    with pytest.warns(cg.CortigraspWarning, match="careful"):
        answer = read_in_isolation(read, tmp_path, "a test")
    assert answer["process"] != os.getpid()
    np.testing.assert_array_equal(answer["values"], np.arange(100_000))
    with pytest.raises(cg.CortigraspError, match="no"):
        read_in_isolation(refuse, tmp_path, "a test")


def test_segmentation_fault_becomes_an_error(tmp_path):
    with pytest.raises(cg.CortigraspError, match="probably damaged.*Segmentation"):
        read_in_isolation(lambda: signal.raise_signal(signal.SIGSEGV), tmp_path, "a test")


@pytest.mark.parametrize("kind", [0, 8, 14, 200])
def test_unknown_element_inside_a_compressed_matlab_variable_is_an_error(tmp_path, kind):
    values = np.arange(40.0).reshape(20, 2)
    savemat(tmp_path / "a.mat", {"x": values})
    stored = bytearray((tmp_path / "a.mat").read_bytes())
    stored[-values.nbytes - 8] = kind
    packed = zlib.compress(stored[128:])
    (tmp_path / "a.mat").write_bytes(stored[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(cg.CortigraspError, match="damaged"):
        cg.read(tmp_path / "a.mat", sfreq=1)
