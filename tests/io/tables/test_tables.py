"""Tables as people save them give the clean file's values, or a message that names the cause."""

import csv
import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cortigrasp as cg
from cortigrasp.io.loading.load import load_dataset
from cortigrasp.io.tables.write import write_csv

pytestmark = pytest.mark.usefixtures("notices")

RNG = np.random.default_rng(0)
FEATURES = pd.DataFrame(
    {"time": np.arange(60) / 10, "ECOG_1": RNG.normal(0, 2000, 60).round(3), "Größe": RNG.normal(size=60)}
)
BEHAVIOUR = pd.DataFrame({"time": np.arange(150) / 25, "force": (1500 * np.sin(np.arange(150) / 9)).round(2)})
EVENTS = pd.DataFrame(
    {"onset": [0.5, 2.25, 4], "duration": [1, 1.5, 0.75], "trial_type": ["left hand", "pinça", "T1"]}
)


def text(frame, **how):
    return frame.to_csv(index=False, lineterminator="\n", **how)


def below_header(frame, line):
    return text(frame).replace("\n", f"\n{line}\n", 1)


def grouped(frame, marks):
    return frame.map(lambda v: v if isinstance(v, str) else f"{v:,}".translate(str.maketrans(",.", marks)))


VARIANTS = {
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda f: text(f, sep="\t").encode("utf-16"),
    "UTF-16 with no mark": lambda f: text(f).encode("utf-16-le"),
    "Windows-1252": lambda f: text(f).encode("cp1252"),
    "decomposed accents": lambda f: text(f).replace("ç", "c\u0327").replace("ö", "o\u0308"),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "CRLF": lambda f: text(f).replace("\n", "\r\n"),
    "CR": lambda f: text(f).replace("\n", "\r"),
    "semicolons and decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "thousands commas": lambda f: text(grouped(f, ",.")),
    "thousands points": lambda f: text(grouped(f, ".,"), sep=";"),
    "spaces": lambda f: text(f, sep=" "),
    "bars": lambda f: text(f, sep="|"),
    "padding": lambda f: text(f).replace(",", " , "),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "sep line": lambda f: "sep=;\n" + text(f, sep=";"),
    "upper case": lambda f: text(f.rename(columns=str.upper)),
    "reversed columns": lambda f: text(f.iloc[:, ::-1]),
    "row index": lambda f: f.to_csv(),
    "R row names": lambda f: f.set_axis(f.index + 1).to_csv(index_label=False),
    "titles": lambda f: "Session 3, day 2\nSubject,12\n\n" + text(f),
    "comments": lambda f: "# by hand, 2020\n" + below_header(f, "# start"),
    "commented header": lambda f: "# " + text(f),
    "unit row": lambda f: below_header(f, ",".join(["s"] + ["-"] * (f.shape[1] - 1))),
    "unit in the name": lambda f: text(
        f.rename(columns={"time": "Time (s)", "onset": "Onset [s]", "force": "force (N)"})
    ),
    "line break in a name": lambda f: text(f.rename(columns={"time": "time\n(s)", "onset": "onset\n(s)"})),
    "milliseconds": lambda f: text(
        f.assign(**{f.columns[0]: f.iloc[:, 0] * 1000}).rename(
            columns={"time": "time_ms", "onset": "onset_ms", "duration": "duration_s"}
        )
    ),
    "blank rows": lambda f: text(f).replace("\n", "\n\n", 3) + ",,\n,,\n",
    "trailing separators": lambda f: text(f).replace("\n", ",\n"),
    "a column of notes": lambda f: text(f.assign(notes="fine, so far")),
    "total row": lambda f: text(f) + "Total" + ",5" * (f.shape[1] - 1) + "\n",
    "typographic minus": lambda f: re.sub(r"(?<=,)-", "−", text(f)),
}


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def load_all(folder, variant):
    paths = [
        save(folder / f"{k}.csv", variant(frame)) for k, frame in enumerate([FEATURES, BEHAVIOUR, EVENTS])
    ]
    dataset = load_dataset(paths[0], target_path=paths[1], events_path=paths[2])
    (segment,) = dataset.segments
    inputs = segment.read(sorted(dataset.neural, key=str.casefold))
    return dataset.sfreq, inputs, segment.targets, segment.events


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_gives_the_clean_files_result(tmp_path, name):
    sfreq, inputs, targets, events = load_all(tmp_path, VARIANTS[name])
    assert sfreq == 10
    np.testing.assert_array_equal(inputs, FEATURES.iloc[:, 1:])
    np.testing.assert_allclose(targets[:, 0], 1500 * np.sin(np.arange(60) * 2.5 / 9), atol=5)
    np.testing.assert_allclose(targets, load_all(tmp_path, text)[2], atol=1e-6)
    assert events == [tuple(row) for row in EVENTS.itertuples(index=False)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a,b\n"1,234",1\n"2,500",2\n"7,000",3\n', "Line 2 has '1,234'.*data.decimal"),
        ("a,b\n1,1\n2,2\nabout 3,3\n4,4\n5,5\n", "Line 4 has 'about 3'"),
        ("a,b\n(1),1\n(2),2\n3,3\n(4),4\n5,5\n6,6\n(7),7\n", "'\\(1\\)'|Line"),
        ("a,b\n1,5,2,5\n3,5,4,5\n1,5,1,5\n", "more values than the 2 names"),
        ("a b c\n1 2 3\n1 3\n4 5 6\n7 8 9\n", "Line 3 .* 2 cells, not 3"),
        ("time,a\n0.3,1\n0.2,2\n0.1,3\n0,5\n", "do not rise"),
        ("a,b\n", "no rows of numbers"),
        ("", "empty"),
        ("a,b\n1,\x01\x02\n", "binary"),
    ],
)
def test_unclear_table_names_the_cause(tmp_path, content, message):
    with pytest.raises(cg.CortigraspError, match=message):
        load_dataset(save(tmp_path / "a.csv", content), sfreq=10)


@pytest.mark.parametrize(
    ("content", "settings", "names", "values"),
    [
        ('a\n"1,234"\n"2,500"\n', {"decimal": "point"}, ["a"], [[1234], [2500]]),
        ('a\n"1,234"\n"2,500"\n', {"decimal": "comma"}, ["a"], [[1.234], [2.5]]),
        ("a;b\n1.000;0,5\n2.500;1,5\n", {}, ["a", "b"], [[1000, 0.5], [2500, 1.5]]),
        ("force\n1,5\n2\n-3,25\n", {}, ["force"], [[1.5], [2], [-3.25]]),
        ("1,05\n-0,5\n2\n", {}, ["ch1"], [[1.05], [-0.5], [2]]),
        ("0.5,1\n2,3\n", {}, ["ch1", "ch2"], [[0.5, 1], [2, 3]]),
        ("0,1\n0.5,3\n4.5,5\n", {}, ["0", "1"], [[0.5, 3], [4.5, 5]]),
        ("x,1,2\n5,0.5,3\n2,4.5,5\n1,1,1\n", {}, ["x", "1", "2"], [[5, 0.5, 3], [2, 4.5, 5], [1, 1, 1]]),
        ("a,a,a-2\n1,2,3\n4,5,6\n", {}, ["a", "a-3", "a-2"], [[1, 2, 3], [4, 5, 6]]),
        ("a,b\n#DIV/0!,2\n,4\nn/a,5\n1,6\n", {}, ["a", "b"], [[np.nan, 2], [np.nan, 4], [np.nan, 5], [1, 6]]),
        ("a,b\nNaN,NaN\n,\n1,2\n3,4\n5,6\n", {}, ["a", "b"], [[np.nan] * 2, [1, 2], [3, 4], [5, 6]]),
        ("a,b\n1,2\n,\n,\n3,4\n,\n,\n", {}, ["a", "b"], [[1, 2], [np.nan] * 2, [np.nan] * 2, [3, 4]]),
        ("t,b\n0,2\n,\n,\n0.1,4\n0.2,5\n", {}, ["b"], [[2], [4], [5]]),
        (
            "Run 3, left\nx,1,2\n5,0.5,3\n2,4.5,5\n1,1,1\n",
            {},
            ["x", "1", "2"],
            [[5, 0.5, 3], [2, 4.5, 5], [1, 1, 1]],
        ),
        ("a,b\nµV,N\n1,2\n3,4\n", {}, ["a", "b"], [[1e-6, 2], [3e-6, 4]]),
        ("a,b\n1,2\n3,4\n5,6\n7", {}, ["a", "b"], [[1, 2], [3, 4], [5, 6]]),
        ("сила\n1\n2\n".encode("cp1251"), {"encoding": "cp1251"}, ["сила"], [[1], [2]]),
    ],
)
def test_small_table(tmp_path, content, settings, names, values):
    recording = cg.read(save(tmp_path / "a.csv", content), sfreq=10, **settings)
    assert recording.channel_names == names
    np.testing.assert_allclose(recording.get(names), values)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: t.strftime("%Y-%m-%dT%H:%M:%S.%f+01:00"),
        lambda t: t.strftime("%d.%m.%Y %H:%M:%S.%f"),
        lambda t: t.strftime("%m/%d/%Y %I:%M:%S.%f %p"),
        lambda t: t.strftime("%H:%M:%S.%f"),
        lambda t: t.timestamp(),
        lambda t: round(t.timestamp() * 1000),
        lambda t: t.timestamp() / 86400 + 25569,
    ],
)
def test_dates_give_the_rate_across_midnight(tmp_path, stamp):
    times = pd.date_range("2024-02-03 23:59:58", periods=80, freq="50ms")
    frame = pd.DataFrame({"Timestamp": [stamp(t) for t in times], "a": np.arange(80.0) % 7})
    dataset = load_dataset(save(tmp_path / "a.csv", text(frame)))
    assert (dataset.sfreq, dataset.neural, len(dataset.segments)) == (20, ["a"], 1)


@given(st.sampled_from([30, 128, 256, 512, 600, 950, 1200, 2000, 2048]), st.floats(0, 1e4))
def test_rate_comes_from_the_whole_span_of_rounded_stamps(tmp_path_factory, rate, start):
    frame = pd.DataFrame({"time (s)": (start + np.arange(3000) / rate).round(3), "a": 1.5})
    dataset = load_dataset(save(tmp_path_factory.mktemp("rate") / "a.csv", text(frame)))
    assert dataset.sfreq == pytest.approx(rate, rel=1e-3)
    assert len(dataset.segments) == 1


@pytest.mark.parametrize("shift", [0.1, 30, -3, -0.1])
def test_jump_in_time_splits_the_table(tmp_path, shift):
    frame = FEATURES.assign(time=(FEATURES.time + shift * (FEATURES.index >= 30)).round(3))
    dataset = load_dataset(save(tmp_path / "a.csv", text(frame)))
    assert (dataset.sfreq, [segment.n_samples for segment in dataset.segments]) == (10, [30, 30])


def test_time_with_no_clear_unit_asks_for_one(tmp_path, notices):
    path = save(tmp_path / "a.csv", text(FEATURES.assign(time=np.arange(60) * 0.5)))
    with pytest.raises(cg.CortigraspError, match="steps by 0.5.*data.time_unit"):
        cg.read(path)
    assert (cg.read(path, time_unit="ms").sfreq, cg.read(path, sfreq=2).sfreq) == (2000, 2)
    with pytest.raises(cg.CortigraspError, match="data.sfreq is 7 Hz.*2 Hz"):
        cg.read(path, sfreq=7, time_unit="s")
    assert cg.read(path, sfreq=7, time="none").sfreq == 7
    assert "is ignored" not in notices()
    assert cg.read(path, sfreq=7).sfreq == 7
    assert "is ignored" in notices()


def test_workbook_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FEATURES.to_excel(book, sheet_name="brain", startrow=2, startcol=1, index=False)
        BEHAVIOUR.to_excel(book, sheet_name="hand", index=False)
    dataset = load_dataset(
        tmp_path / "a.xlsx", sheet="brain", target_path=tmp_path / "a.xlsx", target_sheet="hand"
    )
    assert (dataset.neural, dataset.targets) == (["ECOG_1", "Größe"], ["force"])
    np.testing.assert_allclose(dataset.segments[0].read(dataset.neural), FEATURES.iloc[:, 1:])


@pytest.mark.parametrize(
    ("content", "settings", "expected"),
    [
        ("start,stop,Object\n1,2.5,can\n", {}, [(1, 1.5, "can")]),
        ("sample;code\n10;3\n25;4\n", {}, [(1, 0, "3"), (2.5, 0, "4")]),
        ("onset\tduration\ttrial_type\tvalue\n1\tn/a\tn/a\t7\n", {}, [(1, 0, "7")]),
        ("onset,label\n1500,a\n", {"events_unit": "ms"}, [(1.5, 0, "a")]),
        ("onset,label\n1500,a\n", {}, "past the end.*data.events_unit"),
        ("onset,offset\n1,2\n3,\n", {}, "Line 3 .* onset with no offset"),
        ("onset,offset\n3,2\n", {}, "ends before it starts"),
        ("onset,label\n", {}, "no events"),
        ("when,what\n1,a\n", {}, "no column of onsets"),
    ],
)
def test_events_table(tmp_path, content, settings, expected):
    paths = {
        "path": save(tmp_path / "a.csv", text(FEATURES)),
        "events_path": save(tmp_path / "e.csv", content),
    }
    if isinstance(expected, str):
        with pytest.raises(cg.CortigraspError, match=expected):
            load_dataset(**paths, **settings)
    else:
        assert load_dataset(**paths, **settings).segments[0].events == expected


@pytest.mark.parametrize(("n_lost", "lengths"), [(1, [599]), (100, [300, 200])])
def test_openbci_is_split_where_its_counter_skips_far(tmp_path, n_lost, lengths):
    rows = "".join(f"{k % 256}, {k}.5, 2\n" for k in range(600) if not 300 <= k < 300 + n_lost)
    head = "%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 250 Hz\n"
    assert [s.n_samples for s in load_dataset(save(tmp_path / "a.txt", head + rows)).segments] == lengths


def test_labchart_blocks_are_segments(shared):
    dataset = load_dataset(shared / "formats/csv/labchart.txt", targets="Pressure")
    assert [segment.n_samples for segment in dataset.segments] == [6000, 991]
    assert (dataset.units["Pressure"], dataset.segments[0].events[0]) == ("cmH2O", (1.93, 0, "INSPI"))


def test_written_text_is_no_formula_and_numbers_keep_every_digit(tmp_path):
    numbers = np.array([-0.1 + 1e-17, 1 / 3, np.nan, 1e-300])
    write_csv(
        tmp_path / "a.csv", {"=1+1": numbers, "<script>": ["=A1", " @x", -2, 'a,"b"'], "../x": range(4)}
    )
    with (tmp_path / "a.csv").open(newline="") as file:
        columns = list(zip(*csv.reader(file), strict=True))
    assert columns[0][0] == "'=1+1"
    assert columns[1] == ("<script>", "'=A1", "' @x", "-2", 'a,"b"')
    np.testing.assert_array_equal(cg.read(tmp_path / "a.csv", sfreq=1).get(["=1+1"])[:, 0], numbers)


@pytest.mark.filterwarnings("error")
def test_floats_are_read_to_their_last_digit(tmp_path):
    values = np.random.default_rng(0).standard_normal((500, 2)) * np.logspace(-30, 30, 500)[:, None]
    (tmp_path / "a.csv").write_text("a,b\n" + "".join(f"{a!r},{b!r}\n" for a, b in values.tolist()))
    np.testing.assert_array_equal(cg.read(tmp_path / "a.csv", sfreq=10).get(["a", "b"]), values)


@given(st.lists(st.floats(), min_size=1), st.booleans())
def test_floats_are_written_to_their_last_digit(tmp_path_factory, values, strided):
    path, column = tmp_path_factory.mktemp("csv") / "a.csv", np.repeat(values, 1 + strided)[:: 1 + strided]
    write_csv(path, {"a": column, "row": np.arange(len(column))})
    with path.open(newline="") as file:
        cells, rows = zip(*list(csv.reader(file))[1:], strict=True)
    assert list(rows) == [str(row) for row in range(len(column))]
    assert [cell == "" for cell in cells] == np.isnan(column).tolist()
    np.testing.assert_array_equal([float(cell or "nan") for cell in cells], column)
