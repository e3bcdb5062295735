import numpy as np
import pytest
import torch

import cortigrasp as cg
from cortigrasp.chain.chain import Chain, ChainFacts
from cortigrasp.chain.export import export
from cortigrasp.chain.streaming import open_decoder, state_after_break
from cortigrasp.features.extract import extract, survey
from cortigrasp.features.front_ends import band_power_front_end, passthrough_front_end, time_domain_front_end
from cortigrasp.features.later import extract_later, most_moved, with_adaptation
from cortigrasp.io.loading.load import build_dataset
from cortigrasp.io.loading.merge import like_training
from cortigrasp.stages import Standardise
from cortigrasp.storage import save

NAMES = list("ABCDEF")


def dataset_of(*arrays, names=NAMES, sfreq=100):
    recordings = [cg.Recording.from_arrays(x, sfreq, names, types="eeg", units="V") for x in arrays]
    return build_dataset(recordings)


def noise(seed, n_samples=3000):
    return 1e-5 * np.random.default_rng(seed).standard_normal((n_samples, len(NAMES)))


def referenced(names):
    return time_domain_front_end(
        names,
        100,
        highpass=None,
        lowpass=5.0,
        rate=20,
        average_reference=True,
        causal=True,
        detrend=False,
        differentiate=False,
    )


@pytest.mark.parametrize("fault", ["flat", "nan", "missing"])
def test_a_lost_channel_leaves_the_others_as_if_it_had_never_been_there(fault):
    x, others = noise(1), dataset_of(noise(1)[:, 1:], names=NAMES[1:])
    x[:, 0] = np.nan if fault == "nan" else 0.3
    test = like_training(others if fault == "missing" else dataset_of(x), dataset_of(noise(0)))
    with pytest.warns(cg.CortigraspWarning, match="Dead or missing in .*: A. The decoder goes on"):
        later = extract_later(test, referenced(NAMES), [1e-5] * 6, torch.arange(7.0, 13.0).double())
    without = extract(others, survey(others, NAMES[1:]).stretches, referenced(NAMES[1:]))
    torch.testing.assert_close(later.features.x[:, 1:], without.x, atol=1e-15, rtol=1e-7)
    assert (later.features.x[:, 0] == 7).all() and list(later.absent.values()) == [["A"]]


def test_another_order_is_matched_and_another_scale_or_montage_is_refused():
    training, front_end = dataset_of(noise(0)), passthrough_front_end(NAMES, 100)

    def features(x, names):
        return extract_later(like_training(dataset_of(x, names=names), training), front_end, [1e-5] * 6)

    np.testing.assert_array_equal(features(noise(1)[:, ::-1], NAMES[::-1]).features.x, noise(1))
    with pytest.raises(cg.CortigraspError, match="unit is probably another"):
        features(1e6 * noise(1), NAMES)
    with pytest.raises(cg.CortigraspError, match="4 of the decoder's 6 channels"):
        features(noise(1), list("ABWXYZ"))


@pytest.fixture(scope="module")
def adapting():
    """Two files, the second of them with a gap, another level on channel C and another gain."""
    second = 2 * noise(1)
    second[:, 2] += 1e-4
    second[1000:1100] = np.nan
    dataset = dataset_of(noise(0), second)
    front_end = band_power_front_end(NAMES, 100, bands=[[4, 12], [12, 30]], notch=None)
    with pytest.warns(cg.CortigraspWarning, match="NaN"):
        stretches = survey(dataset, NAMES).stretches
    plain = extract(dataset, stretches, front_end)
    return dataset, stretches, plain, second, *with_adaptation(dataset, front_end, plain)


def test_each_file_adapts_on_its_own_and_as_the_saved_front_end_does(adapting):
    dataset, stretches, plain, _, front_end, features = adapting
    torch.testing.assert_close(extract(dataset, stretches, front_end).x, features.x)
    torch.testing.assert_close(
        extract(dataset, stretches[1:], front_end).x, features.x[features.segment == 1]
    )
    moved = most_moved(
        plain.x[plain.segment == 0], {"second": plain.x[plain.segment == 1]}, front_end.feature_channels
    )
    assert (moved[0].channel, moved[0].file) == ("C", "second")


@pytest.mark.parametrize("suffix", [".ts", ".pt2"])
def test_an_export_keeps_its_statistics_over_a_break_as_the_evaluation_does(adapting, suffix, tmp_path):
    *_, second, front_end, features = adapting
    scaler = Standardise.of(torch.arange(features.x.shape[1]), features.x.mean(0), 1 / features.x.std(0))
    scaled = (features.x - scaler.centre) * scaler.gain
    decoder = cg.WienerFilter(1, 1.0).fit(scaled, scaled.sum(1, keepdim=True))
    chain = Chain(front_end, scaler, decoder, ChainFacts(["V"] * 6, [1e-5] * 6, ["y"], [""], [1.0]))
    save(chain, tmp_path / "decoder.safetensors")
    export(cg.load(tmp_path / "decoder.safetensors"), tmp_path / f"decoder{suffix}")
    step = open_decoder(tmp_path / f"decoder{suffix}")
    _, state = step(torch.tensor(second[:1000]), step.initial_state())
    outputs, _ = step(torch.tensor(second[1100:]), state_after_break(step, state))
    torch.testing.assert_close(outputs, chain.decode(features.x[-features.lengths[-1] :]))


def test_moving_averages_are_adapted_as_their_features_are():
    rng = np.random.default_rng(0)
    days = rng.standard_normal((2, 4000, 6))
    targets = days[..., :3].sum(axis=2) - np.roll(days[..., :3], 1, axis=1).sum(axis=2)
    days[1] = days[1] * rng.uniform(0.6, 1.6, 6) + rng.normal(0, 2, 6)
    first, later = (
        cg.Recording.from_arrays(np.c_[x, y], 10, [*"abcdefy"]) for x, y in zip(days, targets, strict=True)
    )
    settings = {"data.neural": [*"abcdef"], "data.targets": ["y"], "features.history": 2, "decoder.n_lags": 1}
    settings |= {"decoder": "wiener", "adapt": "running", "chance.surrogates": 0, "selection.keep": 1.0}
    stage = cg.run("features", first, settings, test=later, progress=False).decoder.front_end
    x = stage.transform(lambda start, stop: days[1][start:stop], 4000)[2000:]
    averages = stage.stages[0]
    expected = averages(x[:, :6], averages.initial_state, 0)[0]
    np.testing.assert_allclose(x[200:], expected[200:], atol=0.05)
