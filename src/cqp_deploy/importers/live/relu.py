"""The layers of an ordinary ReLU network: a module that has no spiking neurons."""

import math

import torch
from torch import Tensor

from cqp_deploy.importers.live.checking import Fed
from cqp_deploy.importers.live.probing import Prober, Trace
from cqp_deploy.importers.live.tape import POOLS, WEIGHTS, Value
from cqp_deploy.importers.live.tracing import Tracer
from cqp_deploy.importers.windows import image_shape
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.signals import Signal
from cqp_deploy.support.errors import InputError

_ENDS = (*WEIGHTS, *POOLS, "relu", "mean")


class ReluTranslation:
    """Each ReLU becomes a graded layer, and what follows the last one a readout."""

    def __init__(self, prober: Prober, seen: Trace) -> None:
        self.graph = GraphBuilder()
        self.fed: list[Fed] = []
        needed = _needed_for(seen)
        if not any(value.operation == "relu" for value in needed):
            raise InputError(
                "The module has no ReLU, and no neurons of snnTorch, SpikingJelly, Sinabs or Norse, "
                f"only {', '.join(list(prober.parts)[:20])}.",
                "Import a network that is built from those.",
            )
        entering = Signal.input((seen.frames.shape[-1],))
        tracer = _ReluTracer(self.graph, prober.parts, entering, lambda _: entering)
        last = next(value for value in reversed(needed) if value.operation in _ENDS)
        # In order, so that no trace has to go back further than to the ReLU before.
        for value in [*(value for value in needed if value.operation == "relu"), last]:
            signal = tracer.last_row(value, math.prod(value.shape[1:]))
        self.layers = self.graph.finish(signal)


class _ReluTracer(Tracer):
    def _computed(self, value: Value, wanted: Tensor) -> tuple[Signal, Tensor]:
        if value.operation != "relu":
            return super()._computed(value, wanted)
        size = math.prod(value.shape[1:])
        if (value, 0) not in self._images:
            row = torch.arange(size) + math.prod(value.shape) - size
            arriving = self._whole(value.operands[0], row, value)
            shape = image_shape(value.shape[1:])
            self._images[value, 0] = self._graph.relu(
                value.name, arriving.reshaped(value.name, shape)
            )
        return self._images[value, 0], wanted % size


def _needed_for(seen: Trace) -> list[Value]:
    """All that the first returned tensor was made from, in the order in which it was made."""
    needed = set(seen.results[:1])
    for value in reversed(seen.tape.values):
        if value in needed:
            needed.update(value.operands)
    return [value for value in seen.tape.values if value in needed and not value.raw]
