from pathlib import Path

import numpy as np

import cortigrasp as cg

STORED = Path(__file__).parent / "stored"


def test_a_stored_adapting_decoder_still_predicts_the_same():
    """It was fitted to give the first of four inputs, which then had level 0 and SD 1."""
    stored = np.load(STORED / "adapting.npz")
    outputs = cg.load(STORED / "adapting.safetensors").predict(stored["inputs"])
    np.testing.assert_allclose(outputs, stored["outputs"], atol=1e-8)
    assert abs(outputs[-100:].mean()) < 0.3 < stored["inputs"][:, 0].mean()
