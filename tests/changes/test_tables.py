"""One thing in right data is changed. It is read as before, or a warning or an error names that thing."""

import csv
import random
from collections import namedtuple
from dataclasses import replace

import h5py
import numpy as np
import openpyxl
import pytest
import torch
from builders import random_network
from helpers import write_idx
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    Dataset,
    IterableDataset,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
)

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.flow.sources import data_for, open_untrained
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.storage import load_network, save_network

STEPS, INPUTS = 6, 4


def cases(changes, forms):
    """Each with a seed of its own."""
    for form in forms:
        marks = [pytest.mark.slow] if form == "hdf5" else []
        for change in changes:
            name = f"{form}-{change.__name__}"
            yield pytest.param(form, change, random.Random(name), id=name, marks=marks)


def assert_named(read, *words):
    try:
        said = read().doubts
    except InputError as error:
        said = [str(error)]
    assert any(all(word in message for word in words) for message in said), said


def assert_same(data, inputs, labels):
    assert data.doubts == ()
    assert np.array_equal(data.test.inputs.reshape(np.shape(inputs)), np.float32(inputs))
    assert [data.class_names[n] for n in data.test.labels] == list(map(str, labels))


# Arrays. A change edits them, and returns the words that must be said, if any.


def arrays_of(chance):
    stream = np.random.default_rng(chance.getrandbits(32))
    x, y = stream.integers(1, 99, (60, STEPS, INPUTS)).astype(float), np.arange(60) % 3
    return {"x_train": x[:39], "y_train": y[:39], "x_test": x[39:], "y_test": y[39:]}


def add_an_array(arrays, chance):
    name = chance.choice(["speaker", "weights", "x_test_2nd_sensor", "fold"])
    arrays[name] = np.arange(21) % 2
    return [name]


def add_a_split(arrays, chance):
    name = chance.choice(["x_dev", "extra", "holdout"])
    arrays[name] = arrays["x_test"][:7] + 1
    return [name]


def add_a_setting(arrays, chance):
    arrays[chance.choice(["fs", "num_samples", "data_version"])] = np.array(chance.random())


def rename_the_labels(arrays, chance):
    name = chance.choice(["answers", "truth", "test_target_lengths"])
    arrays[name] = arrays.pop("y_test")
    return [name]


def reorder_the_arrays(arrays, chance):
    for name in chance.sample(sorted(arrays), 4):
        arrays[name] = arrays.pop(name)


def leak(arrays, chance):
    count = chance.randint(3, 21)
    arrays["x_test"][:count] = arrays["x_train"][:count]
    return [f"{count} of the 21 test samples are also training"]


def number_from_one(arrays, chance):
    arrays[chance.choice(["y_test", "y_train"])] += 1
    return ["classes that no training sample has"]


def lose_a_class(arrays, chance):
    lost = chance.randrange(3)
    arrays["y_test"][arrays["y_test"] == lost] = (lost + 1) % 3
    return ["lack these classes", f"'{lost}'"]


def rescale_a_split(arrays, chance):
    arrays[chance.choice(["x_test", "x_train"])] /= chance.choice([100, 255])
    return ["Scale all splits alike"]


def add_an_offset(arrays, chance):
    step, place = chance.randrange(STEPS), chance.randrange(INPUTS)
    for name in ("x_train", "x_test"):
        arrays[name][:, step, place] += 1.7e9
    return [f"[{step}, {place}]", "32-bit"]


def as_source(form, arrays, folder):
    if form == "npz":
        np.savez(folder / "a.npz", **arrays)
        return folder / "a.npz"
    if form == "hdf5":
        with h5py.File(folder / "a.h5", "w") as file:
            file.update(arrays)
        return folder / "a.h5"
    pairs = {s: (arrays[f"x_{s}"], arrays.get(f"y_{s}")) for s in ("train", "test")}
    for name, values in arrays.items() if form == "npy" else ():
        np.save(folder / name, values)
    for split, (x, y) in pairs.items() if form == "idx" else ():
        write_idx(folder / f"{split}-images-idx3-ubyte", x)
        write_idx(folder / f"{split}-labels-idx1-ubyte", y)
    loaders = {
        s: DataLoader(list(zip(*pairs[s], strict=True)), 8) for s in pairs if form == "loader"
    }
    return {"dict": arrays, "pairs": pairs, "loader": loaders}.get(form, folder)


OF_NAMES = [add_an_array, add_a_split, add_a_setting, rename_the_labels, reorder_the_arrays]
OF_SPLITS = [leak, number_from_one, lose_a_class]


@pytest.mark.parametrize(
    ("form", "change", "chance"),
    [
        *cases(OF_NAMES, ["npz", "npy", "dict"]),
        *cases(OF_SPLITS, ["npz", "idx", "pairs", "loader"]),
        *cases([rescale_a_split, add_an_offset], ["npz", "dict", "loader"]),
        *cases([add_an_array, add_a_setting, leak], ["hdf5"]),
    ],
)
def test_arrays(tmp_path, form, change, chance):
    arrays = arrays_of(chance)
    words = change(arrays, chance)
    source = as_source(form, arrays, tmp_path)
    if words:
        assert_named(lambda: load_dataset(source), *words)
    else:
        assert_same(load_dataset(source), arrays["x_test"], arrays["y_test"])


# The parts of an item. A change returns them, and the words that must be said.


def length_before_the_label(x, length, y, number):
    return (x, length, y), None


def length_after_the_label(x, length, y, number):
    return (x, y, length), None


def mask_and_length(x, length, y, number):
    return (x, np.arange(STEPS) < length, length, y), None


def number_first(x, length, y, number):
    return (number, x, y), None


def path_last(x, length, y, number):
    return (x, y, f"clip{number}.wav"), None


def nested(x, length, y, number):
    return ((torch.tensor(x), torch.tensor(length)), y), None


def as_a_dict(x, length, y, number):
    return {"label": y, "length": length, "frames": x}, None


def as_a_named_tuple(x, length, y, number):
    return namedtuple("Item", "target data")(y, x), None


def speaker_last(x, length, y, number):
    return (x, y, number % 2), "item 3"


def second_input(x, length, y, number):
    return (x, x[0] + 1, y), "item 2"


def another_key(x, length, y, number):
    return {"x": x, "weight": number / 7, "y": y}, "weight"


class Items(Dataset):
    def __init__(self, items, classes=None, change=lambda x: x):
        self.items, self.classes, self.change = items, classes, change

    def __len__(self):
        return len(self.items)

    def __getitem__(self, number):
        return self.change(self.items[number])


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


OF_PARTS = [
    *(length_before_the_label, length_after_the_label, mask_and_length, number_first, path_last),
    *(nested, as_a_dict, as_a_named_tuple, speaker_last, second_input, another_key),
]


@pytest.mark.parametrize(("form", "change", "chance"), [*cases(OF_PARTS, ["dataset", "loader"])])
def test_parts(form, change, chance):
    arrays = arrays_of(chance)
    x, y, lengths = (
        arrays["x_test"],
        arrays["y_test"],
        [chance.randint(2, STEPS) for _ in range(21)],
    )
    x *= (np.arange(STEPS) < np.array(lengths)[:, None])[..., None]
    items, words = zip(*map(change, x, lengths, y, range(21)), strict=True)
    source = Items(items) if form == "dataset" else DataLoader(items, chance.randint(2, 9))
    data = load_dataset({"test": source})
    if words[0]:
        assert_named(lambda: data, words[0], "not used")
        data = replace(data, doubts=())
    assert_same(data, x, y)


LOADERS = {
    "shuffled": lambda items, size: DataLoader(items, size, shuffle=True),
    "own generator": lambda items, size: DataLoader(items, size, True, generator=torch.Generator()),
    "last batch dropped": lambda items, size: DataLoader(items, size, drop_last=True),
    "with replacement": lambda items, size: DataLoader(
        items, size, sampler=RandomSampler(items, True)
    ),
    "a few at a time": lambda items, size: DataLoader(
        items, size, sampler=RandomSampler(items, False, 5)
    ),
    "random subset": lambda items, size: DataLoader(
        items * 2, size, sampler=SubsetRandomSampler(range(21))
    ),
    "batch sampler": lambda items, size: DataLoader(
        items, batch_sampler=BatchSampler(range(21), size, True)
    ),
    "stream that drops": lambda items, size: DataLoader(Stream(items), size, drop_last=True),
    "unbatched": lambda items, size: DataLoader(items, None, shuffle=True),
}


@pytest.mark.parametrize("name", LOADERS)
def test_a_loader_is_answered_whole_and_in_its_data_sets_order(name):
    chance = random.Random(name)
    arrays = arrays_of(chance)
    items = list(zip(arrays["x_test"], arrays["y_test"], strict=True))
    loader = LOADERS[name](items, chance.choice([2, 4, 5, 8]))
    data = load_dataset(loader, Hints(INPUTS, purpose="predicting"))
    assert np.array_equal(data.test.inputs, arrays["x_test"])
    assert data.doubts == ()


def test_a_loader_that_cannot_be_put_in_order_is_named():
    class Doubling(DataLoader):
        def __iter__(self):
            return (2 * batch for batch in super().__iter__())

    loader = Doubling(torch.ones(20, 3), 4, shuffle=True)
    assert_named(lambda: load_dataset(loader), "Doubling", "shuffles")
    assert (load_dataset(loader).test.inputs == 2).all()


@pytest.mark.parametrize("seed", range(3))
def test_augmentation_does_not_hide_a_leak(seed):
    chance = random.Random(seed)
    arrays, shared = arrays_of(chance), chance.randint(1, 9)
    items = list(zip(arrays["x_train"], arrays["y_train"], strict=True))
    noisy = Items(items, change=lambda item: (item[0] + np.random.rand(), item[1]))
    given = {"train": Subset(noisy, range(21 + shared)), "test": Subset(noisy, range(21, 39))}
    state = np.random.get_state()[1].copy()
    one, other = load_dataset(given), load_dataset(given)
    assert_named(lambda: one, f"{shared} of the 18 test samples are also training")
    assert any("change at random" in note for note in one.notes)
    assert np.array_equal(one.test.inputs, other.test.inputs)
    assert np.array_equal(state, np.random.get_state()[1])


@pytest.mark.parametrize("form", ["split", "later", "joined"])
@pytest.mark.parametrize("order", ["cab", "bc", "ca"])
def test_classes_that_are_numbered_in_another_order_keep_their_names(form, order):
    def folder(classes, count):
        stream, classes = np.random.default_rng(count), list(classes)
        numbers = np.arange(count) % len(classes)
        return Items([(stream.random(3) + "abc".index(classes[n]), n) for n in numbers], classes)

    train, test = folder("abc", 30), folder(order, 12)
    if form == "later":
        data = data_for(
            open_untrained(train, Options(), "tuned", [4])[0], test, Options(), "scoring"
        )
    else:
        data = load_dataset(
            {"train": train, "test": test} if form == "split" else ConcatDataset([train, test])
        )
    for split in (data.train, data.test):
        assert split.labels is None or np.array_equal(split.labels, split.inputs[:, 0] // 1)
    assert any("renumbered" in note for note in data.notes)


@pytest.mark.parametrize("form", ["array", "list", "loader", "npz"])
@pytest.mark.parametrize("more", [-2, 0, 1, 30])
def test_a_series_of_another_length_is_named(tmp_path, form, more):
    network = random_network((INPUTS, 3), steps=STEPS, encoding="spikes")
    save_network(network.remembering(data_steps=STEPS), tmp_path / "model")
    x = np.random.default_rng(abs(more)).random((9, STEPS + more, INPUTS), np.float32)
    np.savez(tmp_path / "x.npz", x=x)
    given = {"array": x, "list": list(x), "loader": DataLoader(x, 4), "npz": tmp_path / "x.npz"}[
        form
    ]
    result = cqp_deploy.predict(tmp_path / "model", data=given)
    said = [each.text for each in result.warnings if f"have {STEPS + more} steps" in each.text]
    assert len(result.predictions) == 9
    assert [f" {STEPS}" in text for text in said] == ([True] if more else [])


# Tables, as columns by title. A model is made for one, and then given a changed one.

REGIONS = ["east", "north", "south west"]


def columns_of(chance, count=36):
    return {
        "region": [REGIONS[row // 2 % 3] for row in range(count)],
        "age": [chance.randint(18, 80) + 0.5 for _ in range(count)],
        "doors": [("2", "4", "5more")[row // 3 % 3] for row in range(count)],
        "mass": [chance.randint(1, 999) / 4 for _ in range(count)],
        "label": [("ill", "well")[row % 2] for row in range(count)],
    }


def one_hot(columns):
    names = ("age", "mass", "region", "doors")
    return [
        [age, mass, *(region == x for x in REGIONS), *(doors == x for x in ("2", "4", "5more"))]
        for age, mass, region, doors in zip(*map(columns.get, names), strict=True)
    ]


def write_table(form, columns, path):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    elif form == "parquet":
        parquet = pytest.importorskip("pyarrow.parquet")
        parquet.write_table(pytest.importorskip("pyarrow").table(columns), path)
    else:
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows[form == "headerless" :])
    return path


def reorder_the_columns(columns, chance):
    for title in chance.sample(sorted(columns), len(columns)):
        columns[title] = columns.pop(title)


def keep_one_category(columns, chance):
    title = chance.choice(["region", "doors"])
    columns[title] = [chance.choice(columns[title])] * len(columns[title])


def reorder_the_rows(columns, chance):
    order = chance.sample(range(36), 36)
    columns.update({title: [cells[row] for row in order] for title, cells in columns.items()})


def add_a_remark(columns, chance):
    columns["comment"] = [chance.choice(["", "checked", "do again"]) for _ in columns["age"]]


def add_a_column(columns, chance):
    columns[title := chance.choice(["height", "dose"])] = [chance.random() for _ in columns["age"]]
    return [title]


def rename_a_column(columns, chance):
    columns["other"] = columns.pop(title := chance.choice(["region", "age", "doors"]))
    return [title]


def add_a_category(columns, chance):
    columns["region"][chance.randrange(36)] = value = chance.choice(["west", "nort"])
    return [value, "column 1"]


def rename_a_class(columns, chance):
    columns["label"][chance.randrange(36)] = "cured"
    return ["cured"]


def offset_a_column(columns, chance):
    columns["mass"] = [mass + 1e9 for mass in columns["mass"]]
    return ["column 4", "32-bit"]


OF_CELLS = [keep_one_category, reorder_the_rows, add_a_category, rename_a_class, offset_a_column]
OF_COLUMNS = [reorder_the_columns, add_a_remark, add_a_column, rename_a_column]


@pytest.mark.parametrize(
    ("form", "change", "chance"),
    [*cases(OF_CELLS + OF_COLUMNS, ["csv", "xlsx", "parquet"]), *cases(OF_CELLS, ["headerless"])],
)
def test_tables(tmp_path, form, change, chance):
    first = write_table("csv", columns_of(chance), tmp_path / "first")
    network, data = open_untrained(first, Options(), "tuned", [4])
    assert data.doubts == ()
    save_network(network, tmp_path / "model")
    columns = columns_of(chance)
    words = change(columns, chance)
    later = write_table(form, columns, tmp_path / "later")

    def read():
        return data_for(load_network(tmp_path / "model"), later, Options(), "scoring")

    if words:
        assert_named(read, *words)
    else:
        assert_same(read(), one_hot(columns), columns["label"])


@pytest.mark.parametrize("state", ["visible", "hidden"])
def test_another_sheet_of_samples_is_named(tmp_path, state):
    book = openpyxl.load_workbook(
        write_table("xlsx", columns_of(random.Random(0)), tmp_path / "a.xlsx")
    )
    more = book.copy_worksheet(book.active)
    more.title, more.sheet_state = "Day 2", state
    book.save(tmp_path / "a.xlsx")
    assert_named(lambda: load_dataset(tmp_path / "a.xlsx"), "Day 2")
