"""What rounding costs in each layer. The float network runs with one thing at a time as the chip has it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from cqp_deploy.explaining.costs import Cause, Cost, Yardstick
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.graph import outgoing
from cqp_deploy.ir.input_coding import to_messages
from cqp_deploy.ir.network import Layer, Network
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.ir.numbers import STATE_LIMIT, STATE_UNIT, WEIGHT
from cqp_deploy.passes.quantize.audit import Rounding
from cqp_deploy.passes.quantize.rounding import in_float_units, mantissas
from cqp_deploy.simulation.float_model import forward_current, run_layers
from cqp_deploy.simulation.integer_model import run_layer
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.simulation.scoring import over_batches

RUNS_A_LAYER = 4

_Answers = dict[str, Tensor]
"""Under each way to run one layer. "excess" is how far each sample drives it past the chip's range."""


def rounding_costs(
    rounding: Rounding, thresholds: Mapping[str, Tensor], yardstick: Yardstick
) -> Iterator[Cost]:
    """`thresholds` are those of each layer before they were folded into its weights."""
    network = rounding.network
    if network.is_stand_in:  # its integers are the network, and nothing was rounded
        return
    layers = [
        _RoundedLayer(rounding, index, thresholds.get(layer.name))
        for index, layer in enumerate(network.layers)
        if not layer.neuron.is_wiring
    ]

    def of_batch(raw: NDArray[Any]) -> list[_Answers]:
        frames = torch.from_numpy(network.coding.frames(raw, network.steps))
        exact, rounded = _run(network, frames), _rounded_frames(rounding, frames)
        whole = {"exact": exact.answers, "input": _run(network, rounded).answers}
        return [whole, *(layer.answers(exact) for layer in layers)]

    parts = over_batches(of_batch, yardstick.split, rounding.chip.period, rounding.chip.sizes)
    whole, *by_layer = map(_joined, zip(*parts, strict=True))
    reader = network.layers[next(outgoing(network.layers, INPUT))[0]]
    yield Cost("input levels", reader.name, *yardstick.between(whole["exact"], whole["input"]))
    for layer, answers in zip(layers, by_layer, strict=True):
        yield from _costs(layer.exact, answers, whole["exact"], yardstick)


def _costs(layer: Layer, answers: _Answers, exact: Tensor, yardstick: Yardstick) -> Iterator[Cost]:
    def cost(cause: Cause, before: Tensor, after: Tensor) -> Cost:
        return Cost(cause, layer.name, *yardstick.between(before, after, exact))

    unfolded = answers.get("weights unfolded", answers["weights"])
    yield cost("weights", exact, unfolded)
    if "decays" in answers:
        yield cost("decays", exact, answers["decays"])
    # What integers change beyond all rounded parameters is overflow, or else their coarse unit.
    rounded, integers, excess = answers["parameters"], answers["integers"], answers["excess"]
    overflowing = (excess > 1).view(-1, *[1] * (exact.ndim - 1))
    overflow = cost("overflow", rounded, integers.where(overflowing, rounded))
    yield replace(overflow, excess=float(excess.max()))
    in_range = rounded.where(overflowing, integers)
    if layer.sends == "spike":
        folding = cost("thresholds", unfolded, answers["weights"])
        yield folding.plus(cost("thresholds", rounded, in_range))
    else:
        yield cost("sums", rounded, in_range)


@dataclass(frozen=True, eq=False)
class _RoundedLayer:
    rounding: Rounding
    index: int
    thresholds: Tensor | None

    @property
    def exact(self) -> Layer:
        return self.rounding.network.layers[self.index]

    @cached_property
    def variants(self) -> dict[str, Layer]:
        exact, thresholds = self.exact, self.thresholds
        found = {"weights": self._with_rounded_weights(None)}
        if thresholds is not None and len(thresholds) == exact.size and thresholds.diff().any():
            found["weights unfolded"] = self._with_rounded_weights(thresholds)
        if (neuron := exact.neuron.with_chip_decays()) is not exact.neuron:
            found["decays"] = replace(exact, neuron=neuron)
        return found | {"parameters": replace(found["weights"], neuron=neuron)}

    def answers(self, exact: Recording) -> _Answers:
        network, before = self.rounding.network, exact.layers[: self.index]
        arriving = _rounded_frames(self.rounding, exact.frames)

        def answers_after(done: Activity) -> Tensor:
            is_hidden = self.index < len(network.layers) - 1
            if is_hidden and done.spikes.equal(exact.layers[self.index].spikes):
                return exact.answers
            return _run(network, exact.frames, (*before, done)).answers

        found, signals = {}, {INPUT: arriving} | {n: each.spikes for n, each in enumerate(before)}
        for name, layer in self.variants.items():
            # The variant that is compared with integers needs its input rounded, as they do.
            frames = arriving if name == "parameters" else exact.frames
            done = _run(network, frames, before, layer).layers[-1]
            if name == "parameters":
                found["excess"] = self._excess(signals, done)
            found[name] = answers_after(done)
            del done
        done, fullness = self._in_integers(signals)
        return found | {
            "integers": answers_after(done),
            "excess": found["excess"].maximum(fullness),
        }

    def _with_rounded_weights(self, thresholds: Tensor | None) -> Layer:
        """With `thresholds`, rounded as they would be if each neuron could keep its own."""
        layer, formats = self.exact, self.rounding.formats
        incoming = []
        for c, exact in zip(layer.incoming, mantissas(layer, self.index, formats), strict=True):
            rounded = WEIGHT.nearest(exact).float()
            if thresholds is not None and exact.any():
                peak = c.pattern.scaled(exact, thresholds).abs().max()
                gains = thresholds * exact.abs().max() / peak
                rounded = WEIGHT.nearest(c.pattern.scaled(exact, gains)).float()
                rounded = c.pattern.scaled(rounded, 1 / gains)
            incoming.append(replace(c, weight=(c.weight * rounded / exact).nan_to_num()))
        return replace(layer, incoming=tuple(incoming), bias=self._rounded_bias())

    def _rounded_bias(self) -> Tensor:
        layer, form = (
            self.rounding.chip.layers[self.index],
            self.rounding.formats.layers[self.index],
        )
        if layer.neuron.is_circuit:  # its parts share the bias, so only the integers show it
            return self.exact.bias
        own = layer.registers.bias * 2.0**layer.registers.bias_exponent / STATE_UNIT
        wired = sum(c.weight.flatten() * 2.0**c.exponent for c in layer.with_roles("bias"))
        return (own + wired - form.lost) / form.scale - self.exact.listing.drive

    def _in_integers(self, signals: dict[int, Tensor]) -> tuple[Activity, Tensor]:
        formats, inputs = self.rounding.formats, self.exact.with_roles("input")
        messages = {c.source: (signals[c.source] * formats.levels_of(c)).round() for c in inputs}
        done = run_layer(self.rounding.chip, self.index, messages)
        fullness = self.rounding.chip.layers[self.index].neuron.fullness(done)
        return in_float_units(
            done, formats.layers[self.index], self.rounding.network.steps
        ), fullness

    def _excess(self, signals: dict[int, Tensor], activity: Activity) -> Tensor:
        layer, steps = self.exact, self.rounding.network.steps
        if layer.sends == "value":  # Lava gives these all the bits that they need
            return torch.zeros(activity.voltage.shape[1])
        currents = layer.neuron.currents(forward_current(layer, signals, steps), steps)
        reach = torch.maximum(*(x.abs().amax(dim=(0, 2)) for x in (currents, activity.voltage)))
        return reach * self.rounding.formats.layers[self.index].scale * STATE_UNIT / STATE_LIMIT


def _rounded_frames(rounding: Rounding, frames: Tensor) -> Tensor:
    levels = rounding.formats.input_levels
    return torch.from_numpy(to_messages(frames.numpy(), levels)) / (levels or 1.0)


def _run(
    network: Network, frames: Tensor, known: tuple[Activity, ...] = (), last: Layer | None = None
) -> Recording:
    """The layers after the `known` ones; or `last` alone, in place of the next."""
    layers = (*network.layers[: len(known)], last) if last else network.layers
    with torch.no_grad():
        return run_layers(layers, frames, network.steps, readout=network.readout, known=known)


def _joined(batches: tuple[_Answers, ...]) -> _Answers:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
