"""A sigma-delta network has lava-dl's fixed formats, so there is nothing to calibrate."""

from dataclasses import replace

import torch

from cqp_deploy.ir.chip import BIAS, WEIGHT, WHOLE_EXPONENT, ChipLayer
from cqp_deploy.ir.input_coding import DELTA_UNIT
from cqp_deploy.ir.network import Layer
from cqp_deploy.passes.quantize.formats import Formats, LayerFormat, exponent_for

_MESSAGE_SCALE = float(DELTA_UNIT**2)


def sigma_delta_formats(layers: tuple[Layer, ...]) -> Formats:
    def of(layer: Layer) -> LayerFormat:
        exponents = (
            0 if c.shared else exponent_for(DELTA_UNIT * c.weight, WHOLE_EXPONENT)
            for c in layer.incoming
        )
        return LayerFormat(_MESSAGE_SCALE, tuple(exponents), graded=True, sum_gain=DELTA_UNIT)

    return Formats(_MESSAGE_SCALE, tuple(map(of, layers)), netx=False)


def sigma_delta_layer(layer: Layer, form: LayerFormat, mantissas: list[torch.Tensor]) -> ChipLayer:
    incoming = (
        replace(connection, weight=WEIGHT.nearest(values), exponent=exponent)
        for connection, values, exponent in zip(
            layer.incoming, mantissas, form.exponents, strict=True
        )
    )
    no_decay = torch.zeros(layer.size, dtype=torch.int32)
    return ChipLayer(
        layer.name,
        layer.shape,
        tuple(incoming),
        du=no_decay,
        dv=no_decay,
        threshold=layer.delta_threshold,
        bias=BIAS.nearest(DELTA_UNIT * layer.neuron_bias),
        bias_exponent=0,
        fires=layer.neurons.fires,
        scale=form.scale,
        graded=layer.graded,
    )
