"""Files as a new user brought them."""

import json
import shutil

import pytest

import cqp_deploy
from cqp_deploy.data.loading import load_dataset

SMALL = ("--hidden", 16, "--epochs", 5)


@pytest.fixture
def result(cli, test_data, tmp_path):
    shutil.copytree(test_data / "cases" / "files", tmp_path, dirs_exist_ok=True)
    return lambda *words: json.loads(cli(*words, "--json").stdout)


def test_iris_is_pruned_and_then_scored_on_all_of_a_holdout(result):
    result("train", "--data", "iris.csv", *SMALL)
    assert result("prune", "--epochs", 0)["inputs"] == 2
    assert result("evaluate", "model.safetensors", "--data", "holdout")["samples"] == 50
    assert result("export", "model.safetensors", "--data", "holdout")["fidelity"]["samples"] == 50
    assert "--force" in result("train", "--data", "iris.csv", "-o", "iris.csv")["remedy"]


def test_memorised_noise_is_warned_of(result):
    found = result("run", "noise.pth", "--data", "noise.npz", "--steps", 8, "--sparsity", 0)
    assert any("may have been trained on" in warning["text"] for warning in found["warnings"])


def test_what_the_files_hold(result):
    assert load_dataset("sensor.csv").input_names == ("ax", "ay")
    series, events = load_dataset("ts.csv"), load_dataset("shd_train.h5")
    assert (len(series.train) + len(series.validation) + len(series.test), series.steps) == (40, 20)
    assert (events.sample_shape, events.steps, len(events.class_names)) == ((700,), 10, 4)
    prints = {load_dataset(f"iris.{kind}").fingerprint for kind in ("csv", "xlsx", "parquet")}
    assert len(prints) == 1


def test_images(result):
    assert result("train", "--data", "transparent_images.zip", *SMALL)["accuracy"] > 0.7
    trained = result("train", "--data", "nchw.npz", *SMALL)["accuracy"]
    assert result("evaluate", "--data", "nhwc.npz")["accuracy"] == trained > 0.8


def test_tables_that_need_a_word_from_the_user(result):
    assert "3 gaps in 3 of 150 rows" in result("train", "--data", "empty.csv")["error"]
    assert "('gesture')" in result("train", "--data", "catonly.csv")["error"]
    for encoding, name in (("cp1251", "Нати Тапими"), ("gbk", "济瓜竿厘济瓜")):
        result("train", "--data", f"{encoding}.csv", "--text-encoding", encoding, *SMALL)
        assert name in cqp_deploy.inspect().class_names
