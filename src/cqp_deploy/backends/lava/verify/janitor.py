"""Remove what a killed verification has left. Usage: janitor.py FOLDER PREFIX [FOLDER PREFIX ...]

The command and all of Lava's processes hold our standard input open. So it ends only when none of
them is left to make anything more.
"""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path


def remove(folder: str, prefix: str) -> None:
    for path in Path(folder).glob(f"{prefix}*"):
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            path.unlink()


if __name__ == "__main__":
    os.read(0, 1)
    for place in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
        remove(*place)
