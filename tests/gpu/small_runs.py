"""Every study with every decoder that it takes, as small as they go. This needs no pytest."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn

import cortigrasp as cg
from cortigrasp.runs.compose import compose_config, options


class LaggedNet(nn.Module):
    def __init__(self, n_inputs: int, n_lags: int, n_targets: int):
        super().__init__()
        self.layer = nn.Linear(n_inputs * n_lags, n_targets)

    def forward(self, windows):
        return self.layer(windows.flatten(1))


class WindowNet(nn.Sequential):
    def __init__(self, n_chans: int, n_times: int, n_outputs: int):
        super().__init__(nn.BatchNorm1d(n_chans), nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))


_EEG = {"data.neural": ["C3", "Cz", "Fz", "C4"]}
STUDIES = {
    "features": {"simulation.duration": 30, "simulation.n_channels": 2},
    "ecog_force": {"simulation.duration": 30, "simulation.n_channels": 3, "simulation.sfreq": 500},
    "eeg_kinematics": {
        "simulation.n_trials": 10,
        "simulation.sfreq": 100,
        "features.ica": False,
        "features.causal": True,
        "features.rate": 10,
        "targets.synergies": 2,
        **_EEG,
    },
    "closed_loop": {"simulation.n_trials": 6, "features.rate": 10, **_EEG},
    "onset": {"simulation.n_trials": 12, "features.history": 0.4, **_EEG},
    "synergy_weights": {"simulation.n_trials": 36, "features.causal": True, "data.neural": ["C3", "C4"]},
    "motor_imagery": {"simulation.n_trials": 18, "simulation.sfreq": 100, "task.step": 4.0, **_EEG},
    "grasp_type": {
        "simulation.n_trials": 30,
        "simulation.sfreq": 100,
        "features.ica": False,
        "features.causal": True,
        "task.step": 3.0,
        **_EEG,
    },
}
_BRIEF = {"decoder.max_epochs": 1, "trainer.limit_train_batches": 2}
_REGRESSORS = {
    **{name: {} for name in ("wiener", "cascade", "robust", "kalman")},
    "banded": {"decoder.n_candidates": 2},
    **dict.fromkeys(("refined_cascade", "gru"), _BRIEF),
    "tcn": {"decoder.cascade": True, **_BRIEF},
    "custom": {"decoder.network._target_": f"{__name__}.LaggedNet", **_BRIEF},
    "auto": {"decoder.effort": 0.07, "trainer.limit_train_batches": 2},
}
_CLASSIFIERS = {
    **{name: {} for name in ("lda", "logistic", "sklearn")},
    "mkl": {"decoder.C": 1.0, "decoder.widths": [5]},
    "convnet": _BRIEF,
    "custom": {"decoder.network._target_": f"{__name__}.WindowNet", **_BRIEF},
    "auto": {"decoder.n_networks": 2, **_BRIEF},
}
_ANALYSES = ("bands", "electrodes", "peak_error", "channel_curve", "maps", "eyes")


def decoders_of(study):
    task = compose_config([f"study={study}"]).task
    if task.kind == "movements":
        return {"wiener": {}, "cascade": {}}
    return _CLASSIFIERS if task.classifies else _REGRESSORS


def every_pair():
    pairs = [(study, decoder) for study in options("study") for decoder in decoders_of(study)]
    named = {name.removesuffix("_classifier").removesuffix("_onset") for name in options("decoder")}
    assert {decoder for _, decoder in pairs} == named, "Add the new decoder above."
    return pairs


def has_networks(study, decoder):
    return "trainer.limit_train_batches" in decoders_of(study)[decoder]


def small_run(study, decoder, device, **more):
    """The analyses do not depend on the decoder, so they are made for a study's first one alone."""
    own = decoders_of(study)
    settings = {"decoder": decoder, "cv.folds": 3, "chance.surrogates": 2, "save.figures": False}
    if decoder != next(iter(own)):
        settings |= {f"analyses.{name}": False for name in _ANALYSES}
    if own is _REGRESSORS:
        settings["decoder.n_lags"] = 2
    settings |= STUDIES[study] | own[decoder] | {"device": str(device)} | more
    settings = {key.replace("trainer.limit", "+trainer.limit"): value for key, value in settings.items()}
    with warnings.catch_warnings(action="ignore", category=cg.CortigraspWarning):
        return cg.run(study, None, settings, progress=False)


def check_saved_and_exported(result, decoder):
    """The files must open on the CPU, and give what the decoder in memory gives."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        result.save(folder)
        if decoder == "sklearn":  # which no file can hold
            assert Path(folder, "metrics.json").exists()
            return
        chain = result.decoder
        assert {values.device.type for values in chain.state_dict().values()} == {"cpu"}
        n_samples = chain.clock.first + round(20 * chain.clock.step)
        raw = np.random.default_rng(0).standard_normal((n_samples, len(chain.channel_names)))
        raw *= chain.facts.input_scale
        expected = chain.predict(raw)
        assert len(expected) and np.isfinite(expected).all()
        own_class = WindowNet if chain.kind == "classifier" else LaggedNet
        np.testing.assert_allclose(cg.CustomDecoder.load(folder, own_class).predict(raw), expected)
        step = torch.jit.load(Path(folder, "decoder.ts"))
        exported = step(torch.from_numpy(raw), step.initial_state())[0]
        np.testing.assert_allclose(exported, expected, atol=1e-6 * np.abs(expected).max())


def largest_difference(first, second):
    """Return how far two runs' held-out predictions differ, as a share of each column's largest."""
    ours, theirs = (result.predictions.select_dtypes("number").astype(float) for result in (first, second))
    assert ours.shape == theirs.shape and (ours.isna() == theirs.isna()).all(axis=None)
    return float(((ours - theirs).abs().max() / theirs.abs().max().clip(lower=1e-300)).max())
