import zipfile
from pathlib import Path

import pytest

from cqp_deploy import InputError, SetupError
from cqp_deploy.support import limits, machine
from cqp_deploy.support.record import Record


class Stored(Record):
    format_version: int
    size: int


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "The model .* does not exist"),
        (b"", "is empty"),
        (bytes(101), "has 101 bytes, over the limit of 100"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_with_its_reason(tmp_path, content, message):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        limits.check_file(tmp_path / "file", 100, "model")


def test_what_is_exactly_at_a_limit_passes(tmp_path):
    (tmp_path / "file").write_bytes(bytes(100))
    limits.check_file(tmp_path / "file", 100, "model")
    limits.check_shape((10, 10), "'x'", 100)


def test_a_shape_is_counted_without_overflow():
    with pytest.raises(InputError, match="'x' declares 18,446,744,073,709,551,616 values"):
        limits.check_shape((2**32, 2**32), "'x'")


def test_an_archive_is_judged_by_its_unpacked_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "ab":
            archive.writestr(name, bytes(3000))
        with pytest.raises(InputError, match="unpacks to 6,000 bytes, over the limit of 5,000"):
            limits.check_archive(archive, tmp_path / "zip", 5000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 3}', "version 3, and this release reads up to 2. Upgrade"),
        ('{"size": 1}', "no valid format version"),
        ('{"format_version": 1, "size": "big"}', r"damaged \(size: "),
        ('{"format_ver', "truncated or damaged"),
    ],
)
def test_a_versioned_file_is_read_or_refused(tmp_path, text, message):
    (tmp_path / "file").write_text('{"format_version": 1, "size": 5}')
    assert limits.read_versioned(tmp_path / "file", Stored, 2).size == 5
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        limits.read_versioned(tmp_path / "file", Stored, 2)


@pytest.mark.parametrize(
    ("raised", "reported"),
    [
        (KeyError("x"), InputError),
        (ImportError("x"), ImportError),
        (RuntimeError("you tried to allocate 1000 bytes"), MemoryError),
        (RuntimeError(f"you tried to allocate {2**50} bytes"), InputError),
    ],
)
def test_a_file_is_blamed_only_for_what_a_file_can_cause(raised, reported):
    with pytest.raises(reported), limits.reading(Path("file")):
        raise raised


def test_work_that_needs_more_memory_than_is_free_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 10**9)
    machine.require_memory(10**9, "Training")
    with pytest.raises(SetupError, match=r"Training needs about 2\.5 GB of memory, and 1\.0 GB"):
        machine.require_memory(25 * 10**8, "Training")


def test_a_containers_limit_bounds_the_free_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CONTAINER", tmp_path)
    (tmp_path / "memory.max").write_text("max")
    assert machine.free_memory() > 0
    (tmp_path / "memory.max").write_text("1000")
    assert machine.free_memory() == 0
