import mne
import numpy as np
import pytest

import cortigrasp as cg
from cortigrasp.features.extract import survey
from cortigrasp.features.trials import from_events, from_speed, from_switch, tell_dropped, within_recording
from cortigrasp.io.loading.load import build_dataset

TIME = np.arange(2000) / 100
MOVING = ((TIME >= 3) & (TIME < 5)) | ((TIME >= 10) & (TIME < 13))


def dataset(events=(), switch=MOVING * 1.0, eeg=None):
    eeg = np.random.default_rng(0).standard_normal((4, len(TIME))) if eeg is None else eeg
    info = mne.create_info([*"abcd", "switch", "angle"], 100, ["eeg"] * 4 + ["misc"] * 2)
    raw = mne.io.RawArray(np.vstack([eeg * 1e-5, switch, MOVING.cumsum()]), info, verbose="error")
    if events:
        raw.set_annotations(mne.Annotations(*zip(*events, strict=True)))
    return build_dataset([cg.Recording.from_mne(raw)], targets="angle")


def spans(movements):
    return np.array([(movement.onset, movement.offset) for movement in movements])


def test_every_source_finds_the_same_movements():
    lasting = dataset([(1, 0, "comment"), (3, 2, "can"), (10, 3, "card")])
    paired = dataset([(3, 0, "can"), (5, 0, "move_end"), (10, 0, "card"), (13, 0, "move_end")])
    analogue = dataset(switch=4.9 * ~MOVING + 0.01 * np.sin(TIME))
    for found in (
        from_events(lasting, None, None),
        from_events(paired, None, None),
        from_switch(analogue, "switch"),
    ):
        np.testing.assert_allclose(spans(found), [(3, 5), (10, 13)])
    np.testing.assert_allclose(spans(from_speed(dataset(), 0.5)), [(3, 5), (10, 13)], atol=0.03)
    assert [movement.label for movement in from_events(paired, ["ca?d"], None)] == ["card"]
    assert [
        movement.label for movement in from_switch(dataset(switch=MOVING * (1 + (TIME > 8))), "switch")
    ] == ["1", "2"]


def test_dropped_trials_are_counted_by_cause():
    data = dataset(
        [
            (0.2, 0, "go"),
            (1, 0, "stop"),
            (3, 0, "go"),
            (6, 0, "go"),
            (8, 0, "stop"),
            (18, 0, "go"),
            (19.95, 0, "stop"),
        ]
    )
    kept, dropped = within_recording(data, from_events(data, ["go"], None), 0.4, 0.1)
    np.testing.assert_allclose(spans(kept), [(6, 8)])
    with pytest.warns(
        cg.CortigraspWarning,
        match="3 of 4 trials were dropped: 2 for reaching past.*1 for an onset with no offset",
    ):
        tell_dropped(dropped, len(kept))


def test_a_missing_label_lists_those_there_are():
    with pytest.raises(cg.CortigraspError, match=r"'cart'.*Did you mean 'card'.*can \(1\), card \(1\)"):
        from_events(dataset([(3, 2, "can"), (10, 3, "card")]), ["cart"], None)


def test_the_survey_drops_dead_channels_and_counts_what_is_left_out():
    eeg = np.random.default_rng(0).standard_normal((4, len(TIME)))
    eeg[0], eeg[1, 100:], eeg[2, 500:520], eeg[2:, 1900:] = 3.0, np.nan, np.nan, 0.0
    data = dataset([(10, 1, "BAD_cough")], eeg=eeg)
    with pytest.warns(cg.CortigraspWarning) as told:
        found = survey(data, data.neural)
    assert found.channels == ["c", "d"]
    assert found.left_out == {"bad": 100, "nan": 20, "frozen": 99}
    assert [stretch[1:] for stretch in found.stretches] == [(0, 500), (520, 1000), (1100, 1901)]
    assert "flat, and dropped: a" in str(told[0].message)
    np.testing.assert_allclose(found.scale, 1e-5, rtol=0.1)
