"""Which earlier output a command takes when none is named."""

import itertools
import os
from pathlib import Path

import pytest
from builders import random_network

from cqp_deploy.flow.subjects import (
    bundle_or_latest,
    latest_bundle,
    latest_model,
    latest_report,
    model_to_prune,
)
from cqp_deploy.ir.storage import network_bytes
from cqp_deploy.support.files import write_atomically

MODEL = network_bytes(random_network())
MANIFEST = '{"written_by": "cqp-deploy 0.2.0"}'
REPORT = '{"format_version": 2, "passed": true}'


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file in an empty current folder. Each is newer than the one before."""
    monkeypatch.chdir(tmp_path)
    seconds = itertools.count(1_000_000)

    def written(name, content):
        write_atomically(Path(name), content)
        os.utime(name, (next(seconds),) * 2)

    return written


def test_an_empty_folder_has_nothing(write):
    assert (latest_model(), latest_bundle(), latest_report()) == (None, None, Path("out"))


def test_the_newer_of_the_default_names_is_taken(write):
    for name in ("pruned.safetensors", "model.safetensors", "pruned.safetensors"):
        write(name, MODEL)
        assert latest_model() == Path(name)


def test_another_name_is_taken_only_if_there_is_no_default_one(write, caplog):
    write("model.safetensors", MODEL)
    write("runs/mine.safetensors", MODEL)
    assert latest_model() == Path("model.safetensors")
    assert "runs/mine.safetensors is newer than model.safetensors" in caplog.text
    Path("model.safetensors").unlink()
    assert latest_model() == Path("runs/mine.safetensors")


def test_a_foreign_file_and_a_bundles_baseline_are_no_models(write):
    write("theirs.safetensors", "not ours")
    write("bundle/baseline.safetensors", MODEL)
    write("bundle/bundle.json", MANIFEST)
    assert latest_model() is None


def test_a_bundle_or_a_report_with_another_name_must_be_ours(write):
    write("first/bundle/bundle.json", MANIFEST)
    write("first/report.json", REPORT)
    write("theirs/bundle.json", "{}")
    write("theirs/report.json", "{}")
    assert (latest_bundle(), latest_report()) == (Path("first/bundle"), Path("first/report.json"))


@pytest.mark.parametrize(
    ("name", "is_taken"),
    [
        ("mine.safetensors", True),
        ("out/deployed.safetensors", True),
        ("imported/deployed.safetensors", False),
        ("runs/model.safetensors", False),
        ("out/unfinished.safetensors", False),
    ],
)
def test_prune_looks_only_here_and_in_out_and_otherwise_trains(write, name, is_taken):
    write(name, network_bytes(random_network().remembering(data="mnist")))
    for data in ("mnist", None):
        subject = model_to_prune(None, data, {}, False)
        assert subject.name == (name if is_taken else "a new network")
        assert subject.is_new != is_taken


def test_prune_takes_no_model_that_was_trained_for_another_column(write):
    write("model.safetensors", network_bytes(random_network().remembering(label_column="kind")))
    assert not model_to_prune(None, None, {"label_column": "kind"}, False).is_new
    assert model_to_prune(None, None, {"label_column": "price"}, False).is_new


def test_a_choice_by_age_alone_is_told(write, caplog):
    write("first/deployed.safetensors", MODEL)
    assert (latest_model(), caplog.text) == (Path("first/deployed.safetensors"), "")
    write("second/deployed.safetensors", MODEL)
    assert latest_model() == Path("second/deployed.safetensors")
    assert "To use another, such as first/deployed.safetensors, name it" in caplog.text


def test_a_bundle_that_is_older_than_the_last_model_is_told(write, caplog):
    write("model.safetensors", MODEL)
    write("bundle/bundle.json", MANIFEST)
    assert (bundle_or_latest(None, None).bundle, caplog.text) == (Path("bundle"), "")
    write("pruned.safetensors", MODEL)
    assert (bundle_or_latest("bundle", None).bundle, caplog.text) == (Path("bundle"), "")
    bundle_or_latest(None, None)
    assert "pruned.safetensors is newer than bundle" in caplog.text
