"""Lava processes that stream to and from files: `Var.get()` moves one element at a time.

Lava executes every file in this folder to find process models, so it holds this one alone.
"""
# mypy: disable-error-code="misc, untyped-decorator"

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from lava.magma.core.decorator import implements, requires, tag
from lava.magma.core.model.py.model import PyLoihiProcessModel
from lava.magma.core.model.py.ports import PyInPort, PyOutPort, PyRefPort
from lava.magma.core.model.py.type import LavaPyType
from lava.magma.core.process.ports.ports import InPort, OutPort, RefPort
from lava.magma.core.process.process import AbstractProcess
from lava.magma.core.resources import CPU
from lava.magma.core.sync.protocols.loihi_protocol import LoihiProtocol


class Feed(AbstractProcess):
    """Sends one row of `rows` a step, and records where it was not zero."""

    def __init__(self, width: int, rows: Iterator[Any], path: Path) -> None:
        super().__init__(rows=rows, path=path)
        self.s_out = OutPort(shape=(width,))


class SpikeRecorder(AbstractProcess):
    def __init__(self, shape: tuple[int, ...], path: Path, graded: bool) -> None:
        super().__init__(path=path, graded=graded)
        self.s_in = InPort(shape=shape)


class VoltageRecorder(AbstractProcess):
    def __init__(self, shape: tuple[int, ...], path: Path) -> None:
        super().__init__(path=path)
        self.state = RefPort(shape=shape)


class _Writer(PyLoihiProcessModel):
    def __init__(self, proc_params: Any) -> None:
        super().__init__(proc_params)
        self.file = proc_params["path"].open("wb", buffering=0)

    def write(self, row: Any) -> None:
        if self.file.write(row.tobytes()) != row.nbytes:
            raise OSError("No space left for the recording")


@implements(proc=Feed, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class FeedModel(_Writer):
    s_out: Any = LavaPyType(PyOutPort.VEC_DENSE, np.int32)

    def run_spk(self) -> None:
        row = next(self.proc_params["rows"])
        self.s_out.send(row)
        self.write(np.packbits(row != 0))


@implements(proc=SpikeRecorder, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class SpikeRecorderModel(_Writer):
    s_in: Any = LavaPyType(PyInPort.VEC_DENSE, np.int32)

    def run_spk(self) -> None:
        sent = self.s_in.recv()
        self.write(sent.astype(np.int32) if self.proc_params["graded"] else np.packbits(sent != 0))


@implements(proc=VoltageRecorder, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class VoltageRecorderModel(_Writer):
    state: Any = LavaPyType(PyRefPort.VEC_DENSE, np.int32)

    def post_guard(self) -> bool:
        return True

    def run_post_mgmt(self) -> None:
        self.write(self.state.read().astype(np.int32))
