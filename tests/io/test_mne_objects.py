"""MNE's objects mean what they mean in MNE, and what only MNE reads opens too."""

import mne
import numpy as np
import pytest
from made_up import Person
from sklearn.model_selection import cross_val_score

import cortigrasp as cg
from cortigrasp.io.loading.load import build_dataset, load_dataset

pytestmark = pytest.mark.usefixtures("notices")

NAMES = ["C3", "Cz", "C4", "F3", "F4", "Pz"]


def raw_of(types="eeg"):
    values = np.random.default_rng(0).normal(0, 1e-5, (6, 2000))
    return mne.io.RawArray(values, mne.create_info(NAMES, 100, types), verbose="error")


def test_a_projector_is_applied_in_memory_and_in_a_file(tmp_path):
    raw = raw_of().set_eeg_reference(projection=True, verbose="error")
    raw.save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    expected = raw.copy().apply_proj(verbose="error").get_data().T
    for recording in (cg.Recording.from_mne(raw), cg.read(tmp_path / "a_raw.fif")):
        np.testing.assert_allclose(recording.get(NAMES), expected, atol=1e-12)
    assert not raw.info["projs"][0]["active"]


@pytest.mark.parametrize("label", ["BAD_blink", "bad", "Bad blink", "badblink", "bAD_ACQ", "bed"])
def test_bad_spans_are_those_that_mne_rejects(label):
    raw = raw_of().set_annotations(mne.Annotations(5, 2, label))
    (segment,) = build_dataset([cg.Recording.from_mne(raw)]).segments
    rejected = np.isnan(raw.get_data(reject_by_annotation="NaN", verbose="error")[0])
    np.testing.assert_array_equal(segment.bad, rejected)


def test_of_mixed_types_the_commonest_is_taken_and_the_rest_named(notices):
    dataset = build_dataset([cg.Recording.from_mne(raw_of(["eeg"] + ["seeg"] * 5))])
    assert dataset.neural == NAMES[1:]
    assert "as they are no seeg: C3" in notices()


def test_current_source_density_is_a_brain_signal():
    raw = mne.preprocessing.compute_current_source_density(
        raw_of().set_montage("standard_1020"), (0, 0, 0, 0.09), verbose="error"
    )
    assert build_dataset([cg.Recording.from_mne(raw)]).neural == NAMES


def test_the_estimator_follows_names_and_refuses_another_unit():
    person = Person(mu=0.4, names=tuple(NAMES))
    epochs, labels = person.epochs(), person.labels
    assert cross_val_score(cg.RhythmClassifier(), epochs, labels, cv=3).mean() > 0.9
    epochs.info["bads"] = ["F3"]
    fitted = cg.RhythmClassifier().fit(epochs, labels)
    other = person.epochs().reorder_channels(NAMES[::-1])
    np.testing.assert_allclose(fitted.predict_proba(other), fitted.predict_proba(epochs), atol=1e-6)
    other.info["bads"] = ["C3"]
    with pytest.raises(cg.CortigraspError, match="lacks the decoder's channels C3"):
        fitted.predict(other)
    with pytest.raises(cg.CortigraspError, match="unit is probably another"):
        fitted.predict(epochs.copy().apply_function(lambda values: 1e6 * values))


def test_a_format_that_only_mne_reads_opens(tmp_path, write):
    counts = np.random.default_rng(0).integers(-99, 99, (400, 2))
    write.persyst(tmp_path / "a.lay", counts, ["C3", "C4"], 100)
    for name in ("a.lay", "a.dat"):
        (segment,) = load_dataset(tmp_path / name).segments
        np.testing.assert_allclose(segment.read(["C3", "C4"]), 1e-6 * counts)
        assert segment.events == [(1.0, 0.5, "go")]


@pytest.mark.parametrize("name", ["a.cnt", "a.raw", "a.ns3", "a.lay"])
def test_rubbish_in_such_a_format_is_a_clear_error(tmp_path, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(cg.CortigraspError, match=name):
        cg.read(tmp_path / name)
