from pathlib import Path

import numpy as np

import cortigrasp as cg

STORED = Path(__file__).parent / "stored"


def test_a_stored_model_of_nested_stages_still_predicts_the_same():
    """It is x[t] + 10 x[t - 1] + 100 p, where p is the 1/2 that an even softmax gives each of two classes."""
    decoder = cg.load(STORED / "nested.safetensors")
    np.testing.assert_allclose(decoder.predict(np.array([[1.0], [2.0], [3.0]]))[:, 0], [51, 62, 73])
