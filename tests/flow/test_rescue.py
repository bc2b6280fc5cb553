"""What is kept when a stage fails."""

from dataclasses import replace

import pytest
from builders import random_network
from helpers import contents

import cqp_deploy
from cqp_deploy.backends.lava.backend import Lava
from cqp_deploy.flow.publishing import RESCUED, rescuing
from cqp_deploy.ir.history import History
from cqp_deploy.ir.storage import network_bytes
from cqp_deploy.training.loop import Interrupted

UNTRAINED = replace(random_network(seed=1), history=History())
TRAINED = replace(random_network(seed=2), history=History(trained=True))
HALF_WAY = replace(random_network(seed=3), history=History(trained=True))
IMPORTED = replace(random_network(seed=4), history=History(imported_from="theirs.pt"))


@pytest.mark.parametrize(
    ("start", "fault", "kept"),
    [
        (TRAINED, ValueError(), TRAINED),
        (TRAINED, Interrupted(HALF_WAY), TRAINED),
        (UNTRAINED, Interrupted(HALF_WAY), HALF_WAY),
        (UNTRAINED, ValueError(), None),
        (IMPORTED, Interrupted(HALF_WAY), None),
    ],
)
def test_the_last_whole_network_that_was_trained_here_is_kept(tmp_path, start, fault, kept):
    with pytest.raises(type(fault)), rescuing(start, tmp_path):
        raise fault
    assert contents(tmp_path) == ({RESCUED: network_bytes(kept)} if kept else {})


def test_nothing_is_written_after_a_success_or_without_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with rescuing(TRAINED, tmp_path):
        pass
    with pytest.raises(KeyError), rescuing(TRAINED, None):
        raise KeyError
    assert contents(tmp_path) == {}


def test_a_users_file_of_the_same_name_stays(tmp_path):
    (tmp_path / RESCUED).write_text("mine")
    with pytest.raises(KeyError), rescuing(TRAINED, tmp_path):
        raise KeyError
    kept = {"unfinished-kept.safetensors": network_bytes(TRAINED)}
    assert contents(tmp_path) == {RESCUED: b"mine"} | kept


def test_a_rescue_that_fails_does_not_hide_the_first_fault(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(KeyError), rescuing(TRAINED, tmp_path / "file"):
        raise KeyError


@pytest.mark.slow
def test_a_network_that_is_refused_after_its_training_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Lava, "problems", lambda *_: ["a delay is too long"])
    with pytest.raises(cqp_deploy.InputError, match="cannot express"):
        cqp_deploy.prune(hidden=(8,), max_cores=4)  # it counts cores as Lava wires them
    assert set(contents(tmp_path)) == {RESCUED}
