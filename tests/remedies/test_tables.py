"""Each message about arrays, tables and splits that names a flag: following it mends the problem."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from advice import assert_mended
from builders import random_network

import cqp_deploy
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.flow.sources import open_model, open_untrained
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.storage import save_network

X = np.random.default_rng(0).random((60, 4), np.float32)
SERIES = np.random.default_rng(1).random((60, 6, 4), np.float32)
Y = np.arange(60) % 3


def new(data, **options):
    """A call that reads the data as `train` does."""
    return lambda: open_untrained(data, Options(**options), "tuned", [4])[1]


def opened(model, data, purpose="scoring", **options):
    return lambda: open_model(model, data, Options(**options), purpose=purpose)[1]


def weights(outputs=3):
    torch.manual_seed(0)
    layers = {"fc1": torch.nn.Linear(4, 8), "fc2": torch.nn.Linear(8, outputs)}
    return torch.nn.ModuleDict(layers).state_dict()


@pytest.fixture
def table(tmp_path):
    def write(header, rows, encoding="utf-8"):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / "a.csv").write_text("\n".join(lines) + "\n", encoding)
        return tmp_path / "a.csv"

    return write


def test_data_that_is_called_test(tmp_path):
    np.savez(tmp_path / "test.npz", x=X[:21], y=Y[:21])

    def after():
        np.savez(tmp_path / "train.npz", x=X[21:], y=Y[21:])
        return new(tmp_path)()

    data = assert_mended("is called test data", "--data", new(tmp_path / "test.npz"), after)
    assert np.array_equal(data.test.inputs, X[:21])


def test_data_that_is_absent_or_does_not_fit(tmp_path):
    network = random_network((4, 3))
    fitting, moved = opened(network, (X, Y)), network.remembering(data=str(tmp_path / "gone"))
    assert_mended("inputs, but the data has", "--data", opened(network, (X[:, :3], Y)), fitting)
    assert_mended("is not there now", "--data", opened(moved, None), opened(moved, (X, Y)))
    data = assert_mended(
        "so seeded random input stands in", "--data", opened(network, None), fitting
    )
    assert np.array_equal(data.test.inputs, X)


def test_samples_that_were_trained_on():
    network, data = open_untrained((X[:40], Y[:40]), Options(), "tuned", [4])
    seen = opened(network, (data.train.inputs[:9], data.train.labels[:9]))
    assert_mended("in the model's training data", "--data", seen, opened(network, (X[40:], Y[40:])))


def test_a_time_axis_too_few_or_too_many():
    for encoding in ("direct", "rate"):
        before, after = new((X, Y), encoding="spikes"), new((X, Y), encoding=encoding)
        assert_mended("the data has no time axis", "--encoding", before, after)
    before, after = (
        opened(weights(), (SERIES, Y), encoding=x, beta=0.9) for x in ("direct", "spikes")
    )
    assert assert_mended("takes static input", "--encoding", before, after).steps == 6


def test_an_axis_that_was_guessed():
    series, images = (SERIES, Y), (SERIES[:, :4], Y)
    direct, spikes = new(series, encoding="direct"), new(images, encoding="spikes")
    assert assert_mended("read as steps × inputs.", "--encoding", new(series), direct).steps is None
    assert assert_mended("read as static images", "--encoding", new(images), spikes).steps == 4


def test_labels_of_another_kind():
    network, once, each = (
        random_network((4, 1), steps=6, encoding="spikes"),
        X[:, 0],
        SERIES[..., :1],
    )
    for targets, readout in ((once, "regression"), (each, "every-step")):
        data, wrong = (SERIES, targets), {"regression": "every-step"}.get(readout, "regression")
        right = opened(network, data, readout=readout)
        assert_mended(
            "but the data has continuous targets", "--readout", opened(network, data), right
        )
        found = assert_mended(
            "targets have the shape", "--readout", opened(network, data, readout=wrong), right
        )
        assert np.array_equal(found.test.labels.ravel(), targets.ravel())
    before, after = (opened(network, (SERIES, each), readout="every-step", steps=n) for n in (5, 6))
    assert_mended("targets have the shape", "--steps", before, after)
    before, after = (new((X, np.array(list("abc"))[Y]), readout=x) for x in ("regression", "count"))
    assert_mended("answers with values, but", "--readout", before, after)


def test_inputs_in_other_units():
    before, after = (
        opened(weights(), (X * 900, Y), normalize=x, beta=0.9) for x in (None, (0, 900))
    )
    assert_mended("where about 1 is", "--normalize", before, after)


@pytest.mark.parametrize("frames_a_step", [1, 2])
def test_series_of_another_length(tmp_path, frames_a_step):
    def predict(made_for, steps=None):
        network = random_network((4, 3), steps=made_for // frames_a_step, encoding="spikes")
        network = replace(network, coding=replace(network.coding, frames_a_step=frames_a_step))
        save_network(network.remembering(data_steps=made_for), tmp_path / "model")
        return cqp_deploy.predict(tmp_path / "model", data=SERIES, steps=steps)

    needed, right = 6 // frames_a_step, predict(6).predictions
    longer = assert_mended(
        "rest of each is cut", "--steps", lambda: predict(2), lambda: predict(2, needed)
    )
    shorter = assert_mended(
        "stop where they end", "--steps", lambda: predict(12), lambda: predict(12, needed)
    )
    assert longer.predictions == shorter.predictions == right
    assert all(f"--steps {needed};" in " ".join(predict(steps).notes) for steps in (2, 12))


def test_gaps(table):
    x, network = np.where(np.arange(60)[:, None] == 7, np.nan, X), random_network((4, 3))
    for data in ((x, Y), table("a,b,c,d,label", np.c_[x, Y])):
        for gaps, count in (("drop", 59), ("fill", 60)):
            mended = opened(network, data, gaps=gaps)
            found = assert_mended(
                "leaves out such samples", "--gaps", opened(network, data), mended
            )
            assert len(found.test) == count
        asked, dropping, filling = (
            opened(network, data, "predicting", gaps=g) for g in (None, "drop", "fill")
        )
        assert len(assert_mended("needs an answer", "--gaps", asked, filling).test) == 60
        assert_mended("those cannot go", "--gaps", dropping, filling)


def test_the_label_column(table):
    path = table("hand,a,pose", zip(["left", "right"] * 30, X[:, 0], Y, strict=True))
    chosen = new(path, label_column="pose")
    assert_mended("has no column", "--label-column", new(path, label_column="post"), chosen)
    data = assert_mended("could each be the label", "--label-column", new(path), chosen)
    assert data.input_names == ("a", "hand=left", "hand=right")
    path = table("a,b,pose", np.c_[X[:, :2], Y])
    data = assert_mended(
        "seems to be the label", "--label-column", new(path), new(path, label_column="b")
    )
    assert data.continuous
    path = table("a,b,c,d,e", np.c_[X, 7 * Y + 3])
    before, after = (partial(load_dataset, path, Hints(label_column=x)) for x in (None, "e"))
    assert assert_mended("no column was taken", "--label-column", before, after).class_names == (
        "3",
        "10",
        "17",
    )


def test_the_encoding_of_text(table):
    names = ["кошка", "собака"]
    path = table("a,label", zip(X[:, 0], names * 30, strict=True), "cp1251")
    named = new(path, text_encoding="cp1251")
    assert_mended("is not Unicode", "--text-encoding", new(path), named)
    wrong = new(path, text_encoding="utf-8")
    data = assert_mended("cannot be read as text", "--text-encoding", wrong, named)
    assert data.class_names == tuple(names)
    path = table("a,label", zip(X[:, 0], ["café", "thé"] * 30, strict=True))
    path.write_bytes(path.read_bytes() + b"0.5,th\xe9\n")
    latin = new(path, text_encoding="latin-1")
    assert_mended("nor is it a table of text", "--text-encoding", new(path), latin)


def test_tables_in_long_form(table):
    def series(change):
        rows = [[n // 5, n % 5, X[n, 0], n // 5 % 2] for n in range(60)]
        change(rows)
        path = table("trial,time,a,label", rows)
        return new(path), new(path, encoding="direct")

    found = [
        assert_mended("series of one length", "--encoding", *series(len)),
        assert_mended("The shorter ones end in zeros", "--encoding", *series(list.pop)),
        assert_mended(
            "more than one label", "--encoding", *series(lambda rows: rows.append([0, 5, 2, 1]))
        ),
        assert_mended(
            "a time comes twice", "--encoding", *series(lambda rows: rows.append([0, 0, 2, 0]))
        ),
    ]
    assert [len(x.train) + len(x.validation) + len(x.test) for x in found] == [60, 59, 61, 61]
