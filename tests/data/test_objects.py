"""Loaders and arrays in other layouts give the same samples, and no sample lands in two splits."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence, pad_sequence
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    RandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from cqp_deploy import InputError
from cqp_deploy.data.contents import Hints
from cqp_deploy.data.loading import load_dataset

TRAINS = torch.rand(48, 8, 5, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(48) % 3
HINTS = Hints(features=5)


def padding(batch_first):
    def collate(items):
        inputs, labels = zip(*items, strict=True)
        return pad_sequence(list(inputs), batch_first), torch.stack(labels)

    return collate


def assert_read(data, expected=TRAINS, hints=HINTS):
    test = load_dataset({"test": data}, hints).test
    assert np.array_equal(test.inputs, expected)
    assert np.array_equal(test.labels, LABELS)


@pytest.mark.parametrize("batch", [1, 5, 8, 48])
def test_batches_with_their_steps_first(batch):
    assert_read(DataLoader(TensorDataset(TRAINS, LABELS), batch, collate_fn=padding(False)))


def test_arrays_with_their_steps_first_or_last_and_unbatched_loaders():
    assert_read((TRAINS.transpose(0, 1), LABELS))
    assert_read((TRAINS.transpose(1, 2), LABELS))
    assert_read(DataLoader(TensorDataset(TRAINS, LABELS), None))
    unlabelled = load_dataset(TRAINS.transpose(0, 1), Hints(features=5, steps=8))
    assert np.array_equal(unlabelled.test.inputs, TRAINS)


@pytest.mark.parametrize("form", ["samples first", "steps first", "pairs", "lists"])
def test_samples_of_different_lengths_end_in_silence(form):
    ragged = [sample[: 3 + n % 6] for n, sample in enumerate(TRAINS)]
    pairs = list(zip(ragged, LABELS, strict=True))
    loader = DataLoader(pairs, 4, collate_fn=padding(form == "samples first"))
    data = {"pairs": pairs, "lists": (ragged, LABELS)}.get(form, loader)
    assert_read(data, pad_sequence(ragged, batch_first=True))


def test_samples_that_differ_in_more_than_length_are_refused():
    with pytest.raises(InputError, match="different shapes"):
        load_dataset([np.ones((3, 4)), np.ones((5, 6))])


@pytest.mark.parametrize("form", ["weighted", "with replacement", "copies"])
def test_no_sample_is_in_two_splits(form):
    x, y = torch.arange(200.0)[:, None].repeat(1, 3), (torch.arange(200) < 40).long()
    data = TensorDataset(x, y)
    sampler = (
        WeightedRandomSampler(1 + 3.0 * y, 900)
        if form == "weighted"
        else RandomSampler(data, True, 900)
    )
    given = ConcatDataset([data] * 3) if form == "copies" else DataLoader(data, 32, sampler=sampler)
    found = load_dataset(given)
    parts = [set(split.inputs[:, 0]) for split in (found.train, found.validation, found.test)]
    assert sum(map(len, parts)) == len(set.union(*parts)) == 200
    assert any("repeats samples" in note for note in found.notes)


@pytest.mark.parametrize("shape", [(), (2,), (8, 2)])
def test_continuous_targets_stay_with_their_samples(shape):
    targets = TRAINS[:, 0, 0].view(-1, *[1] * len(shape)).expand(-1, *shape)
    found = load_dataset(DataLoader(TensorDataset(TRAINS, targets), 7, shuffle=True), HINTS)
    assert (found.continuous, found.class_names) == (True, ())
    for split in (found.train, found.validation, found.test):
        assert np.array_equal(split.labels.reshape(len(split), -1)[:, 0], split.inputs[:, 0, 0])


@pytest.mark.parametrize("purpose", ["training", "predicting"])
@pytest.mark.parametrize("steps_last", [False, True])
def test_each_sample_keeps_its_own_length_and_form_in_every_split(purpose, steps_last):
    series = [np.full((5 + n % 4, 3), n + 1.0) for n in range(40)]
    series = [x.T for x in series] if steps_last else series
    items = [(x, n % 2) for n, x in enumerate(series)]
    data = load_dataset({"train": items[:30], "test": items[30:]}, Hints(3, purpose=purpose))
    for split in (data.train, data.validation, data.test, data.test.spread(4)):
        for inputs, length, given in zip(split.inputs, split.lengths, split.given, strict=True):
            own = series[int(inputs[0, 0]) - 1]
            assert length == np.count_nonzero(inputs[:, 0]) == own.size // 3
            assert given.dtype == np.float64
            assert np.array_equal(given, own)


class Frame(SimpleNamespace):
    """As much of pandas' DataFrame as is read."""

    shape = (48, 2)
    columns = property(lambda self: list(vars(self)))

    def __getitem__(self, title):
        return vars(self)[title]


def test_a_data_frames_columns_are_found_by_title():
    a, b = TRAINS[:, 0, 0], TRAINS[:, 0, 1]
    assert load_dataset((Frame(a=a, b=b), LABELS)).input_names == ("a", "b")
    hints = Hints(2, input_names=("a", "b"), purpose="predicting")
    found = load_dataset(Frame(b=b, c=LABELS, a=a), hints)
    assert np.array_equal(found.test.inputs, TRAINS[:, 0, :2])
    assert "'c'" in found.doubts[0]
    with pytest.raises(InputError, match="lacks the input column 'b'"):
        load_dataset(Frame(a=a, c=b), hints)


def test_loaders_of_events_keep_to_their_samplers():
    kinds = [("x", int), ("t", int), ("p", int)]
    items = [(np.array([(n, 0, 0), (n, 9, 0)], kinds), n % 2) for n in range(30)]
    parts = {"train": range(20), "test": range(20, 30)}
    found = load_dataset({name: DataLoader(items, sampler=part) for name, part in parts.items()})
    assert found.test.inputs.any(axis=1).argmax(axis=1).tolist() == list(parts["test"])
    assert not found.doubts


def test_masked_values_are_gaps():
    masked = np.ma.masked_array(TRAINS.numpy(), TRAINS.numpy() == TRAINS[7, 0, 0].item())
    with pytest.raises(InputError, match="first in sample 7"):
        load_dataset((masked, LABELS))


def test_samples_that_differ_on_their_last_axis_have_their_steps_there():
    ragged = [sample[: 3 + n % 6] for n, sample in enumerate(TRAINS)]
    assert_read(([x.T for x in ragged], LABELS), pad_sequence(ragged, batch_first=True), Hints())
    assert "not read as time" in load_dataset((ragged, LABELS), Hints(encoding="direct")).doubts[0]


@pytest.mark.parametrize("form", ["sorted", "packed", "padded with -1"])
def test_batches_for_recurrent_networks_keep_their_order_and_labels(form):
    ragged = [sample[: 3 + n % 6] for n, sample in enumerate(TRAINS)]
    filler = -1 if form == "padded with -1" else 0

    def collate(items):
        items = sorted(items, key=lambda item: -len(item[0])) if form == "sorted" else items
        inputs, labels = [x for x, _ in items], torch.stack([y for _, y in items])
        if form == "packed":
            return pack_sequence(inputs, enforce_sorted=False), labels
        return pad_sequence(inputs, True, filler), torch.tensor(list(map(len, inputs))), labels

    loader = DataLoader(list(zip(ragged, LABELS, strict=True)), 6, collate_fn=collate)
    assert_read(loader, pad_sequence(ragged, True, filler))
    assert not load_dataset(loader, HINTS).doubts


def test_answers_to_a_stream_that_shuffles_are_warned_of():
    class Shuffling(IterableDataset):
        def __iter__(self):
            return iter(TRAINS[torch.randperm(48)])

    assert (
        "another sample each time"
        in load_dataset(Shuffling(), Hints(5, purpose="predicting")).doubts[0]
    )


def test_training_samples_are_known_again_with_less_padding():
    pairs = [(sample[: 3 + n % 6], n % 3) for n, sample in enumerate(TRAINS)]
    known = load_dataset(pairs, HINTS).fingerprint
    found = load_dataset({"test": pairs[::6]}, Hints(5, steps=8, known=known, purpose="scoring"))
    assert "in the model's training data" in found.doubts[0]


def test_rows_that_are_equal_by_chance_are_no_leak():
    x = np.random.default_rng(0).integers(0, 3, (900, 6))
    found = load_dataset({"train": (x[:600], x[:600, 0]), "test": (x[600:], x[600:, 0])})
    assert not found.doubts
    assert any("by chance" in note for note in found.notes)
    found = load_dataset({"train": (x[:600], x[:600, 0]), "test": (x[:300], x[:300, 0])})
    assert "300 of the 300 test samples" in found.doubts[0]


@pytest.mark.parametrize("wrap", [lambda data: data, lambda data: DataLoader(data, 4)])
def test_a_failure_in_the_users_data_set_is_called_theirs(wrap):
    class Failing(TensorDataset):
        def __getitem__(self, number):
            return TRAINS[number] * (1 / (number - 7)), 0

    with pytest.raises(InputError, match=r"Your code failed.*ZeroDivision.*test_objects\.py"):
        load_dataset(wrap(Failing(TRAINS)))
