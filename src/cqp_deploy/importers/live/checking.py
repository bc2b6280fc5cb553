"""Run an import beside the module that it came from, layer by layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.importers.live.probing import Trace, over_time
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.signals import OWN_SPIKES, Signal
from cqp_deploy.simulation.float_model import largest_in_windows, run_layers
from cqp_deploy.support.errors import InputError

# Float sums in another order can tip a voltage at its threshold. In a large layer some always do.
_SAMPLES_THAT_MAY_DIFFER = 3
_NEURONS_THAT_MAY_DIFFER = 1e-3


@dataclass(frozen=True, eq=False)
class Fed:
    """The module's neurons `name`, the layer that gives their spikes, and what feeds them."""

    name: str
    layer: int
    signal: Signal


def check_import(layers: Sequence[Layer], groups: Sequence[Fed], seen: Trace) -> None:
    """Each layer gets the original's input, and must give the original's current and spikes."""
    calls, frames = seen.tape.neurons, seen.frames[: seen.steps]
    theirs = {fed.layer: (over_time(calls[fed.name].outputs) != 0).float() for fed in groups}
    ours = run_layers(layers, frames, seen.steps, passed_on=theirs).layers
    signals = {INPUT: frames} | {n: theirs.get(n, layer.spikes) for n, layer in enumerate(ours)}
    for fed in groups:
        spikes = theirs[fed.layer]
        signals[OWN_SPIKES] = torch.cat([0 * spikes[:1], spikes[:-1]])
        current = over_time(calls[fed.name].inputs)
        tolerance = 100 * seen.precision * (1 + float(current.abs().max()))
        same = bool(
            ((_current(fed.signal, signals, seen.steps) - current).abs() <= tolerance).all()
        )
        wrong = (ours[fed.layer].spikes != spikes).any(dim=0)
        close = (
            int(wrong.any(dim=1).sum()) <= _SAMPLES_THAT_MAY_DIFFER
            or float(wrong.float().mean()) <= _NEURONS_THAT_MAY_DIFFER
        )
        if not same or (layers[fed.layer].neurons.fires and not close):
            raise InputError(
                f"Run side by side, the module and its import differ at '{fed.name}'. Its forward "
                "pass does something that changes from step to step, or that these neurons do not.",
                "Apply the same layers on every step, and leave the neurons' state to them.",
            )


def _current(signal: Signal, signals: dict[int, Tensor], steps: int) -> Tensor:
    current = signal.bias.float()
    for term in signal.terms:
        single = replace(term, weight=term.weight.float())
        current = current + single.carry(signals[term.source], steps)
    return largest_in_windows(current, signal.shape, signal.max_of[1]) if signal.max_of else current
