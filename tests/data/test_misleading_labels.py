"""Labels that are placeholders, and batches that look like samples."""

import pytest
import torch
from modules import XT, YT, TwoLayers, X, Y, trained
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
        trained(TwoLayers()), data={"train": (X, Y), "test": (XT, shuffled)}
    )
    assert "the test samples or their labels are unlike those" in found.warnings[0].text


@pytest.mark.parametrize("kind", [list, tuple])
def test_a_list_of_batches_is_not_taken_for_series_in_silence(kind):
    batches = [kind(batch) for batch in DataLoader(TensorDataset(X, Y), 40)]
    assert any("If the items are batches" in doubt for doubt in load_dataset(batches).doubts)
    assert load_dataset(list(zip(X, Y, strict=True))).doubts == ()
