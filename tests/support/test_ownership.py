import pytest
from builders import random_network

from cqp_deploy import InputError
from cqp_deploy.ir.storage import save_network
from cqp_deploy.support import ownership
from cqp_deploy.support.ownership import claim, is_ours


def test_a_file_is_ours_only_as_its_own_kind(tmp_path):
    save_network(random_network(), tmp_path / "model")
    assert is_ours(tmp_path / "model", ownership.MODEL)
    assert not is_ours(tmp_path / "model", ownership.REPORT)
    assert not is_ours(tmp_path / "absent", ownership.MODEL)
    assert not is_ours(tmp_path, ownership.MODEL)


@pytest.mark.parametrize(
    ("content", "force"), [("", False), ("lever,accuracy,joules", False), ("mine", True)]
)
def test_an_empty_file_our_own_or_a_forced_one_can_be_claimed(tmp_path, content, force):
    (tmp_path / "table").write_text(content)
    claim(tmp_path / "table", ownership.FRONTIER, force)
    assert (tmp_path / "table").read_text() == content


def test_a_users_file_cannot_be_claimed_though_it_quotes_ours(tmp_path):
    (tmp_path / "table").write_text("my notes\nlever,accuracy,joules")
    with pytest.raises(InputError, match=r"table already exists.*--force"):
        claim(tmp_path / "table", ownership.FRONTIER, False)


def test_a_picture_is_ours_only_beside_a_file_of_ours(tmp_path):
    table, picture = tmp_path / "table", tmp_path / "picture"
    picture.write_text("pixels")
    with pytest.raises(InputError, match="picture already exists"):
        claim(table, ownership.FRONTIER, False, [picture])
    table.write_text("lever,accuracy,joules")
    claim(table, ownership.FRONTIER, False, [picture])
