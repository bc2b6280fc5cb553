"""Labels, times and batches that could mislead."""

import modules
import pytest
import torch
from modules import XT, YT, TwoLayers, X, Y
from torch.utils.data import DataLoader, TensorDataset

import cqp_deploy
from cqp_deploy.data.loading import load_dataset


@pytest.mark.parametrize("placeholder", [-1, -100, 255])
def test_withheld_test_labels_are_no_class(placeholder):
    data = load_dataset({"train": (X, Y), "test": (XT, 0 * YT + placeholder)})
    assert data.class_names == tuple("0123456789")
    assert f"has the label '{placeholder}'" in data.doubts[0]
    assert len(data.test.labels) == len(X) // 5


def test_a_test_split_of_one_real_class_keeps_its_labels():
    data = load_dataset({"train": (X, Y), "test": (XT[YT == 3], YT[YT == 3])})
    assert set(data.test.labels) == {3}


def test_a_label_that_is_no_output_is_named():
    with pytest.raises(cqp_deploy.InputError, match="not the number of one: '-1'"):
        cqp_deploy.evaluate(TwoLayers(), data={"test": (XT, YT.where(torch.arange(200) > 5, -1))})


def test_test_labels_unlike_the_others_are_not_blamed_on_the_network():
    shuffled = YT[torch.randperm(200, generator=torch.Generator().manual_seed(0))]
    found = cqp_deploy.evaluate(
        modules.trained(TwoLayers()), data={"train": (X, Y), "test": (XT, shuffled)}
    )
    assert "the test samples or their labels are unlike those" in found.warnings[0].text


@pytest.mark.parametrize("kind", [list, tuple])
def test_a_list_of_batches_is_not_taken_for_series_in_silence(kind):
    batches = [kind(batch) for batch in DataLoader(TensorDataset(X, Y), 40)]
    assert any("If the items are batches" in doubt for doubt in load_dataset(batches).doubts)
    assert load_dataset(list(zip(X, Y, strict=True))).doubts == ()


def table(tmp_path, header, rows):
    path = tmp_path / "t.csv"
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return load_dataset(path)


def test_a_label_with_a_column_for_each_class_is_named(tmp_path):
    rows = [(n / 7 % 1, *(int(n % 3 == k) for k in range(3))) for n in range(60)]
    (doubt,) = table(tmp_path, "a,label_0,label_1,label_2", rows).doubts
    assert "the inputs 'label_0', 'label_1' look like one label" in doubt


@pytest.mark.parametrize(
    ("labels", "mark"),
    [("ab?", "?"), (("a", "b", "NA"), "NA"), ((0, 1, 2, -1), "-1"), ((-1, 0, 1), None)],
)
def test_a_mark_for_no_label_is_not_a_class_in_silence(tmp_path, labels, mark):
    rows = [(n / 71 % 0.1, labels[n % len(labels)]) for n in range(60)]
    doubts = table(tmp_path, "a,label", rows).doubts
    assert [doubt.facts["label"] for doubt in doubts] == ([mark] if mark else [])


@pytest.mark.parametrize(
    ("times", "kinds"),
    [
        ((0, 1.1, 1.9, 3), []),
        ((0, 4, 5, 6), ["times_uneven"]),
        ((22, 23, 0, 1), ["times_uneven"]),
        (("01/14/2024", "01/13/2024", "01/12/2024", "01/11/2024"), ["times_unread"]),
    ],
)
def test_times_that_do_not_give_even_steps_are_named(tmp_path, times, kinds):
    rows = [
        (n, time, (n * 7 + k * k) % 13 / 13 + n / 997, n % 2)
        for n in range(30)
        for k, time in enumerate(times)
    ]
    assert [doubt.kind for doubt in table(tmp_path, "trial,time,a,label", rows).doubts] == kinds


@pytest.mark.parametrize(("factor", "words"), [(1000, "reaches"), (1e-4, "varies by"), (1, None)])
def test_a_model_that_was_trained_here_warns_of_other_units(trained, factor, words):
    found = cqp_deploy.predict(trained, data=16 * factor * XT).warnings
    assert [words in each.text for each in found] == ([True] if words else [])


def test_an_iterator_and_a_list_of_batches_are_refused_as_what_they_are():
    loader = DataLoader(TensorDataset(X, Y), 40)
    with pytest.raises(cqp_deploy.InputError, match="not data in a known form"):
        load_dataset(iter(loader))
    with pytest.raises(cqp_deploy.InputError, match="If the items are batches"):
        cqp_deploy.predict(TwoLayers().state_dict(), data=list(loader), encoding="direct")
