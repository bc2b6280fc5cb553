import errno
import os
from pathlib import Path

import pytest
from helpers import contents

from cqp_deploy import InputError, SetupError
from cqp_deploy.support import files


def test_a_file_is_written_with_its_folders_and_leaves_nothing_else(tmp_path):
    files.write_atomically(tmp_path / "a" / "text", "é")
    files.write_atomically(tmp_path / "a" / "bytes", b"\0")
    assert contents(tmp_path) == {"a/text": "é".encode(), "a/bytes": b"\0"}
    assert len(list((tmp_path / "a").iterdir())) == 2


@pytest.mark.parametrize(
    ("fault", "reported"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "No space"), SetupError),
        (OSError(errno.ENAMETOOLONG, "Too long"), InputError),
    ],
)
def test_a_failed_write_leaves_the_old_file_and_says_whose_fault_it_was(tmp_path, fault, reported):
    def write():
        with files.atomic_file(tmp_path / "file") as staged:
            staged.write_text("half")
            raise fault

    (tmp_path / "file").write_text("old")
    with pytest.raises(reported):
        write()
    assert contents(tmp_path) == {"file": b"old"}


@pytest.mark.parametrize("in_one_step", [True, False])
def test_a_replaced_folder_keeps_all_that_is_not_replaceable(tmp_path, monkeypatch, in_one_step):
    if not in_one_step:
        monkeypatch.setattr(files.ctypes, "CDLL", lambda _: None)
    for name in ("stale", "edited", "edited-kept", "mine/deep", "__pycache__/x"):
        files.write_atomically(tmp_path / "out" / name, f"old {name}")
    with files.atomic_folder(tmp_path / "out", lambda path: path.name == "stale") as staged:
        (staged / "edited").write_text("new")
    assert contents(tmp_path) == {
        "out/edited": b"new",
        "out/edited-kept": b"old edited-kept",
        "out/edited-kept-2": b"old edited",
        "out/mine/deep": b"old mine/deep",
    }


def test_only_a_dead_writers_leftovers_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(files.psutil, "pid_exists", lambda pid: pid in (7, os.getpid()))
    for name in (".file.partial-7-x", ".file.partial-8-x", ".other.partial-8-x"):
        (tmp_path / name).mkdir()
    files.write_atomically(tmp_path / "file", "")
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"file", ".file.partial-7-x", ".other.partial-8-x"}


def test_a_place_that_cannot_take_a_file_is_refused_beforehand(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a folder"):
        files.check_writable(tmp_path)
    with pytest.raises(InputError, match="Cannot write"):
        files.check_writable(tmp_path / "file" / "below")


def test_the_cache_folder_can_be_chosen(monkeypatch):
    monkeypatch.setenv("CQP_CACHE_DIR", "here")
    assert files.cache_folder() == Path.cwd() / "here"
