"""From a function's arguments to the model or the bundle that it works on."""

from dataclasses import replace
from pathlib import Path

import pytest
from builders import random_network

from cqp_deploy import InputError
from cqp_deploy.flow import subjects
from cqp_deploy.ir.history import History
from cqp_deploy.ir.storage import save_network
from cqp_deploy.reporting.chaining import Chainable, carrying
from cqp_deploy.support.files import write_atomically

NETWORK = replace(random_network(), history=History(data="digits"))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_without_a_model_or_a_module_the_network_is_new():
    assert subjects.model_or_new(None, None, {}).is_new
    assert not subjects.model_or_new(None, None, {"module": "mine.py:Net"}).is_new
    with pytest.raises(InputError, match="No model was given"):
        subjects.model_or_latest(None, None, {})


def test_the_folder_of_a_run_stands_for_its_model_or_for_its_bundle():
    save_network(NETWORK, Path("out/deployed.safetensors"))
    write_atomically(Path("out/bundle/bundle.json"), "{}")
    assert subjects.model_or_new("out", None, {}).model == Path("out/deployed.safetensors")
    assert subjects.model_or_bundle("out", None, {}).bundle == Path("out/bundle")
    with pytest.raises(InputError, match="--steps does not apply to a bundle"):
        subjects.model_or_bundle("out", None, {"steps": 3})


@pytest.mark.parametrize(
    ("data", "options", "has_shape", "is_new"),
    [
        (None, {"seed": 1}, False, False),
        ("digits", {}, False, False),
        ("synthetic", {}, False, True),
        (None, {"steps": 4}, False, True),
        (None, {}, True, True),
    ],
)
def test_prune_takes_the_last_model_unless_another_is_described(data, options, has_shape, is_new):
    save_network(NETWORK, Path("model.safetensors"))
    assert subjects.model_to_prune(None, data, options, has_shape).is_new == is_new


def test_a_result_brings_its_network_and_only_data_that_has_no_name(digits):
    from_python = replace(digits, source=None)
    for data, brought in ((from_python, from_python), (digits, None)):
        subject = subjects.model_or_new(carrying(Chainable(), NETWORK, data), None, {})
        assert subject.model is NETWORK
        assert subject.data is brought


def test_a_result_knows_when_its_bundle_has_been_replaced():
    write_atomically(Path("bundle/bundle.json"), "first")
    result = carrying(Chainable(), NETWORK, None, Path("bundle"))
    assert subjects.bundle_or_latest(result, None).bundle == Path("bundle").absolute()
    write_atomically(Path("bundle/bundle.json"), "second")
    with pytest.raises(InputError, match="has been replaced"):
        subjects.bundle_or_latest(result, None)


def test_a_number_of_samples_is_whole_and_positive():
    assert list(map(subjects.sample_count, (None, "all", 3))) == [None, None, 3]
    for wrong in (0, 2.5, "many"):
        with pytest.raises(InputError, match="from 1 up"):
            subjects.sample_count(wrong)
