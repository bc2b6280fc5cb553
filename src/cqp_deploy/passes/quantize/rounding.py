"""Round a float network into the formats that calibration chose. The input is left untouched."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from cqp_deploy.ir.chip import (
    BIAS,
    BIAS_EXPONENT,
    DECAY,
    DECAY_UNITY,
    STATE_UNIT,
    THRESHOLD,
    WEIGHT,
    ChipLayer,
    ChipNetwork,
    Projection,
    Role,
)
from cqp_deploy.ir.network import Layer, Network, Neurons
from cqp_deploy.ir.topology import deployed_period, extra_roles
from cqp_deploy.passes.quantize.calibrate import (
    FLUSH_STRENGTH,
    NETX_BIAS_EXPONENT,
    Formats,
    LayerFormat,
    exponent_for,
)


def to_chip(
    network: Network, formats: Formats, layers: Sequence[Layer] | None = None
) -> ChipNetwork:
    """`layers` stand in for the network's own while they are being trained."""
    levels = [formats.input_levels or 1.0] + [1.0] * (len(network.layers) - 1)
    rounded = tuple(
        _chip_layer(layer, form, input_levels, formats.netx, extra_roles(original))
        for layer, original, form, input_levels in zip(
            layers or network.layers, network.layers, formats.layers, levels, strict=True
        )
    )
    if network.coding.send_once:  # with the least decay, u holds the input for the whole period
        rounded = (replace(rounded[0], du=torch.zeros_like(rounded[0].du)), *rounded[1:])
    period = deployed_period(network)
    return ChipNetwork(
        network.coding, formats.input_levels, network.steps, period, rounded, network.history
    )


def mantissas(layer: Layer, form: LayerFormat, input_levels: float) -> list[Tensor]:
    """The layer's weight matrices in units of the chip's mantissa, before rounding and clipping."""
    gains = (form.scale / input_levels / 2**form.exponent, form.scale / 2**form.recurrent_exponent)
    return [
        matrix.detach().cpu() * gain for matrix, gain in zip(layer.matrices, gains, strict=False)
    ]


def _chip_layer(
    layer: Layer, form: LayerFormat, input_levels: float, netx: bool, extras: tuple[Role, ...]
) -> ChipLayer:
    neurons, bias = layer.neurons, layer.bias.detach().cpu()
    roles: tuple[Role, ...] = ("input", "recurrent")
    exponents = (form.exponent, form.recurrent_exponent)
    projections = [
        Projection(role, WEIGHT.nearest(values), exponent)
        for role, values, exponent in zip(
            roles, mantissas(layer, form, input_levels), exponents, strict=False
        )
    ]
    if neurons.membrane_in_current:
        into_current, into_voltage = bias + neurons.drive, torch.zeros_like(bias)
    else:
        into_current = bias if neurons.current_based else torch.zeros_like(bias)
        into_voltage = bias - into_current + neurons.drive
    if "reset" in extras:
        # An immediate subtraction has decayed once by the time that this synapse delivers it.
        share = (
            neurons.membrane_decay
            if neurons.reset == "subtract-immediate"
            else torch.ones_like(bias)
        )
        projections.append(_fitted("reset", torch.diag(-form.scale * share)))
    if "bias" in extras:
        projections.append(_fitted("bias", form.scale * into_current[:, None]))
    if "flush" in extras and not netx:
        projections.append(_fitted("flush", torch.full((layer.size, 1), -float(FLUSH_STRENGTH))))
    own_bias = into_voltage * form.scale * STATE_UNIT
    bias_exponent = NETX_BIAS_EXPONENT if netx else _bias_exponent(own_bias)
    return ChipLayer(
        layer.name,
        tuple(projections),
        *_decays(neurons),
        threshold=round(form.scale) if neurons.fires else THRESHOLD.high,
        bias=BIAS.nearest(own_bias / 2**bias_exponent),
        bias_exponent=bias_exponent,
        fires=neurons.fires,
        scale=form.scale,
    )


def _decays(neurons: Neurons) -> tuple[Tensor, Tensor]:
    """du and dv. The chip adds 1 to du."""
    synaptic, membrane = neurons.synaptic_decay, neurons.membrane_decay
    if neurons.membrane_in_current:
        synaptic, membrane = membrane, torch.zeros_like(membrane)
    return DECAY.nearest(((1 - synaptic) * DECAY_UNITY).round() - 1), DECAY.nearest(
        (1 - membrane) * DECAY_UNITY
    )


def _fitted(role: Role, values: Tensor) -> Projection:
    exponent = exponent_for(values)
    return Projection(role, WEIGHT.nearest(values / 2**exponent), exponent)


def _bias_exponent(bias: Tensor) -> int:
    needed = math.ceil(math.log2(max(1.0, float(bias.abs().max()) / BIAS.high)))
    return min(needed, BIAS_EXPONENT.high)
