"""The live step against the offline chain, and against SciPy."""

import numpy as np
import pytest
import torch
from scipy import signal

import cortigrasp as cg
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.streaming import StreamingChain
from cortigrasp.features.front_ends import time_domain_front_end
from cortigrasp.stages import Standardise

NAMES = list("abcde")
FACTS = ChainFacts(["V"] * 5, [1.0] * 5, ["u", "v"], ["", ""], [1.0, 1.0])


def chain_and_samples(sfreq, decoder, rng, **options):
    front_end = time_domain_front_end(NAMES, sfreq, causal=True, highpass=0.5, lowpass=8, **options)
    raw = 100 + rng.standard_normal((int(sfreq), 5))
    columns, centre, gain = torch.tensor([3, 0, 2]), *torch.from_numpy(rng.uniform(0.5, 2, (2, 3)))
    x = 0.5 + rng.standard_normal((200, 3))
    return Chain(front_end, Standardise.of(columns, centre, gain), decoder.fit(x, x[:, :2]), FACTS), raw


def stream(step, raw, rng):
    cuts = np.cumsum(rng.choice([0, 1, 2, 3, 5, 10, 20, 40], len(raw)))
    state, outputs = step.initial_state(), []
    for chunk in np.split(raw, cuts[cuts < len(raw)]):
        output, state = step(torch.from_numpy(chunk), state)
        outputs.append(output)
    return torch.cat(outputs).numpy()


@pytest.mark.parametrize(
    ("sfreq", "decoder", "options"),
    [
        (100, cg.WienerFilter(1, 1.0), {"differentiate": False, "delay": 0.1}),
        (160, cg.WienerFilter(4, 1.0), {"average_reference": True, "dropped": ["b"]}),
        (500, cg.WienerCascade(3, 1.0), {"delay": 0.02}),
        (250, cg.KalmanFilter(2, 1.0, 0.5), {"differentiate": False, "dropped": ["a"]}),
        (2048, cg.WienerFilter(11, 1.0), {"differentiate": False}),
    ],
)
def test_short_chunks_give_the_offline_output_and_the_same_recovery_from_nan(sfreq, decoder, options):
    rng = np.random.default_rng(0)
    chain, raw = chain_and_samples(sfreq, decoder, rng, **options)
    step = StreamingChain(chain)
    np.testing.assert_allclose(stream(step, raw, rng), chain.predict(raw), rtol=1e-9, atol=1e-9)

    raw = np.tile(raw, (round(step.settle_seconds) + 2, 1))
    raw[sfreq // 2, 1] = np.nan
    expected = step(torch.from_numpy(raw), step.initial_state())[0].numpy()
    assert np.isnan(expected).any() and np.isfinite(expected[-1]).all()
    np.testing.assert_allclose(stream(step, raw, rng), expected, rtol=1e-9, atol=1e-9)


def test_the_step_is_a_filter_and_a_product():
    rng = np.random.default_rng(1)
    front_end = time_domain_front_end(NAMES, 200, causal=True, highpass=None, lowpass=8, differentiate=False)
    raw = 100 + rng.standard_normal((200, 5))
    decoder = cg.WienerFilter(1, 1.0).fit(raw, raw[:, :2])
    sections = signal.butter(4, 8, fs=200, output="sos")
    filtered, _ = signal.sosfilt(sections, raw, axis=0, zi=signal.sosfilt_zi(sections)[:, :, None] * raw[0])
    step = StreamingChain(Chain(front_end, Standardise(5), decoder, FACTS))
    np.testing.assert_allclose(stream(step, raw, rng), decoder.predict(filtered[::2]), rtol=1e-10)
