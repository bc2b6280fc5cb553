import numpy as np
import pytest

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import read_path
from cqp_deploy.flow.sources import open_model
from cqp_deploy.importers.options import Options

VALUES = [[round(1.25 * row - 3, 2), 1000 + 7 * row, row / 8] for row in range(12)]
LABELS = ["café", "thé"] * 6


def table(delimiter=",", header=("a", "b", "c", "label"), order=(0, 1, 2, 3), labels=LABELS):
    rows = ([header] if header else []) + [
        [*v, label] for v, label in zip(VALUES, labels, strict=True)
    ]
    return "".join(delimiter.join(str(row[i]) for i in order) + "\n" for row in rows)


def read(tmp_path, content, **hints):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_path(path, Hints(**hints)).splits["train"]


VARIANTS = {
    "clean": table(),
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16": table("\t").encode("utf-16"),
    "UTF-16 with no mark": table().encode("utf-16-le"),
    "Windows code page": table().encode("cp1252"),
    "CRLF": table().replace("\n", "\r\n"),
    "CR": table().replace("\n", "\r"),
    "semicolons and decimal commas": table(";").replace(".", ","),
    "the same with no header": table(";", header=None).replace(".", ","),
    "Excel's sep line": "sep=;\n" + table(";"),
    "a title row": "Measurements, 2024\n\n" + table(),
    "a padded title row": "Measurements,,,\n,,,\n" + table(),
    "blank rows": table().replace("\n", "\n\n,,,\n"),
    "no header": table(header=None),
    "label first": table(order=(3, 0, 1, 2)),
    "label in the middle, no header": table(order=(0, 3, 1, 2), header=None),
    "another case": table(header=("A", "B", "C", " LABEL ")),
    "spaces": table(", "),
    "spaces alone": table(" "),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in table().splitlines()),
    "thousands marks": table("\t").replace("\t10", "\t1,0"),
    "pandas' index": "".join(
        f"{n - 1 if n else ''},{x}\n" for n, x in enumerate(table().splitlines())
    ),
    "NumPy's header": "# " + table(),
    "a column of remarks": table().replace("\n", ",checked\n"),
    "a row of totals": table() + "Total,12462,8.25\n",
    "a footer": table() + "\nExported today\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_table_as_people_save_it_reads_as_the_clean_one(tmp_path, name):
    samples = read(tmp_path, VARIANTS[name])
    assert np.array_equal(samples.inputs, np.float32(VALUES))
    assert samples.labels.tolist() == LABELS


def test_cyrillic_labels_in_their_code_page(tmp_path):
    labels = ["кошка", "собака"] * 6
    assert read(tmp_path, table(labels=labels).encode("cp1251")).labels.tolist() == labels


@pytest.mark.parametrize("order", [(3, 0, 1, 2), (0, 1, 3, 2)])
def test_numbered_classes_are_found_without_a_header(tmp_path, order):
    samples = read(tmp_path, table(header=None, order=order, labels=[0.0, 1.0, 2.0] * 4))
    assert np.array_equal(samples.inputs, np.float32(VALUES))
    assert samples.labels.tolist() == ["0", "1", "2"] * 4


@pytest.mark.slow
def test_a_model_finds_its_columns_by_title_in_any_order(tmp_path):
    (tmp_path / "first.csv").write_text(table(), "utf-8")
    (tmp_path / "second.csv").write_text(table(order=(2, 3, 0, 1)), "utf-8")
    (tmp_path / "third.csv").write_text(table(header=("a", "z", "c", "label")), "utf-8")
    model = cqp_deploy.train(
        data=tmp_path / "first.csv", hidden=[4], epochs=1, out=tmp_path / "m"
    ).model
    first, second = (
        open_model(model, data, Options())[1] for data in (None, tmp_path / "second.csv")
    )
    assert np.array_equal(first.train.inputs, second.train.inputs)
    with pytest.raises(InputError, match="lacks the input column 'b'"):
        cqp_deploy.evaluate(model, data=tmp_path / "third.csv")


def test_two_possible_label_columns_need_the_flag(tmp_path):
    content = "".join(f"{row % 2},{row / 7},{row % 3}\n" for row in range(12))
    with pytest.raises(InputError, match=r"column 1 and column 3.*--label-column"):
        read(tmp_path, content)
    assert read(tmp_path, content, label_column="3").labels.tolist() == ["0", "1", "2"] * 4
    assert read(tmp_path, content, label_column="none").labels is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table().replace("1014", "n/a"), r"row 4, column 2 \('b'\): 'n/a'"),
        (table().replace("1014", "NaN"), r"row 4, column 2"),
        (table().replace("1014", ""), r"row 4, column 2"),
        (table().replace("1014", "1e99"), r"row 4, column 2.*too large"),
        (table().replace("1014", "10,14"), r"row 4, column 5"),
        (table().replace("0.25,café", "0.25,"), r"row 4, column 4.*empty label"),
        (table().replace("0.25,café", "0.25,Café"), r"row 4, column 4.*only in case"),
        ("a\tlabel\n" + "1,234\tx\n" * 12, "decimal mark or a thousands mark"),
        (table().encode() + b"1,2,3,\xe9\n", "stray byte on line 14"),
        ("a,b,label\n", "no rows of numbers"),
    ],
)
def test_a_bad_cell_is_named_by_row_and_column(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_sample_that_equals_pandas_numbered_header_is_kept(tmp_path):
    rows = [[n % 4, n % 5, n % 3] for n in range(60)]
    assert [0, 1, 2] in rows
    (tmp_path / "a.csv").write_text("".join(f"{a},{b},{c}\n" for a, b, c in [[0, 1, 2], *rows]))
    contents = read_path(tmp_path / "a.csv", Hints(label_column="none"))
    assert contents.splits["train"].inputs.tolist() == rows
    assert any("Row 58 of a.csv" in note and "as a sample" in note for note in contents.notes)


@pytest.mark.parametrize(
    "part",
    [
        table(),
        table(header=("0", "1", "2", "label")),
        table(header=("0", "1", "2", "3")),
        table(header=("0", "1", "2", "3"), labels=[0, 1] * 6),
    ],
)
def test_files_that_were_joined_lose_their_repeated_header(tmp_path, part):
    assert np.array_equal(read(tmp_path, part * 2).inputs, np.float32(VALUES * 2))


def test_a_wide_numbered_header_is_no_sample_even_among_whole_numbers(tmp_path):
    part = ",".join(map(str, range(10))) + "\n" + "3,1,4,1,5,9,2,6,5,3\n" * 12
    (tmp_path / "a.csv").write_text(part * 2)
    contents = read_path(tmp_path / "a.csv", Hints(label_column="none"))
    assert len(contents.splits["train"].inputs) == 24
    assert any("Row 14 of a.csv" in note and "left out" in note for note in contents.notes)
