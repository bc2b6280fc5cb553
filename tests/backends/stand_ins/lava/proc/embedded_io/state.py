"""Stand-ins for the state readers of Intel's extension: 24 bits with no sign, one step late."""

from functools import partial

import numpy as np
from lava.magma.core.decorator import implements, requires, tag
from lava.magma.core.model.py.model import PyLoihiProcessModel
from lava.magma.core.model.py.ports import PyOutPort, PyRefPort
from lava.magma.core.model.py.type import LavaPyType
from lava.magma.core.process.ports.ports import OutPort, RefPort
from lava.magma.core.process.process import AbstractProcess
from lava.magma.core.resources import CPU
from lava.magma.core.sync.protocols.loihi_protocol import LoihiProtocol
from lava.proc.embedded_io.spike import log


class Reader(AbstractProcess):
    def __init__(self, kind, shape):
        super().__init__()
        self.state, self.out = RefPort(shape=shape), OutPort(shape=shape)
        log("adapter", name=kind, shape=shape, bits=None)

    def connect_var(self, var):
        self.state.connect_var(var)


@implements(proc=Reader, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class ReaderModel(PyLoihiProcessModel):
    state = LavaPyType(PyRefPort.VEC_DENSE, np.int32)
    out = LavaPyType(PyOutPort.VEC_DENSE, np.int32)
    last = 0

    def run_spk(self):
        self.out.send(np.zeros(self.out.shape, np.int32) + self.last)

    def post_guard(self):
        return True

    def run_post_mgmt(self):
        self.last = self.state.read().astype(np.int32) % 2**24


Read, ReadConv = partial(Reader, "Read"), partial(Reader, "ReadConv")
