"""The float LIF kernels as an autograd function. They are tested against `Lif.step`."""

from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.ir.neurons import kernels
from cqp_deploy.ir.neurons.base import Surrogate
from cqp_deploy.ir.neurons.running import Activity, NeuronState

SURROGATES: tuple[Surrogate, ...] = get_args(Surrogate)
_NO_RECURRENCE = np.zeros((0, 0), np.float32)


def run_fused(
    arguments: tuple[kernels.Floats, kernels.Floats, int],
    state: NeuronState | None,
    current: Tensor,
    steps: int,
    recurrent: Tensor | None,
    forced: Activity | None,
) -> Activity:
    """`arguments` are the parameters, the reset and the surrogate, as the kernels take them."""
    held = np.zeros((0 if state is None else 3, *current.shape[1:]), np.float32)
    if state:
        held[:] = torch.stack(state)
    spikes, voltage = _Fused.apply(current, recurrent, arguments, held, steps, forced)
    left = () if state is None else (*map(torch.from_numpy, held[:2]), spikes[-1])
    return Activity(spikes, voltage, left)


def _array(values: Tensor | None) -> kernels.Floats:
    """Inside an autograd function only. NumPy's calls cost less than PyTorch's, which matters here."""
    return _NO_RECURRENCE if values is None else np.ascontiguousarray(values.numpy())


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        current: Tensor,
        recurrent: Tensor | None,
        arguments: tuple[kernels.Floats, kernels.Floats, int],
        state: kernels.Floats,
        steps: int,
        forced: Activity | None,
    ) -> tuple[Tensor, Tensor]:
        ctx.parameters, ctx.reset, ctx.surrogate = arguments
        ctx.current_steps = len(current)
        if forced is None:
            results = [np.empty((steps, *current.shape[1:]), np.float32) for _ in range(2)]
            outgoing = _array(None if recurrent is None else recurrent.T)
            kernels.float_forward(
                _array(current), outgoing, ctx.parameters, ctx.reset, state, *results
            )
            spikes, voltage = map(torch.from_numpy, results)
            if ctx.surrogate < 0:
                spikes.zero_()
        else:
            spikes, voltage = forced.spikes.detach(), forced.voltage.detach()
        ctx.save_for_backward(spikes, voltage, recurrent)
        ctx.mark_non_differentiable(spikes if ctx.surrogate < 0 else voltage)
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
