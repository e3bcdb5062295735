"""Tables that are not one full row a sample: OpenViBE's, transposed ones, and those with a slower column."""

import numpy as np
import pandas as pd
import pytest

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset

pytestmark = pytest.mark.usefixtures("notices")

NAMES = ["C3", "Cz", "C4"]
EEG = np.random.default_rng(0).normal(0, 10, (600, 3)).round(3)
TIMES = np.arange(600) / 100


def save(path, rows, separator=","):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return path


def openvibe_rows(marks):
    yield ["Time:100Hz", "Epoch", *NAMES, "Event Id", "Event Date", "Event Duration"]
    for k, row in enumerate(EEG):
        yield [f"{TIMES[k] + 5:.4f}", k // 32, *row, *marks.get(k, ["", "", ""])]


def test_openvibe_gives_its_rate_channels_and_every_stimulation(tmp_path):
    marks = {96: [769, "6.0000", 0], 288: ["770:786", "8.0000:8.1000", "1.5:0.0"]}
    recording = cg.read(save(tmp_path / "a.csv", openvibe_rows(marks)))
    assert (recording.sfreq, recording.channel_names) == (100, NAMES)
    assert recording.events == [(1, 0, "769"), (3, 1.5, "770"), (3.1, 0, "786")]
    np.testing.assert_array_equal(recording.get(NAMES), EEG)


def test_openvibe_stimulation_without_a_date_is_an_error(tmp_path):
    with pytest.raises(cg.CortigraspError, match="Line 7 .*Event Date"):
        cg.read(save(tmp_path / "a.csv", openvibe_rows({5: ["769:770", 5.0, 0]})))


def test_openvibe_events_survive_moved_and_deleted_columns(tmp_path):
    rows = [row[-2::-1] for row in openvibe_rows({96: [769, "6.0000", 0]})]
    assert cg.read(save(tmp_path / "a.csv", rows)).events == [(1, 0, "769")]


def test_openvibe_legacy_rate_column_is_no_channel(tmp_path):
    rows = [[TIMES[k], *row, "" if k else 100] for k, row in enumerate(EEG)]
    recording = cg.read(save(tmp_path / "a.csv", [["Time (s)", *NAMES, "Sampling Rate"], *rows], ";"))
    assert (recording.sfreq, recording.channel_names) == (100, NAMES)


@pytest.mark.parametrize(
    ("top", "separator", "ending"),
    [
        (["Time", *(TIMES * 1000).round()], "\t", []),
        (["", *(TIMES * 1000).round()], "\t", [""]),
        (list((TIMES * 1000).round()), " ", []),
        (["", *range(600)], ",", []),
        (["", *(f"V{k}" for k in range(600))], ";", []),
        (["Exported from the amplifier"], ",", []),
    ],
)
def test_channels_in_rows_are_turned(tmp_path, notices, top, separator, ending):
    rows = [[name, *row, *ending] for name, row in zip(NAMES, EEG.T, strict=True)]
    recording = cg.read(save(tmp_path / "a.txt", [[*top, *ending], *rows], separator), sfreq=100)
    assert recording.channel_names == NAMES
    np.testing.assert_array_equal(recording.get(NAMES), EEG)
    assert "transposed" in notices()


def test_row_of_totals_in_a_transposed_table_is_no_channel(tmp_path, notices):
    rows = [[name, *row] for name, row in zip([*NAMES, "Total"], [*EEG.T, EEG.sum(axis=1)], strict=True)]
    assert cg.read(save(tmp_path / "a.csv", [*rows, ["end of file"]]), sfreq=1).channel_names == NAMES
    assert "('Total') is no channel" in notices()


def test_axes_decide_how_a_table_without_names_is_read(tmp_path):
    np.savetxt(tmp_path / "wide.txt", EEG.T)
    np.savetxt(tmp_path / "short.txt", EEG[:10].T)
    assert cg.read(tmp_path / "wide.txt", sfreq=1).n_samples == 600
    assert cg.read(tmp_path / "wide.txt", sfreq=1, axes=["time", "channels"]).n_samples == 3
    assert cg.read(tmp_path / "short.txt", sfreq=1, axes=["channels", "time"]).n_samples == 10


def test_many_named_features_in_few_rows_stay_columns(tmp_path):
    pd.DataFrame(EEG.T).add_prefix("power_").to_csv(tmp_path / "a.csv")
    assert cg.read(tmp_path / "a.csv", sfreq=1).n_samples == 3


def test_row_of_a_transposed_table_that_is_cut_short_is_an_error(tmp_path):
    with pytest.raises(cg.CortigraspError, match="row 3 has 500 cells"):
        cg.read(save(tmp_path / "a.csv", [EEG[:, 0], EEG[:, 1], EEG[:500, 2]]), sfreq=1)


ROWS = np.arange(600)


@pytest.mark.parametrize("has_time", [True, False])
@pytest.mark.parametrize(
    "filled",
    [ROWS % 4 == 0, ROWS % 5 != 4, np.isin(ROWS, np.cumsum(np.random.default_rng(0).integers(2, 5, 300)))],
    ids=["a quarter", "four fifths", "uneven"],
)
def test_slower_column_is_a_signal_at_its_own_rate(tmp_path, notices, filled, has_time):
    frame = pd.DataFrame(EEG, columns=NAMES).assign(Force=np.where(filled, np.sin(TIMES), np.nan))
    if has_time:
        frame["time"] = TIMES + 20
    frame.to_csv(tmp_path / "a.csv", index=False)
    dataset = load_dataset(tmp_path / "a.csv", targets="Force", sfreq=100)
    np.testing.assert_allclose(dataset.segments[0].targets[5:-5, 0], np.sin(TIMES[5:-5]), atol=1e-3)
    np.testing.assert_array_equal(dataset.segments[0].read(dataset.neural), EEG)
    assert "Force in a.csv has empty cells" in notices()


def test_pause_of_a_slower_sensor_and_samples_lost_at_random_are_not_filled_in(tmp_path):
    paused = (ROWS % 4 == 0) & ((ROWS < 200) | (ROWS >= 300))
    lost = np.random.default_rng(0).random(600) < 0.2
    frame = pd.DataFrame(EEG, columns=NAMES).assign(
        Force=np.where(paused, TIMES, np.nan), Angle=np.where(lost, np.nan, np.sin(TIMES))
    )
    frame.to_csv(tmp_path / "a.csv", index=False)
    force, angle = (
        load_dataset(tmp_path / "a.csv", targets=["Force", "Angle"], sfreq=100).segments[0].targets.T
    )
    assert np.flatnonzero(np.isnan(force[:590])).tolist() == list(range(197, 300))
    np.testing.assert_array_equal(np.isnan(angle), lost)
