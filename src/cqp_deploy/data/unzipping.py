"""A zip file as a folder, for as long as it is read."""

import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cqp_deploy.support import limits
from cqp_deploy.support.errors import CqpError, InputError

_MOST_MEMBERS = 1_000_000
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """An error in the block names the zip file, and not the temporary folder."""
    with tempfile.TemporaryDirectory(prefix="cqp-") as work:
        (root := Path(work) / path.name).mkdir()
        with limits.reading(path), zipfile.ZipFile(path) as archive:
            limits.check_archive(archive, path, limits.MAX_DATA_BYTES)
            members = archive.infolist()
            for member in members:  # some tools on Windows write its own separator
                member.filename = member.filename.replace("\\", "/")
            _check(members, path)
            archive.extractall(root, members)
        try:
            yield root
        except CqpError as error:
            raise type(error)(error.cause.replace(str(root), str(path)), error.remedy) from error


def _check(members: list[zipfile.ZipInfo], path: Path) -> None:
    if len(members) > _MOST_MEMBERS or any(member.flag_bits & 1 for member in members):
        raise InputError(f"{path} has a password, or too many files.", "Unpack it.")
    if any(member.compress_type not in _METHODS for member in members):
        raise InputError(f"{path} is packed by a rare method, such as Deflate64.", "Unpack it.")
    names = Counter(member.filename for member in members if not member.is_dir())
    if repeated := [name for name, count in names.items() if count > 1]:
        raise InputError(
            f"{path} holds several files called {repeated[0]}.", "Zip the folder anew."
        )
