"""A sum pooling as graded neurons, in place of one that is folded into the next weights.

The next layer then has one synapse for each window, and not one for each value in it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import torch

from cqp_deploy.ir.connections import INPUT, NO_DELAY, Connection
from cqp_deploy.ir.graph import rewired
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.neurons.graded import Signed
from cqp_deploy.ir.patterns import OneToOne, Pooled


def folded_poolings(layers: Sequence[Layer]) -> list[tuple[int, int]]:
    """The number of each layer that has one, and the position of that connection."""
    return [
        (index, position)
        for index, layer in enumerate(layers)
        for position, c in enumerate(layer.incoming)
        if c.role == "input" and isinstance(c.pattern, Pooled) and not c.fixed
        if not layer.chip_scale  # such integers are given, and so are the layers that hold them
    ]


def with_pooling_layer(layers: Sequence[Layer], index: int, position: int) -> tuple[Layer, ...]:
    """The new layer gets the number `index`. Every sum stays as it was."""
    reader, *later = (rewired(x, lambda n: n + (n >= index)) for x in layers[index:])
    folded = reader.incoming[position]
    pattern = folded.pattern
    assert isinstance(pattern, Pooled)
    shape, is_late = pattern.inner.source_shape, folded.delay.at_target
    summing = replace(pattern, inner=OneToOne(shape))
    delay = NO_DELAY if is_late else folded.delay
    wire = Connection(folded.source, torch.ones(shape), summing, delay, fixed=True, listed=True)
    names = (f"{reader.name} pooling{f' {n}' * (n > 1)}" for n in count(1))
    name = next(name for name in names if all(name != layer.name for layer in layers))
    counts = folded.source != INPUT and layers[folded.source].sends == "spike"
    pooling = Layer(name, shape, (wire,), Signed(), torch.zeros(shape[0]), 1.0 if counts else None)
    incoming = list(reader.incoming)
    rest = folded.delay if is_late else NO_DELAY
    incoming[position] = Connection(index, folded.weight, pattern.inner, rest)
    return (*layers[:index], pooling, replace(reader, incoming=tuple(incoming)), *later)


def scales_values(layers: Sequence[Layer]) -> bool:
    """Whether any layer sends values other than counts of spikes, which need no scale."""
    return any(
        layer.sends == "value" and not (layer.chip_scale == 1 and _sums_windows(layer))
        for layer in layers
    )


def _sums_windows(layer: Layer) -> bool:
    return all(c.fixed and isinstance(c.pattern, Pooled) for c in layer.incoming)
