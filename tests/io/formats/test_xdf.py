"""A recorded stream is scaled as the live one is."""

import numpy as np

import cortigrasp as cg


def test_scaling_factor_turns_counts_into_voltages(tmp_path, write, notices):
    counts = np.random.default_rng(0).integers(-99, 99, (100, 1))
    unit = "microvolts</unit><scaling_factor>0.1</scaling_factor><unit>"  # the writer has no field for it
    path = write.xdf(tmp_path / "a.xdf", [("amp", "EEG", 10, ["C3"], unit, np.arange(100) / 10, counts, 0)])
    np.testing.assert_allclose(cg.read(path).get(["C3"]), counts * 1e-7)
    assert "scaling factor (0.1)" in notices()
