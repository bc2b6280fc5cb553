"""One layer of float neurons over all steps, with surrogate gradients.

As in snnTorch, no gradient flows through a reset. The CPU runs the fused kernels; other devices
run `plain_dynamics`, which is also what the kernels are tested against.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.ir.gates import GATE_WEIGHT
from cqp_deploy.ir.neurons import Neurons, Reset
from cqp_deploy.simulation import kernels
from cqp_deploy.simulation.recording import LayerRecording

Surrogate = Literal["atan", "sigmoid", "linear"]
SURROGATES: tuple[Surrogate, ...] = get_args(Surrogate)

Feedback = Tensor | Callable[[Sequence[Tensor]], Tensor]
"""A matrix of recurrent weights; or a function from the spikes so far to the current they cause."""

# Whether a spike makes v: forget its past, stay 0 for a step, lose a threshold, lose it at once.
_RESET_TERMS: dict[Reset, tuple[int, int, int, int]] = {
    "zero": (1, 0, 0, 0),
    "zero-delayed": (0, 1, 0, 0),
    "subtract": (0, 0, 1, 0),
    "subtract-immediate": (0, 0, 1, 1),
    "soft": (0, 0, 0, 1),
    "none": (0, 0, 0, 0),
}
_NO_RECURRENCE = np.zeros((0, 0), np.float32)


def dynamics(
    current: Tensor,
    recurrent: Feedback | None,
    neurons: Neurons,
    steps: int,
    surrogate: Surrogate = "atan",
    forced: LayerRecording | None = None,
) -> LayerRecording:
    """Run neurons on `current`, which is steps × samples × neurons, or one step if constant.

    With `forced`, the forward pass takes those values, and only the gradients are the float
    model's: this is how a network is tuned through the chip's arithmetic.
    """
    if current.device.type != "cpu" or callable(recurrent):
        return plain_dynamics(current, recurrent, neurons, steps, surrogate, forced)
    spikes, voltage = _Fused.apply(current, recurrent, neurons, steps, surrogate, forced)
    return LayerRecording(spikes, voltage)


def gate_dynamics(current: Tensor) -> LayerRecording:
    """A spike for any spike that arrives. Those that arrive together share the gradient."""
    arrived = current / GATE_WEIGHT
    spikes = _with_value(arrived / arrived.detach().clamp(min=1), current > 1)
    return LayerRecording(spikes, current.detach())


def graded_dynamics(current: Tensor, forced: LayerRecording | None = None) -> LayerRecording:
    values = current.relu() if forced is None else _with_value(current.relu(), forced.spikes)
    return LayerRecording(values, current.detach(), graded=True)


def plain_dynamics(
    current: Tensor,
    recurrent: Feedback | None,
    neurons: Neurons,
    steps: int,
    surrogate: Surrogate = "atan",
    forced: LayerRecording | None = None,
) -> LayerRecording:
    """`dynamics` in PyTorch operations, for any device."""
    alpha, beta, threshold, drive = (values.to(current.device) for values in neurons.parameters)
    forgets, blanks, subtracts, at_once = _RESET_TERMS[neurons.reset]
    u = v = fired = torch.zeros_like(current[0])
    spikes: list[Tensor] = []
    voltage = []
    for step, arriving in enumerate(current.expand(steps, -1, -1)):
        u = alpha * u + arriving
        if recurrent is not None and step:
            u = u + (recurrent(spikes) if callable(recurrent) else fired @ recurrent.T)
        due = (v > threshold).float() if forced is None else fired.detach()
        v = beta * v * (1 - forgets * due) + u + drive
        v = v * (1 - blanks * due) - subtracts * due * threshold
        if forced is not None:
            v = _with_value(v, forced.voltage[step])
        if neurons.fires:
            exact = v > threshold if forced is None else forced.spikes[step]
            fired = _with_value(_smooth_step(v - threshold, surrogate), exact)
        spikes.append(fired)
        voltage.append(v)
        v = v - at_once * (fired.detach() - subtracts * due) * threshold
    return LayerRecording(torch.stack(spikes), torch.stack(voltage))


def _smooth_step(distance: Tensor, surrogate: Surrogate) -> Tensor:
    """A step from 0 to 1 whose slope at the threshold is 1."""
    if surrogate == "atan":
        return torch.atan(torch.pi * distance) / torch.pi + 0.5
    if surrogate == "sigmoid":
        return torch.sigmoid(4 * distance)
    near = distance.clamp(-1, 1)
    return near - near * near.abs() / 2 + 0.5


def _with_value(differentiable: Tensor, value: Tensor) -> Tensor:
    return value.to(differentiable) + (differentiable - differentiable.detach())


def kernel_arguments(
    neurons: Neurons, surrogate: Surrogate
) -> tuple[kernels.Floats, kernels.Floats, int]:
    """The parameters, the reset and the surrogate, as the fused kernels take them."""
    return (
        np.array([values.numpy() for values in neurons.parameters]),
        np.array(_RESET_TERMS[neurons.reset], np.float32),
        SURROGATES.index(surrogate) if neurons.fires else -1,
    )


def _array(values: Tensor | None) -> kernels.Floats:
    """Inside an autograd function only. NumPy's calls cost less than PyTorch's, which matters here."""
    return _NO_RECURRENCE if values is None else np.ascontiguousarray(values.numpy())


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        current: Tensor,
        recurrent: Tensor | None,
        neurons: Neurons,
        steps: int,
        surrogate: Surrogate,
        forced: LayerRecording | None,
    ) -> tuple[Tensor, Tensor]:
        ctx.parameters, ctx.reset, ctx.surrogate = kernel_arguments(neurons, surrogate)
        ctx.current_steps = len(current)
        if forced is None:
            results = [np.empty((steps, *current.shape[1:]), np.float32) for _ in range(2)]
            outgoing = _array(None if recurrent is None else recurrent.T)
            kernels.float_forward(_array(current), outgoing, ctx.parameters, ctx.reset, *results)
            spikes, voltage = map(torch.from_numpy, results)
            if not neurons.fires:
                spikes.zero_()
        else:
            spikes, voltage = forced.spikes.detach(), forced.voltage.detach()
        ctx.save_for_backward(spikes, voltage, recurrent)
        ctx.mark_non_differentiable(voltage if neurons.fires else spikes)
        ctx.set_materialize_grads(False)
        return spikes, voltage

    @staticmethod
    def backward(ctx: Any, spikes_grad: Tensor, voltage_grad: Tensor) -> tuple[Tensor | None, ...]:
        spikes, voltage, recurrent = ctx.saved_tensors
        # The recurrent weights' gradient needs that of the current on each step.
        steps = ctx.current_steps if recurrent is None else spikes.shape[0]
        current_grad = torch.from_numpy(np.empty((steps, *spikes.shape[1:]), np.float32))
        kernels.float_backward(
            _array(voltage_grad if ctx.surrogate < 0 else spikes_grad),
            _array(spikes),
            _array(voltage),
            _array(recurrent),
            ctx.parameters,
            ctx.reset,
            ctx.surrogate,
            _array(current_grad),
        )
        recurrent_grad = None
        if recurrent is not None:
            recurrent_grad = current_grad[1:].flatten(0, 1).T @ spikes[:-1].flatten(0, 1)
            current_grad = current_grad.sum_to_size(ctx.current_steps, *spikes.shape[1:])
        return current_grad, recurrent_grad, None, None, None, None
