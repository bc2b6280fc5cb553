"""Turn signals and neurons into a graph of layers. Every importer feeds this."""

from dataclasses import replace

import torch

from cqp_deploy.ir.connections import Connection
from cqp_deploy.ir.gates import gate
from cqp_deploy.ir.geometry import Shape, Window, is_spatial, shape_text
from cqp_deploy.ir.graded_pooling import graded_max_pool
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.neurons import Neurons
from cqp_deploy.ir.patterns import (
    Conv,
    Dense,
    OneToOne,
    per_channel,
)
from cqp_deploy.ir.signals import CHECK_SIZES, OWN_SPIKES, Signal, blaming
from cqp_deploy.support.errors import InputError


class GraphBuilder:
    """Layers are added in the order in which they feed each other."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._layers: list[Layer] = []

    def neurons(
        self, name: str, signal: Signal, neurons: Neurons, chip_scale: float | None = None
    ) -> Signal:
        """Add a layer that `signal` feeds, and give its spikes."""
        shapes = {
            t.pattern.target_shape for t in signal.terms if is_spatial(t.pattern.target_shape)
        }
        if len(shapes) > 1:
            listed = " and ".join(sorted(map(shape_text, shapes)))
            raise InputError(f"Layer '{name}' adds up shapes of {listed}.", CHECK_SIZES)
        shape = shapes.pop() if shapes else signal.shape
        if signal.max_of:
            neurons = self._before_pooling(name, signal, neurons)
        index = len(self._layers)
        incoming = sorted(
            (_connection(term, shape, index) for term in signal.terms),
            key=lambda connection: (connection.role != "input", connection.fixed),
        )
        bias = per_channel(signal.bias, shape).float()
        spikes = self._add(
            Layer(signal.name or name, shape, tuple(incoming), bias, neurons, chip_scale)
        )
        if not signal.max_of:
            return spikes
        pooled = self.max_pool(signal.max_of[0], spikes, signal.max_of[1])
        self._layers[-1] = replace(self._layers[-1], max_of_currents=signal.max_of[1])
        return pooled

    def relu(self, name: str, signal: Signal) -> Signal:
        """Add a graded layer. A max pooling before it gives the same as one after it."""
        sums = replace(signal, max_of=None)
        values = self.neurons(name, sums, Neurons.memoryless(sums.size))
        self._layers[-1] = replace(self._layers[-1], graded=True)
        return (
            self.max_pool(signal.max_of[0], values, signal.max_of[1]) if signal.max_of else values
        )

    def max_pool(self, name: str, signal: Signal, window: Window) -> Signal:
        """Of spikes, a layer of gates. Of currents, it waits for the neurons that follow."""
        signal.require_linear(name)
        with blaming(name, CHECK_SIZES):
            pattern = Conv.depthwise(signal.shape, window)
        if not signal.is_plain or signal.terms[0].source < 0:
            return replace(signal, max_of=(name, window))
        (term,) = signal.terms
        gain = per_channel(term.weight.flatten(), signal.shape)
        if len(gain) != signal.shape[0]:
            return replace(signal, max_of=(name, window))
        if self._layers[term.source].graded:
            return graded_max_pool(name, signal, window, self._wired_relu)
        taps = torch.ones(pattern.weight_shape)
        return self._add(gate(name, term.source, pattern, taps, term.delay)).scale(name, gain)

    def finish(self, output: Signal) -> tuple[Layer, ...]:
        """Weights, a sum or a delay after the last neurons become a non-spiking readout."""
        if not self._layers:
            last = f": it ends with '{output.name}'" if output.name else ""
            raise InputError(f"The model has no neurons{last}.", "Import a spiking network.")
        output.require_linear("output")
        term = output.terms[0]
        graded = self._layers[-1].graded
        if output.name or len(output.terms) > 1 or term.delay.longest or graded:
            note = f"'{output.name or 'output'}' has no neurons after it, so it is a non-spiking readout."
            self.notes += [] if graded else [note]
            readout = Neurons.of(output.size, membrane_decay=0.0, reset="none", fires=False)
            self.neurons("output", output, readout)
        elif not output.is_plain or term.weight.min() != term.weight.max():
            raise InputError(
                f"The model scales the outputs after '{self._layers[-1].name}' unequally.",
                "Leave that step out, and apply it to the bundle's answer.",
            )
        elif term.source != len(self._layers) - 1:
            raise InputError(
                f"Layer '{self._layers[-1].name}' is not on the path from input to output.",
                "Leave it out.",
            )
        names = [layer.name for layer in self._layers]
        return tuple(
            replace(layer, name=f"{layer.name}#{index + 1}")
            if names.count(layer.name) > 1
            else layer
            for index, layer in enumerate(self._layers)
        )

    def _wired_relu(self, name: str, signal: Signal) -> Signal:
        values = self.relu(name, replace(signal, name=name))
        wiring = (replace(c, fixed=True, listed=True) for c in self._layers[-1].incoming)
        self._layers[-1] = replace(self._layers[-1], incoming=tuple(wiring))
        return values

    def _add(self, layer: Layer) -> Signal:
        self._layers.append(layer)
        return Signal.of(len(self._layers) - 1, layer.shape)

    def _before_pooling(self, name: str, signal: Signal, neurons: Neurons) -> Neurons:
        """The same neurons, one for each value that enters the pooling."""
        if not neurons.fires:
            signal.require_linear(name)
        synaptic, membrane, threshold, drive = (
            signal.for_each(values, name).float() for values in neurons.parameters
        )
        return Neurons(synaptic, membrane, threshold, drive, neurons.reset)


def _connection(term: Connection, shape: Shape, layer: int) -> Connection:
    pattern, weight, feeds_back = term.pattern, term.weight.float(), term.source == OWN_SPIKES
    if isinstance(pattern, OneToOne):
        pattern, weight = OneToOne(shape), weight.view(shape)
    elif isinstance(pattern, Dense):
        pattern = replace(pattern, shape=shape)
    is_wiring = pattern.channelwise and not pattern.shares_weights
    return Connection(
        layer if feeds_back else term.source,
        weight,
        pattern,
        term.delay,
        "recurrent" if feeds_back else "input",
        fixed=is_wiring and (is_spatial(shape) or not feeds_back),
    )
