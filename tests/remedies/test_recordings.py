"""Each flag that a message on folders, images and recordings names does what the message says."""

import numpy as np
import pytest
import snntorch
import torch
from advice import assert_mended
from helpers import write_idx_folder
from PIL import Image
from recording_files import SIZE, random_events, tones, write_classes, write_events, write_sounds
from torch import nn

import cqp_deploy
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.importers.options import Options
from cqp_deploy.support import limits


def loading(data, **flags):
    return lambda: load_dataset(data, Options(**flags).hints(None, None))


def events_in(folder, start=0, **options):
    recordings = [random_events(n, **options) for n in range(8)]
    for events in recordings:
        events["t"] += start
    write_events(folder, recordings)
    return folder


def test_data_that_is_not_there(tmp_path, digits, monkeypatch):
    from torchvision.datasets import MNIST

    folder = write_idx_folder(tmp_path / "idx", digits)
    assert_mended("neither a known name", "--data", loading("digit"), loading("digits"))
    assert_mended("one IDX file", "--data", loading(min(folder.iterdir())), loading(folder))
    monkeypatch.setenv("CQP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(MNIST, "mirrors", [(tmp_path / "absent").as_uri() + "/"])
    data = assert_mended("could not be downloaded", "--data", loading("mnist"), loading(folder))
    assert np.array_equal(data.test.labels, digits.test.labels)


def test_the_note_on_binning(tmp_path):
    usual = loading(events_in(tmp_path, start=2000))
    framed = loading(tmp_path, window=25, steps=6)
    assert assert_mended("equal spans (", "--steps --window", usual, framed).steps == 6
    counted = loading(tmp_path, events="counts", steps=1)
    assert assert_mended("counts keeps them", "--events", usual, counted).train.inputs.max() > 1
    from_zero = loading(tmp_path, event_origin="zero", window=1)
    data = assert_mended("at its first event, unless", "--event-origin", usual, from_zero)
    assert data.train.inputs.any(axis=(0, 2))[:3].tolist() == [False, False, True]


@pytest.mark.parametrize("flags", [{"steps": 20}, {"window": 5}, {"events": "spikes"}])
def test_too_many_events_in_a_step(tmp_path, flags):
    given = {"steps": 2, "events": "counts"}
    before = loading(events_in(tmp_path, size=(1, 1), count=2000), **given)
    after = loading(tmp_path, **given | flags)
    assert_mended("255 is the most", "--steps --window --events", before, after)


@pytest.mark.parametrize("flags", [{"steps": 11}, {"window": 21}])
def test_events_after_the_last_step(tmp_path, flags):
    given = {"steps": 5, "window": 10, "events": "counts"}
    before, after = loading(events_in(tmp_path), **given), loading(tmp_path, **given | flags)
    data = assert_mended("events come after the last step", "--steps --window", before, after)
    assert data.train.inputs[0].sum() == 300


def test_too_many_steps(tmp_path, monkeypatch):
    before = loading(events_in(tmp_path), window=0.001)
    assert_mended("That --window makes", "--window", before, loading(tmp_path, window=10))
    monkeypatch.setattr(limits, "MAX_DATA_ELEMENTS", 8 * 5 * 2 * np.prod(SIZE))
    assert_mended(
        "That is over the limit", "--steps", loading(tmp_path), loading(tmp_path, steps=5)
    )


def test_clocks_that_do_not_start_with_the_recording(tmp_path):
    zero, first = {"event_origin": "zero", "window": 10}, {"event_origin": "first", "window": 10}
    folder = events_in(tmp_path, start=10**12)
    assert_mended(
        "so their clock", "--event-origin", loading(folder, **zero), loading(folder, **first)
    )
    events_in(folder, start=-5000)
    assert_mended(
        "before time 0", "--event-origin", loading(folder, **zero), loading(folder, **first)
    )
    events_in(folder, start=50_000)
    assert_mended(
        "that wait was left out", "--event-origin", loading(folder), loading(folder, **zero)
    )


def bursts(count):
    """Class 1 has the same burst as class 0, but 60 ms later."""
    times, fields = np.arange(0, 30_000, 5000), [("t", int), ("x", int)]
    return [
        (np.array([(t + 60_000 * (n % 2) + n, 0) for t in times], fields), n % 2)
        for n in range(count)
    ]


def late_or_early():
    """Output 0 fires from the burst to the end, so it beats the steady output 1 only if that is early."""
    module = nn.Sequential(nn.Linear(1, 2), snntorch.Leaky(1.0, init_hidden=True, output=True))
    module[0].weight.data, module[0].bias.data = torch.tensor([[4.1], [0]]), torch.tensor([0, 0.65])
    return module


BURST_FLAGS = {"window": 10, "steps": 10, "readout": "count", "events": "spikes"}


def test_the_origin_is_tried_on_labels_and_else_doubted():
    labelled = cqp_deploy.evaluate(late_or_early(), data=bursts(40), **BURST_FLAGS)
    assert labelled.accuracy == 1
    assert [note for note in labelled.notes if "begin at time 0, training samples" in note]
    unlabelled = [events for events, _ in bursts(4)]

    def predicting(**flags):
        return lambda: cqp_deploy.predict(late_or_early(), data=unlabelled, **BURST_FLAGS, **flags)

    after = predicting(event_origin="zero")
    found = assert_mended("If its steps began at time 0", "--event-origin", predicting(), after)
    assert found.predictions == [0, 1, 0, 1]


def test_white_that_no_labels_can_confirm(tmp_path):
    """The module answers 1 for more than half of 65,535, which these dark images never reach."""
    module = nn.Sequential(nn.Linear(4, 2), nn.ReLU(), nn.Linear(2, 2, bias=False))
    module[0].weight.data = torch.tensor([[0.0] * 4, [0.25] * 4])
    module[0].bias.data, module[2].weight.data = torch.tensor([0.5, 0]), torch.eye(2)
    dark = [np.full((2, 2), 1000 + n, np.uint16) for n in range(4)]
    write_classes(tmp_path, dark, ".png", lambda path, x: Image.fromarray(x).save(path))

    def predicting(**flags):
        return lambda: cqp_deploy.predict(module, data=tmp_path / "a", **flags)

    after = predicting(normalize=(0, 65535 / 1023))
    assert assert_mended("suggest that white", "--normalize", predicting(), after).predictions == [
        0,
        0,
    ]


@pytest.mark.slow
def test_the_steps_of_sound(tmp_path):
    write_sounds(tmp_path, [tones(300 + 100 * n) for n in range(8)])
    framed = loading(tmp_path, steps=4, window=25)
    assert (
        assert_mended("longest training sound", "--steps --window", loading(tmp_path), framed).steps
        == 4
    )
    assert_mended("the sound goes on", "--steps", framed, loading(tmp_path, steps=8, window=25))
