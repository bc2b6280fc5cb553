"""Images with their channels elsewhere or with no background, and events from HDF5 and tonic."""

import shutil

import h5py
import numpy as np
import pytest
import tonic
import torch
from builders import SEED
from PIL import Image
from torch import nn

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import load_dataset, read_path
from cqp_deploy.ir.binning import Binning

LABELS = np.arange(150) % 3
# Each class lights one colour.
IMAGES = (
    np.random.default_rng(0).random((150, 3, 6, 6), np.float32)
    * np.eye(3, dtype=np.float32)[LABELS, :, None, None]
)
CHANNELS_LAST = IMAGES.transpose(0, 2, 3, 1)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", ["16", "4c3"])
@pytest.mark.parametrize(("first", "second"), [(IMAGES, CHANNELS_LAST), (CHANNELS_LAST, IMAGES)])
def test_channels_are_moved_to_where_the_model_had_them(tmp_path, hidden, first, second):
    made = cqp_deploy.train(
        data=(first, LABELS), hidden=hidden, epochs=3, seed=SEED, out=tmp_path / "m"
    )
    found = cqp_deploy.evaluate(made.model, data=(second, LABELS))
    assert (found.accuracy, found.samples) == (made.accuracy, 30)
    assert found.accuracy > 0.8
    with pytest.raises(InputError, match="Transpose"):
        cqp_deploy.evaluate(made.model, data=(IMAGES.transpose(0, 2, 1, 3), LABELS))
    with pytest.raises(ValueError, match="transpose"):
        made.to_module()(torch.tensor(second))


def test_a_flat_foreign_model_gets_the_order_that_it_was_trained_on():
    module = nn.Sequential(nn.Linear(108, 3, bias=False), nn.ReLU(), nn.Linear(3, 3, bias=False))
    module[0].weight.data, module[2].weight.data = (
        torch.eye(3).repeat_interleave(36, 1),
        torch.eye(3),
    )
    assert cqp_deploy.evaluate(module, data=(CHANNELS_LAST, LABELS)).accuracy == 1


def drawings(folder, colour):
    strokes = np.random.default_rng(0).integers(0, 256, (12, 5, 4), np.uint8)
    for number, alpha in enumerate(strokes):
        (folder / f"c{number // 6}").mkdir(parents=True, exist_ok=True)
        pixels = np.dstack([np.full((5, 4, 3), colour, np.uint8), alpha])
        Image.fromarray(pixels).save(folder / f"c{number // 6}" / f"{number:02}.png")
    return strokes


@pytest.mark.parametrize("ink", [0, 255])
def test_strokes_on_nothing_in_a_zipped_folder(tmp_path, ink):
    strokes = drawings(tmp_path / "all" / "drawings", ink)
    archive = shutil.make_archive(tmp_path / "drawings", "zip", tmp_path / "all")
    samples = read_path(tmp_path / archive, Hints()).splits["train"]
    assert np.array_equal(samples.inputs, strokes)
    assert (samples.labels[-1], samples.names[-1]) == ("c1", "c1/11.png")


def test_colours_on_nothing_lie_on_white(tmp_path):
    alpha = drawings(tmp_path, (255, 0, 0))
    images = read_path(tmp_path, Hints()).splits["train"].inputs
    assert np.array_equal(images, np.stack([np.full_like(alpha, 255), 255 - alpha, 255 - alpha], 1))


def write_shd(path, recordings, kind=np.float32):
    with h5py.File(path, "w") as file:
        times = file.create_dataset("spikes/times", (len(recordings),), h5py.vlen_dtype(kind))
        units = file.create_dataset("spikes/units", (len(recordings),), h5py.vlen_dtype(np.uint16))
        for index, events in enumerate(recordings):
            times[index], units[index] = np.array(events).reshape(-1, 2).T
        file["labels"] = np.arange(len(recordings)) % 2


@pytest.mark.slow
def test_events_in_shds_layout(tmp_path):
    events = [(0.0, 3), (0.125, 3), (0.375, 699), (0.5, 1)]
    write_shd(tmp_path / "shd_train.h5", [events[: 1 + n % 4] for n in range(20)], np.float16)
    write_shd(tmp_path / "shd_test.h5", [events, []])
    data = load_dataset(tmp_path, Hints(binning=Binning(values="counts", window_ms=200)))
    assert (data.steps, data.sample_shape, data.test.labels.tolist()) == (3, (700,), [0, 1])
    found = {
        tuple(place): data.test.inputs[tuple(place)] for place in np.argwhere(data.test.inputs)
    }
    assert found == {(0, 0, 3): 2, (0, 1, 699): 1, (0, 2, 1): 1}


@pytest.mark.slow
def test_plain_arrays_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["train/images"], file["train/labels"] = IMAGES[:100], LABELS[:100]
        file["test/images"], file["test/labels"] = IMAGES[100:], LABELS[100:]
    assert np.array_equal(
        load_dataset(tmp_path / "data.h5").test.inputs, IMAGES[100:].reshape(50, -1)
    )


class Gestures(tonic.Dataset):
    sensor_size = (6, 5, 2)

    def __init__(self, transform=None):
        super().__init__("unused", transform=transform)

    def __len__(self):
        return 12

    def __getitem__(self, index):
        stream = np.random.default_rng(index)
        x, y, p = (stream.integers(0, size, 200) for size in self.sensor_size)
        events = tonic.io.make_structured_array(x, y, np.sort(stream.integers(0, 10**5, 200)), p)
        return (self.transform(events) if self.transform else events), index % 2


def test_a_tonic_data_set_is_binned_as_tonic_bins_it():
    framed = Gestures(tonic.transforms.ToFrame(Gestures.sensor_size, n_time_bins=7))
    theirs = load_dataset((framed, framed))
    ours = load_dataset((Gestures(), Gestures()), Hints(steps=7, binning=Binning(values="counts")))
    assert (ours.steps, ours.sample_shape) == (theirs.steps, theirs.sample_shape) == (7, (2, 5, 6))
    assert np.array_equal(ours.test.inputs, theirs.test.inputs)
    assert np.array_equal(ours.test.labels, theirs.test.labels)


def test_too_many_values_are_refused_before_they_are_binned():
    huge = Gestures()
    huge.sensor_size = (1280, 720, 2)
    with pytest.raises(InputError, match="over the limit"):
        load_dataset(huge, Hints(steps=1000))
