"""Public samples of every format, against values that other readers gave."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest

import cortigrasp as cg

pytestmark = pytest.mark.filterwarnings("ignore::cortigrasp.errors.CortigraspWarning")

_INDEX = Path(os.environ.get("CORTIGRASP_TEST_DATA", "."), "formats", "expected.json")
SAMPLES = json.loads(_INDEX.read_text(encoding="utf-8")) if _INDEX.exists() else [{"path": "none"}]


def counted_channels(sample, summary):
    """Return the channels that the reference counted: no states, side streams or auxiliary columns."""
    channels, expected = summary["channels"], sample["expected"]
    if sample["format"] == "bci2000":
        assert [c["name"] for c in channels[expected["n_channels"] :]] == expected["state_names"]
        return channels[: expected["n_channels"]]
    if summary["format"] in ("Muse", "OpenBCI"):
        return [c for c in channels if c["unit"] == "V"]
    if sample["format"] in ("xdf", "nwb", "mat"):
        return [c for c in channels if c["stream"] == channels[0]["stream"]]
    return channels


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample["path"])
def test_sample_gives_its_expected_values(shared, cli, sample):
    path = shared / "formats" / sample["path"]
    status, out, err = cli("inspect", path, "--json")
    if not sample["openable"]:
        assert (status, out) == (2, "")
        assert re.search("is damaged: .*Copy or export", err)
        return
    assert (status, err) == (0, "")
    summary, expected = json.loads(out), sample["expected"]
    channels = counted_channels(sample, summary)
    assert len(channels) == expected["n_channels"]
    if expected["n_events"] is not None:
        assert sum(summary["events"].values()) == expected["n_events"]
    if not channels:
        return
    first, reference = channels[0], expected["first_channel"]
    rate = expected["sfreq"] or expected.get("mean_rate_from_timestamps")
    assert first["sfreq"] == (rate and pytest.approx(rate, rel=1e-6 if expected["sfreq"] else 2e-4))
    assert first["n_samples"] == expected["n_samples"]
    assert first["unit"] == ("" if reference["unit"].startswith("as stored") else reference["unit"])
    for key in ("mean", "std"):
        assert first[key] == pytest.approx(reference[key], rel=1e-5, abs=1e-7 * reference["std"])
    if varying := expected.get("first_varying_channel"):
        assert channels[varying["index"]]["std"] == pytest.approx(varying["std"], rel=1e-5)
    for channel, name in zip(channels, expected["first_5_channel_names"] or [], strict=False):
        assert re.fullmatch(re.escape(name) + r"(-\d+)?", channel["name"])
    if expected.get("n_trials", 1) > 1:
        assert summary["n_trials"] == expected["n_trials"]
    if "n_empty_cells" in expected:
        assert sum(channel["n_missing"] for channel in channels) == expected["n_empty_cells"]
    if "status_changes_to_nonzero_low16" in expected and path.suffix == ".bdf":
        assert sum(summary["triggers"].values()) == expected["status_changes_to_nonzero_low16"]

    recording = cg.read(path, sfreq=None if summary["sfreq"] else 2048)
    assert recording.n_samples == summary["n_samples"]
    if first["n_samples"] == recording.n_samples:
        values = recording.get([first["name"]])
        assert np.nanstd(values) == pytest.approx(reference["std"], rel=1e-5, abs=1e-15)
    for name, state in expected.get("states", {}).items():
        values = recording.get([name])
        assert (values.min(), values.max(), values.sum()) == (state["min"], state["max"], state["sum"])
    if behaviour := expected.get("behaviour"):
        own = next(channel for channel in summary["channels"] if channel["name"] == behaviour["name"])
        assert {key: own[key] for key in behaviour} == pytest.approx(behaviour)


@pytest.mark.parametrize(
    "name",
    [
        "brainvision/analyzer/bv_export_bv_txt_txt_multi.vhdr",
        "brainvision/analyzer/bv_export_bv_txt_txt_vector.vhdr",
        "eeglab/bv_export_bv_txt_bin_multi.set",
        "eeglab/bv_export_bv_txt_bin_multi3.set",
    ],
)
def test_exports_of_one_recording_agree_in_every_sample(shared, name):
    model = cg.read(shared / "formats/brainvision/analyzer/bv_export_bv_txt_bin_multi.vhdr")
    other = cg.read(shared / "formats" / name)
    assert other.channel_names == model.channel_names
    np.testing.assert_allclose(other.get(other.channel_names), model.get(model.channel_names), atol=2e-9)
    assert [e.onset for e in other.events if e.onset] == pytest.approx([e.onset for e in model.events])
    directions = [one.raw.info["chs"][0]["loc"][:3] for one in (model, other)]
    np.testing.assert_allclose(*(d / np.linalg.norm(d) for d in directions), atol=1e-6)


@pytest.mark.parametrize("name", ["test.bdf", "chtypes_edf.edf", "test_reduced.edf", "short_psg.edf"])
def test_every_edf_signal_equals_edfio(shared, cli, name):
    import edfio

    path = shared / "formats/edf" / name
    signals = (edfio.read_bdf if name.endswith("bdf") else edfio.read_edf)(path).signals
    channels = json.loads(cli("inspect", path, "--json")[1])["channels"]
    for signal, channel in zip(signals, channels, strict=True):
        if (signal.label, path.suffix) != ("Status", ".bdf"):
            scale = 1e-6 if signal.physical_dimension == "uV" else 1
            assert channel["sfreq"] == signal.sampling_frequency
            assert channel["std"] == pytest.approx(signal.data.std() * scale, rel=1e-9, abs=1e-15)
            assert channel["mean"] == pytest.approx(signal.data.mean() * scale, rel=1e-9, abs=1e-15)
