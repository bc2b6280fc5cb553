"""The one Lava process that feeds a graph and records it. Each further process slows every step.

Lava executes every file in this folder to find process models, so it holds this one alone.
"""
# mypy: disable-error-code="misc, untyped-decorator"

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from lava.magma.core.decorator import implements, requires, tag
from lava.magma.core.model.py.model import PyLoihiProcessModel
from lava.magma.core.model.py.ports import PyInPort, PyOutPort
from lava.magma.core.model.py.type import LavaPyType
from lava.magma.core.process.ports.ports import InPort, OutPort
from lava.magma.core.process.process import AbstractProcess
from lava.magma.core.resources import CPU
from lava.magma.core.sync.protocols.loihi_protocol import LoihiProtocol

Shape = tuple[int, ...]


class Tape:
    """A file with a row for each step: of whole values if `graded`, or else of one bit each."""

    def __init__(self, path: Path, shape: Shape, graded: bool) -> None:
        self.path, self.shape, self.graded = path, shape, graded
        self._size = math.prod(shape)
        self._row_bytes = 4 * self._size if graded else -(-self._size // 8)

    def writer(self, first_step: int = 0) -> Callable[[Any], None]:
        @functools.cache
        def opened() -> Any:
            """Only in the process that writes."""
            file = self.path.open("wb", buffering=0)
            file.seek(first_step * self._row_bytes)
            return file

        def write(values: Any) -> None:
            row = values.astype(np.int32) if self.graded else np.packbits(values != 0)
            if opened().write(row.tobytes()) != row.nbytes:
                raise OSError("No space left for the recording")

        return write

    def rows(self, first_step: int) -> Iterator[Any]:
        """Silence follows the last."""
        if self.path.exists():
            with self.path.open("rb") as file:
                file.seek(first_step * self._row_bytes)
                while row := file.read(self._row_bytes):
                    if self.graded:
                        yield np.frombuffer(row, np.int32).reshape(self.shape)
                    else:
                        bits = np.unpackbits(np.frombuffer(row, np.uint8), count=self._size)
                        yield bits.reshape(self.shape)
        yield from itertools.repeat(np.zeros(self.shape, np.int32))


class Harness(AbstractProcess):
    """On each step, it sends a row from each of its out-ports, and then writes what came in."""

    def __init__(self, after_step: Callable[[], object] = lambda: None) -> None:
        super().__init__(rows={}, writers={}, after_step=after_step)

    def sending(self, shape: Shape, rows: Iterator[Any]) -> Any:
        port = self._add(OutPort(shape=shape), self.out_ports, PyOutPort.VEC_DENSE)
        self.proc_params["rows"][port.name] = rows
        return port

    def record(self, source: Any, write: Callable[[Any], None]) -> None:
        port = self._add(InPort(shape=source.shape), self.in_ports, PyInPort.VEC_DENSE)
        self.proc_params["writers"][port.name] = write
        source.connect(port)

    def _add(self, port: Any, ports: Any, kind: Any) -> Any:
        port.name, port.process = f"{ports.name}{len(ports.members)}", self
        ports.add_members({port.name: port})
        setattr(self, port.name, port)
        setattr(HarnessModel, port.name, LavaPyType(kind, np.int32))
        return port


@implements(proc=Harness, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class HarnessModel(PyLoihiProcessModel):
    def run_spk(self) -> None:
        for name, rows in self.proc_params["rows"].items():
            getattr(self, name).send(next(rows))
        for name, write in self.proc_params["writers"].items():
            write(getattr(self, name).recv())
        self.proc_params["after_step"]()
