"""Columns of text: categories are inputs, and what is left out is said."""

import numpy as np
import pytest

from cqp_deploy import InputError
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import load_dataset, read_path
from cqp_deploy.data.matching import coding_for

ROWS = range(36)
COLOURS = [("red", "dark green", "blue")[n % 3] for n in ROWS]
SIZES = [("big", "small")[n // 3 % 2] for n in ROWS]
LABELS = [("ill", "well")[n // 6 % 2] for n in ROWS]
AGES = [f"{7 * n % 36}.5" for n in ROWS]
ONE_HOT = [
    [colour == "blue", colour == "dark green", colour == "red", size == "big", size == "small"]
    for colour, size in zip(COLOURS, SIZES, strict=True)
]


@pytest.fixture
def table(tmp_path):
    def write(delimiter=",", header=True, name="a.csv", **columns):
        rows = [list(columns)] * header + list(zip(*columns.values(), strict=True))
        (tmp_path / name).write_text("".join(delimiter.join(row) + "\n" for row in rows))
        return tmp_path / name

    return write


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|"])
@pytest.mark.parametrize("header", [True, False])
def test_a_table_of_only_categories(table, delimiter, header):
    path = table(delimiter, header, colour=COLOURS, label=LABELS, size=SIZES)
    found = read_path(path, Hints(label_column="2"))
    assert found.splits["train"].inputs.tolist() == ONE_HOT
    assert (found.splits["train"].labels.tolist(), list(found.doubts)) == (LABELS, [])


def test_categories_beside_decimal_commas(table):
    ages = [age.replace(".", ",") for age in AGES]
    found = read_path(table(";", label=LABELS, colour=COLOURS, size=SIZES, age=ages), Hints())
    assert np.array_equal(found.splits["train"].inputs, np.c_[np.float32(AGES), ONE_HOT])


@pytest.mark.parametrize("header", [True, False])
def test_a_test_file_gets_the_training_files_categories(table, tmp_path, header):
    table(header=header, name="train.csv", age=AGES, colour=COLOURS, label=LABELS)
    table(
        header=header,
        name="test.csv",
        age=["10.1", "20.2"],
        colour=["Red", "pink"],
        label=["ill"] * 2,
    )
    found = load_dataset(tmp_path, Hints(label_column="3"))
    assert found.test.inputs[:, 1:].tolist() == [[0, 0, 1], [0, 0, 0]]
    assert ["'pink'" in doubt for doubt in found.doubts] == [True]


def test_a_missing_category_is_one_of_its_own(table):
    found = load_dataset(table(colour=["", "?", *COLOURS[2:]], age=AGES, label=LABELS))
    assert found.categories[0].values == ("(missing)", "blue", "dark green", "red")


@pytest.mark.parametrize(
    ("title", "cells", "warning"),
    [
        ("comment", SIZES, None),
        ("said", [f"the {size} one was seen again today" for size in SIZES], None),
        ("who", [f"person {n}" for n in ROWS], None),
        ("day", [f"2024-01-0{1 + n % 3}" for n in ROWS], None),
        ("class_name", [label.upper() for label in LABELS], None),
        ("mass", [f"{n} kg" for n in ROWS], "have units"),
        ("set", [("train", "test")[n % 2] for n in ROWS], "names splits"),
    ],
)
def test_other_text_is_left_out_and_said(table, title, cells, warning):
    found = load_dataset(table(age=AGES, label=LABELS, **{title: cells}))
    assert found.input_names == ("age",)
    assert any(title in note and "left out" in note for note in found.notes)
    assert [warning in doubt for doubt in found.doubts] == ([True] if warning else [])


def test_a_category_that_gives_the_label_away_is_named(table):
    found = load_dataset(table(age=AGES, ward=[label[0] for label in LABELS], label=LABELS))
    assert "'ward'" in found.doubts[0]


def test_a_stray_word_makes_no_category_of_numbers(table):
    with pytest.raises(InputError, match="'two' is not a number"):
        load_dataset(table(doors=["two", *(str(n % 3) for n in ROWS[1:])], label=LABELS))


def test_a_model_that_was_made_without_categories_reads_its_table_as_before(table):
    path = table(age=AGES, colour=COLOURS, label=LABELS)
    for hints in (Hints(1), Hints(1, input_names=("age",))):
        found = read_path(path, hints)
        assert np.array_equal(found.splits["train"].inputs[:, 0], np.float32(AGES))
        assert (found.splits["train"].inputs.shape, list(found.doubts)) == ((36, 1), [])
    assert "get_dummies" in read_path(path, Hints(4)).doubts[0]


def test_categories_are_not_rescaled_with_large_numbers(table):
    data = load_dataset(table(pay=[f"{age}e5" for age in AGES], colour=COLOURS, label=LABELS))
    scaled = coding_for(data, None, centred=True).scale(data.train.inputs)
    assert np.array_equal(scaled[:, 1:], data.train.inputs[:, 1:])
    assert scaled[:, 0].std() == pytest.approx(0.5, abs=1e-3)


def test_a_first_row_that_is_mostly_gaps_is_no_title(table):
    columns = {title: ["", *AGES[1:]] for title in "bcd"}
    with pytest.raises(InputError, match=r"row 2, column 2.*is a gap"):
        load_dataset(table(a=AGES, **columns, label=["", *"01" * 17, "0"]))


def test_two_spellings_of_a_category_are_named(table):
    found = load_dataset(table(colour=["Red.", *COLOURS[1:]], age=AGES, label=LABELS))
    assert "'Red.', 'red'" in found.doubts[0]


def test_a_title_of_time_may_head_categories_and_total_may_be_one(table):
    kinds = ["part"] * 34 + ["total"] * 2
    found = read_path(table(kind=kinds, time=SIZES, label=LABELS), Hints())
    assert found.input_names == ("kind=part", "kind=total", "time=big", "time=small")
    assert len(found.splits["train"].inputs) == 36


def test_a_target_may_be_mostly_whole(table):
    targets = [f"{n}.5" if n % 3 == 0 else str(n) for n in ROWS]
    found = read_path(table(age=AGES, target=targets), Hints())
    assert np.array_equal(found.splits["train"].labels, np.float32(targets))
