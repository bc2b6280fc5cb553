"""Run an import beside the module that it came from, layer by layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.importers.live.probing import Trace
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.pooling import max_pool
from cqp_deploy.ir.signals import OWN_SPIKES, Signal
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.support.errors import InputError

# Float sums in another order can tip a voltage at its threshold. In a large layer some always do.
_SAMPLES_THAT_MAY_DIFFER = 0.28
_NEURONS_THAT_MAY_DIFFER = 1e-3


@dataclass(frozen=True, eq=False)
class Fed:
    """The module's neurons `name`, the layer that gives their spikes, and what feeds them."""

    name: str
    kind: str
    layer: int
    signal: Signal


def run_beside(layers: Sequence[Layer], groups: Sequence[Fed], seen: Trace) -> Recording:
    """Each layer gets the spikes that the module's own neurons gave."""
    theirs = _spikes(layers, groups, seen)
    return run_layers(layers, seen.frames[: seen.steps], seen.steps, passed_on=theirs)


def check_import(layers: Sequence[Layer], groups: Sequence[Fed], seen: Trace) -> None:
    """Each layer gets the original's input, and must give the original's current and spikes."""
    theirs, ours = _spikes(layers, groups, seen), run_beside(layers, groups, seen)
    signals = {INPUT: ours.frames} | {n: theirs.get(n, x.spikes) for n, x in enumerate(ours.layers)}
    for fed in groups:
        mine = ours.layers[fed.layer].spikes
        spikes = theirs.get(fed.layer, mine)
        signals[OWN_SPIKES] = torch.cat([0 * spikes[:1], spikes[:-1]])
        current = seen.inputs(fed.name)
        tolerance = 100 * seen.precision * (1 + float(current.abs().max()))
        same = bool(
            ((_current(fed.signal, signals, seen.steps) - current).abs() <= tolerance).all()
        )
        wrong = (mine != spikes).any(dim=0)
        close = (
            float(wrong.any(dim=1).float().mean()) <= _SAMPLES_THAT_MAY_DIFFER
            or float(wrong.float().mean()) <= _NEURONS_THAT_MAY_DIFFER
        )
        if not (same and close):
            raise InputError(
                f"Run side by side, the module and its import differ at '{fed.name}' ({fed.kind}). Its "
                "forward pass does something that changes from step to step, or that these neurons do not.",
                "Apply the same layers on every step, and leave the neurons' state to them.",
            )


def _spikes(layers: Sequence[Layer], groups: Sequence[Fed], seen: Trace) -> dict[int, Tensor]:
    firing = (fed for fed in groups if layers[fed.layer].sends != "nothing")
    return {fed.layer: (seen.outputs(fed.name) != 0).float() for fed in firing}


def _current(signal: Signal, signals: dict[int, Tensor], steps: int) -> Tensor:
    current = signal.bias.float()
    for term in signal.terms:
        single = replace(term, weight=term.weight.float())
        current = current + single.carry(signals[term.source], steps)
    return max_pool(current, signal.shape, signal.max_of[1]) if signal.max_of else current
