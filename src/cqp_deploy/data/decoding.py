"""One child process decodes all files of a source, so that a library's crash or loop ends only that."""

import io
import json
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.support import limits
from cqp_deploy.support.errors import InputError, SetupError

_PROGRAM = Path(__file__).parent / "decoder.py"
_SECONDS, _SECONDS_A_BYTE = 30.0, 1e-6


class Decoder(ExitStack):
    """Use it in a `with` block. The child starts when the first file needs it."""

    @cached_property
    def _child(self) -> "subprocess.Popen[bytes]":
        work = self.enter_context(tempfile.TemporaryDirectory(prefix="cqp-"))
        child = subprocess.Popen(
            [sys.executable, _PROGRAM, work, str(limits.MAX_TENSOR_ELEMENTS)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.enter_context(suppress(BrokenPipeError))
        self.enter_context(child)
        self.callback(child.kill)
        return child

    def decode(self, decoder: str, path: Path, *arguments: Any) -> dict[str, NDArray[Any]]:
        """`decoder` is a function of decoder.py."""
        child = self._child
        assert child.stdin
        assert child.stdout
        timer = threading.Timer(_SECONDS + _SECONDS_A_BYTE * path.stat().st_size, child.kill)
        timer.start()
        try:
            with suppress(BrokenPipeError):
                child.stdin.write(json.dumps([decoder, str(path), *arguments]).encode() + b"\n")
                child.stdin.flush()
            size = int.from_bytes(child.stdout.read(8), "little")
            packed = child.stdout.read(size)
        finally:
            timer.cancel()
        if not size or len(packed) < size:
            raise InputError(
                f"{path} cannot be read: the library that decodes it crashed, or did not end.",
                "It is probably damaged: save or copy it again.",
            )
        with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
            found = dict(arrays)
        if "missing" in found:
            raise SetupError(
                f"The library that reads {path} does not load ({found['missing']}).",
                "Install cqp-deploy again.",
            )
        if "error" in found:
            raise InputError(
                f"{path} cannot be decoded ({found['error']}).",
                "It is damaged, or of a rare variant of its format: save or copy it again.",
            )
        return found
