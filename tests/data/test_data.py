from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import SEED, random_network
from helpers import write_idx, write_idx_folder
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset

import cqp_deploy
from cqp_deploy import InputError, SetupError
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.data.matching import coding_for, match
from cqp_deploy.ir.binning import Binning
from cqp_deploy.ir.history import History

X = np.random.default_rng(0).random((60, 6), dtype=np.float32)
Y = np.arange(60) % 3


def rows(data):
    splits = (data.train, data.validation, data.test)
    return sorted(
        (*x.ravel().tolist(), y) for s in splits for x, y in zip(s.inputs, s.labels, strict=True)
    )


def test_splits_share_no_sample_and_hold_every_class():
    data = load_dataset((X, Y))
    assert rows(data) == sorted((*x.tolist(), y) for x, y in zip(X, Y, strict=True))
    assert all(set(split.labels) == {0, 1, 2} for split in (data.train, data.validation, data.test))


def test_the_synthetic_benchmark_has_the_papers_sizes():
    data = load_dataset("synthetic")
    assert (len(data.train) + len(data.validation), len(data.test)) == (10_000, 2_000)
    assert (data.sample_shape, data.train.inputs.min(), data.train.inputs.max()) == ((784,), 0, 1)


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("inside", [".", "MNIST/raw"])
def test_idx_folders(digits, tmp_path, suffix, inside):
    write_idx_folder(tmp_path / inside, digits, suffix)
    data = load_dataset(tmp_path)
    assert (data.sample_shape, data.full_scale) == ((8, 8), 255)
    assert np.array_equal(data.test.inputs, digits.test.inputs * 15)
    assert np.array_equal(data.test.labels, digits.test.labels)


def test_labels_that_do_not_match_their_images_are_refused(digits, tmp_path):
    write_idx(write_idx_folder(tmp_path, digits) / "t10k-labels-idx1-ubyte.gz", np.zeros(3))
    with pytest.raises(InputError, match="360 samples, but labels"):
        load_dataset(tmp_path)


def test_a_download_goes_through_torchvision_once(digits, tmp_path, monkeypatch):
    from torchvision.datasets import MNIST

    calls = []
    monkeypatch.setenv("CQP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(
        MNIST,
        "download",
        lambda self: calls.append(write_idx_folder(tmp_path / self.raw_folder, digits, "")),
    )
    assert len(load_dataset("mnist").test) == len(load_dataset("mnist").test) == 360
    assert len(calls) == 1


def test_a_failed_download_names_the_way_round(tmp_path, monkeypatch):
    from torchvision.datasets import MNIST

    monkeypatch.setenv("CQP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(MNIST, "mirrors", [(tmp_path / "absent").as_uri() + "/"])
    with pytest.raises(SetupError, match=r"could not be downloaded.*IDX files"):
        load_dataset("mnist")
    assert not list((tmp_path / "data").iterdir())


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": X, "y": Y},
        {"arr_0": X, "arr_1": Y.astype(float)},
        {"images": X, "Labels": np.eye(3)[Y]},
        {"X_train": X[:40], "y_train": Y[:40, None], "X_test": X[40:], "y_test": Y[40:]},
    ],
)
def test_numpy_files_by_content(tmp_path, arrays):
    with (tmp_path / "data.csv").open("wb") as file:
        np.savez(file, **arrays)
    (tmp_path / "folder").mkdir()
    for name, values in arrays.items():
        np.save(tmp_path / "folder" / name, values)
    assert rows(load_dataset(tmp_path / "data.csv")) == rows(load_dataset((X, Y)))
    assert rows(load_dataset(tmp_path / "folder")) == rows(load_dataset((X, Y)))


@pytest.mark.parametrize(
    "data",
    [
        (torch.tensor(X), torch.tensor(Y)),
        TensorDataset(torch.tensor(X), torch.tensor(Y)),
        DataLoader(TensorDataset(torch.tensor(X), torch.tensor(Y)), batch_size=7, shuffle=True),
        {"train": (X[:40], Y[:40]), "test": (X[40:], Y[40:])},
    ],
)
def test_python_objects(data):
    assert rows(load_dataset(data)) == rows(load_dataset((X, Y)))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (
            {"x": np.where(np.arange(60)[:, None] == 7, np.nan, X), "y": Y},
            "NaN in 1 of 60 samples, first in sample 7",
        ),
        ({"x": X, "y": Y[:5]}, "60 samples, but labels"),
        ({"x": X, "y": Y + (np.arange(60) == 3) / 2}, "but for a few such as"),
        ({"x": X[:, 0], "y": Y}, "shape"),
        ({"first": X, "second": Y}, "which is which"),
        ({"x": np.array([{}, {}]), "y": Y}, "could run code"),
    ],
)
def test_bad_arrays(tmp_path, arrays, message):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load_dataset(tmp_path / "data.npz")


def test_huge_declared_sizes_are_refused_unread(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="more than the file holds"):
        load_dataset(tmp_path / "huge.npy")
    (tmp_path / "train-images-idx3-ubyte").write_bytes(b"\0\0\x08\x03" + b"\x7f\0\0\0" * 3)
    with pytest.raises(InputError, match="over the limit"):
        load_dataset(tmp_path)


def test_the_model_or_the_flag_says_whether_an_axis_is_time():
    cube = (np.random.default_rng(0).random((20, 5, 5)), np.arange(20) % 2)
    assert load_dataset(cube).steps is None
    assert load_dataset(cube, Hints(encoding="spikes")).steps == 5
    assert load_dataset(cube, Hints(features=5)).steps == 5
    assert load_dataset(cube, Hints(features=25)).steps is None


@pytest.mark.parametrize(("mode", "shape"), [("L", (4, 5)), ("RGB", (3, 4, 5))])
def test_image_folders(tmp_path, mode, shape):
    for number in range(24):
        folder = tmp_path / ("cat", "dög")[number % 2]
        folder.mkdir(exist_ok=True)
        Image.new("RGB", (5, 4), (200 * (number % 2), 0, 9)).convert(mode).save(
            folder / f"{number}.png"
        )
        (folder / ".DS_Store").write_text("junk")
    data = load_dataset(tmp_path)
    assert (data.class_names, data.sample_shape) == (("cat", "dög"), shape)
    assert np.array_equal(data.train.inputs[:, 0] > 50, data.train.labels)
    Image.new(mode, (9, 9)).save(tmp_path / "cat" / "odd.png")
    with pytest.raises(InputError, match=r"odd\.png"):
        load_dataset(tmp_path)


def test_event_recordings(tmp_path):
    events = [(3, 4, 1, 0), (5, 6, 0, 60_000), (0, 0, 0, 100_001)]
    content = b"".join(bytes([x, y]) + ((p << 23) | t).to_bytes(3, "big") for x, y, p, t in events)
    for split in ("Train", "Test"):
        (tmp_path / split / "7").mkdir(parents=True)
        (tmp_path / split / "7" / "1.bin").write_bytes(content)
    frames = load_dataset(tmp_path, Hints(steps=2)).test.inputs.reshape(2, 2, 34, 34)
    assert np.argwhere(frames).tolist() == [[0, 1, 4, 3], [1, 0, 6, 5]]


def write_events(folder, recordings):
    for number, events in enumerate(recordings):
        path = folder / str(number % 2) / f"{number}.bin"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(
            b"".join(bytes([x, y]) + ((p << 23) | t).to_bytes(3, "big") for x, y, p, t in events)
        )


@pytest.mark.parametrize(
    ("steps", "binning", "expected"),
    [
        (2, Binning(values="counts"), [3, 1]),
        (None, Binning(values="counts", window_ms=30), [2, 1, 1, 0]),
        (None, Binning(window_ms=30), [1, 1, 1, 0]),
        (2, Binning(values="counts", window_ms=30), [2, 1]),
        (6, Binning(values="counts", window_ms=30), [2, 1, 1, 0, 0, 0]),
    ],
)
def test_events_as_counts_or_spikes_by_steps_or_by_window(tmp_path, steps, binning, expected):
    times = (1000, 2000, 45_000, 70_000)
    write_events(tmp_path, [[*((3, 4, 1, t) for t in times), (0, 0, 0, 101_001)]])
    data = load_dataset(tmp_path, Hints(steps=steps, binning=binning))
    assert data.test.inputs.reshape(-1, 2, 34, 34)[:, 1, 4, 3].tolist() == expected
    assert ("30 ms" in data.notes[0], "as counts" in data.notes[0]) == (
        binning.window_ms is not None,
        binning.values == "counts",
    )


@pytest.mark.slow
def test_a_model_and_its_bundle_remember_how_events_were_binned(tmp_path):
    (folder := tmp_path / "events").mkdir()
    write_events(folder, [[(n % 2, 0, 0, 400 * t) for t in range(20 + n)] for n in range(20)])
    model = cqp_deploy.train(
        data=folder, hidden=[4], epochs=1, events="counts", window=4, out=tmp_path / "model"
    ).model
    bundle = cqp_deploy.export(model, out=tmp_path / "bundle").bundle
    for notes in (cqp_deploy.evaluate(model).notes, cqp_deploy.energy(bundle).notes):
        assert [n for n in notes if "binned" in n and "4 steps of 4 ms, as counts" in n]


def test_text_labels_keep_their_outputs_when_a_class_is_absent():
    data = load_dataset((X, np.array(["b", "c"])[Y % 2]))
    matched = match(
        data, replace(random_network((6, 3)), history=History(class_names=("a", "b", "c")))
    )
    assert np.array_equal(matched.test.labels, data.test.labels + 1)
    with pytest.raises(InputError, match="label 'c'"):
        match(data, replace(random_network((6, 2)), history=History(class_names=("a", "b"))))


@pytest.mark.parametrize("encoding", ["direct", "rate"])
def test_inputs_far_outside_the_unit_range_are_scaled(encoding):
    data = load_dataset((X * [1e4, 1, 1e-3, 5, 5, 0] - 3, Y))
    scaled = coding_for(data, encoding, centred=True).scale(data.train.inputs)
    assert 0.5 < np.abs(scaled[:, :5]).max(axis=0).min() <= np.abs(scaled).max() < 2


@pytest.mark.slow
def test_raw_negative_data_gives_the_same_answer_at_deployment(digits, tmp_path):
    raw = {}
    for name, split in (("train", digits.train), ("test", digits.test)):
        easy = np.isin(split.labels, (0, 3, 4))
        raw[name] = split.inputs[easy] * 300 - 2000, split.labels[easy]
    report = cqp_deploy.run(data=raw, hidden=[32], sparsity=0, seed=SEED, out=tmp_path)
    assert report.passed
    assert report.verify.accuracy == cqp_deploy.evaluate(tmp_path / "bundle", data=raw).accuracy
    assert report.verify.accuracy > 0.9
