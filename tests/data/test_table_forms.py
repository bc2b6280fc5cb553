"""Tables in other formats and shapes: workbooks, Parquet, series in long form, gaps, and IDs."""

import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pyarrow
import pytest
from builders import SEED
from pyarrow import parquet

import cqp_deploy
from cqp_deploy import InputError, SetupError
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import load_dataset, read_path

VALUES = np.random.default_rng(0).random((60, 2)).round(3)
LABELS = ["walk", "run", "sit"] * 20
ROWS = [[*values, label] for values, label in zip(VALUES.tolist(), LABELS, strict=True)]
HEADER = ["ax", "ay", "label"]


def csv_file(path, header, rows, encoding="utf-8"):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]), encoding)
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_clean(contents):
    assert np.array_equal(contents.splits["train"].inputs, np.float32(VALUES))
    assert (contents.splits["train"].labels.tolist(), contents.input_names) == (
        LABELS,
        ("ax", "ay"),
    )


SHEETS = {
    "plain": {"Sheet1": [HEADER, *ROWS]},
    "a title and a margin": {"s": [["Study 7"], [], *([None, *row] for row in [HEADER, *ROWS])]},
    "a cover sheet": {"About": [["Made in", 2024]], "Data": [HEADER, *ROWS]},
    "numbers as text": {
        "s": [HEADER, *([str(cell).replace(".", ",") for cell in row] for row in ROWS)]
    },
}


@pytest.mark.parametrize("name", SHEETS)
def test_a_workbook_reads_as_the_csv_whatever_it_is_called(tmp_path, name):
    assert_clean(read_path(workbook(tmp_path / "data.csv", **SHEETS[name]), Hints()))


def test_sheets_that_are_named_for_splits(tmp_path):
    path = workbook(tmp_path / "data.xlsx", Test=[HEADER, *ROWS[:15]], Train=[HEADER, *ROWS[15:]])
    assert np.array_equal(load_dataset(path).test.inputs, np.float32(VALUES[:15]))


def test_parquet_with_plain_columns_or_lists(tmp_path, monkeypatch):
    path, columns = (
        tmp_path / "data.parquet",
        dict(zip(HEADER, zip(*ROWS, strict=True), strict=True)),
    )
    parquet.write_table(pyarrow.table(columns | {"__index_level_0__": range(60)}), path)
    assert_clean(read_path(path, Hints()))
    parquet.write_table(pyarrow.table({"x": VALUES.tolist(), "label": LABELS}), path)
    assert np.array_equal(read_path(path, Hints()).splits["train"].inputs, np.float32(VALUES))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(SetupError, match="pip install pyarrow"):
        load_dataset(path)


def test_a_zipped_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.write(csv_file(tmp_path / "a.csv", HEADER, ROWS), "study/a.csv")
        archive.writestr("__MACOSX/study/._a.csv", "junk")
    assert_clean(read_path(tmp_path / "data.zip", Hints()))


@pytest.mark.parametrize(
    ("head", "cause"),
    [(b"\xd0\xcf\x11\xe0", "old Excel"), (b"\x1f\x8b\x08", "gzip"), (b"\x80\x04", "pickle")],
)
def test_a_format_that_is_not_read_is_named(tmp_path, head, cause):
    (tmp_path / "data").write_bytes(head + bytes(50))
    with pytest.raises(InputError, match=cause):
        load_dataset(tmp_path / "data")


@pytest.mark.parametrize(
    "title", ["time", "Time (s)", "timestamp_ms", "t", "ID", "subject_id", "Trial No"]
)
def test_a_time_or_an_id_is_no_input(tmp_path, title):
    rows = [[number, *row] for number, row in enumerate(ROWS)]
    contents = read_path(csv_file(tmp_path / "a.csv", [title, *HEADER], rows), Hints())
    assert_clean(contents)
    assert any(f"('{title}') is a time or an ID" in note for note in contents.notes)


@pytest.mark.parametrize("titles", [["T", "reaction_time"], ["t1", "t2"], ["row_1", "row_2"]])
def test_measurements_with_like_titles_stay(tmp_path, titles):
    contents = read_path(csv_file(tmp_path / "a.csv", [*titles, "label"], ROWS), Hints())
    assert (contents.input_names, contents.doubts) == (tuple(titles), [])


@pytest.mark.slow
def test_a_rising_column_with_another_title_is_warned_of(tmp_path):
    path = csv_file(
        tmp_path / "a.csv", ["Zeit", *HEADER], [[n / 50, *row] for n, row in enumerate(ROWS)]
    )
    found = cqp_deploy.train(data=path, hidden=[4], epochs=1, out=tmp_path / "m")
    assert any("('Zeit') of a.csv looks like a time" in warning.text for warning in found.warnings)


def test_a_model_that_was_made_with_a_time_column_keeps_it(tmp_path):
    path = csv_file(
        tmp_path / "a.csv", ["time", *HEADER], [[n, *row] for n, row in enumerate(ROWS)]
    )
    for hints in (Hints(input_names=("time", "ax", "ay")), Hints(features=3)):
        contents = read_path(path, hints)
        assert (contents.splits["train"].inputs.shape, len(contents.doubts)) == ((60, 3), 1)


@pytest.mark.parametrize("restarting", [False, True])
def test_a_long_table_becomes_series_in_the_order_of_their_times(tmp_path, restarting):
    series = np.random.default_rng(0).random((12, 11, 2)).round(3)
    rows = [
        [trial // 2 if restarting else trial, step / 10, *series[trial, step], "ab"[trial % 2]]
        for step in reversed(range(11))
        for trial in range(12)
        if (trial, step) != (3, 10)
    ]
    rows.sort(key=lambda row: (row[0], row[-1]))
    series[3, 10] = 0
    path = csv_file(tmp_path / "a.csv", ["trial", "time", *HEADER], rows)
    samples = read_path(path, Hints()).splits["train"]
    assert np.array_equal(samples.inputs, np.float32(series))
    assert samples.labels.tolist() == ["a", "b"] * 6
    assert load_dataset(path, Hints(encoding="direct")).steps is None


def test_targets_that_change_along_a_series_are_one_a_step(tmp_path):
    rows = [[n // 5, n % 5, n % 7, n / 8 + 0.01] for n in range(100)]
    data = load_dataset(csv_file(tmp_path / "a.csv", ["trial", "step", "x", "target"], rows))
    assert (data.steps, data.train.labels.shape[1:], data.continuous) == (5, (5, 1), True)


@pytest.mark.slow
def test_gaps_are_counted_and_can_be_dropped_or_filled(tmp_path):
    rows = [list(row) for row in ROWS]
    rows[4][0], rows[4][1], rows[9][1], rows[20][2] = "", "NaN", "?", ""
    path = csv_file(tmp_path / "a.csv", HEADER, rows)
    with pytest.raises(InputError, match=r"row 6, column 1.* 4 gaps in 3 of 60 rows.*--gaps drop"):
        load_dataset(path)
    dropped, filled = (load_dataset(path, Hints(gaps=way)) for way in ("drop", "fill"))
    assert [len(d.train) + len(d.validation) + len(d.test) for d in (dropped, filled)] == [57, 59]
    assert filled.fillers == pytest.approx(np.median(filled.train.inputs, axis=0))
    model = cqp_deploy.train(data=path, gaps="fill", hidden=[4], epochs=1, out=tmp_path / "m").model
    assert len(cqp_deploy.predict(model).predictions) == 60


def test_a_column_of_text_beside_numbered_classes_needs_the_flag(tmp_path):
    rows = [[a, b, ("left", "right")[n % 2], n % 3] for n, (a, b) in enumerate(VALUES)]
    path = csv_file(tmp_path / "a.csv", ["ax", "ay", "hand", "gesture"], rows)
    with pytest.raises(InputError, match=r"'hand'.*'gesture'.*--label-column"):
        load_dataset(path)
    assert load_dataset(path, Hints(label_column="gesture")).class_names == ("0", "1", "2")


@pytest.mark.slow
@pytest.mark.parametrize(("encoding", "names"), [("cp1251", ("Ёж", "Як")), ("gbk", ("猫", "狗"))])
def test_a_named_encoding_is_used_and_remembered(tmp_path, encoding, names):
    rows = [[a, b, names[n % 2]] for n, (a, b) in enumerate(VALUES)]
    path = csv_file(tmp_path / "a.csv", HEADER, rows, encoding)
    assert any(
        "--text-encoding" in text
        for text in (*load_dataset(path).doubts, *load_dataset(path).notes)
    )
    made = cqp_deploy.train(
        data=path, text_encoding=encoding, hidden=[4], epochs=1, out=tmp_path / "m"
    )
    assert set(cqp_deploy.inspect(made.model).class_names) == set(names)
    assert cqp_deploy.evaluate(made.model).accuracy == made.accuracy


@pytest.mark.slow
def test_whole_amounts_are_not_taken_for_classes(tmp_path):
    values = np.random.default_rng(0).random((300, 2)).round(3)
    amounts = (1000 + values @ [3000, 1000]).astype(int)
    rows = [[a, b, amount] for (a, b), amount in zip(values, amounts, strict=True)]
    path = csv_file(tmp_path / "a.csv", ["a", "b", "target"], rows)
    with pytest.raises(InputError, match="--readout regression"):
        cqp_deploy.train(data=path, out=tmp_path / "m")
    found = cqp_deploy.train(
        data=path, readout="regression", hidden=[16], seed=SEED, out=tmp_path / "m"
    )
    assert found.rmse < 0.2 * amounts.std()


def test_what_a_large_tables_sample_misses_is_still_read(tmp_path):
    rows = [[n % 5, "", n % 2] for n in range(60_000)]
    rows[40_001] = ['"2,5"', 7, 1]
    samples = read_path(
        csv_file(tmp_path / "a.csv", HEADER, rows), Hints(gaps="fill", label_column="3")
    ).splits["train"]
    assert samples.inputs[40_001].tolist() == [2.5, 7]
    assert len(samples.inputs) == 60_000


def test_a_table_is_not_held_as_text(tmp_path):
    values = np.random.default_rng(0).random((3000, 100))
    path = tmp_path / "a.csv"
    np.savetxt(path, np.c_[values, np.arange(3000) % 2], "%.6f", ",")
    tracemalloc.start()
    data = load_dataset(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (data.sample_shape, data.class_names) == ((100,), ("0", "1"))
    assert peak < 5 * path.stat().st_size
