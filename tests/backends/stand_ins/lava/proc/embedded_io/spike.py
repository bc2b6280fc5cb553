"""Stand-ins for the spike adapters of Intel's extension. They pass all on, and log how they are made."""

import json
import os
from functools import partial
from pathlib import Path

import numpy as np
from lava.magma.core.decorator import implements, requires, tag
from lava.magma.core.model.py.model import PyLoihiProcessModel
from lava.magma.core.model.py.ports import PyInPort, PyOutPort
from lava.magma.core.model.py.type import LavaPyType
from lava.magma.core.process.ports.ports import InPort, OutPort
from lava.magma.core.process.process import AbstractProcess
from lava.magma.core.resources import CPU
from lava.magma.core.run_configs import Loihi2HwCfg, Loihi2SimCfg
from lava.magma.core.sync.protocols.loihi_protocol import LoihiProtocol


def log(kind, **facts):
    with Path(os.environ["STAND_IN_LOG"]).open("a") as file:
        print(json.dumps({"kind": kind, **facts}, default=int), file=file)


def select_as_a_chip(config, process, models):
    """Lava's fixed-point models stand in for the chip's."""
    settings = process.proc_params
    log(
        "process",
        name=type(process).__name__,
        tag=config.select_tag,
        **{
            key: settings.get(key) for key in ("reset_offset", "reset_interval", "num_message_bits")
        },
    )
    return Loihi2SimCfg(select_tag="fixed_pt").select(process, models)


Loihi2HwCfg.select = select_as_a_chip


class Adapter(AbstractProcess):
    def __init__(self, kind, shape, num_message_bits=0):
        super().__init__(graded=num_message_bits > 0)
        self.inp, self.out = InPort(shape=shape), OutPort(shape=shape)
        log("adapter", name=kind, shape=shape, bits=num_message_bits)


@implements(proc=Adapter, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class AdapterModel(PyLoihiProcessModel):
    inp = LavaPyType(PyInPort.VEC_DENSE, np.int32)
    out = LavaPyType(PyOutPort.VEC_DENSE, np.int32)

    def run_spk(self):
        values = self.inp.recv()
        self.out.send(values if self.proc_params["graded"] else values != 0)


PyToNxAdapter = partial(Adapter, "PyToNxAdapter")
NxToPyAdapter = partial(Adapter, "NxToPyAdapter")
PyToN3ConvAdapter = partial(Adapter, "PyToN3ConvAdapter")
