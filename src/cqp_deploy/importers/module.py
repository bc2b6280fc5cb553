"""A live PyTorch module with snnTorch neurons. Each import is checked beside the original."""

import snntorch
import torch
from torch import Tensor, nn

from cqp_deploy.importers.chain import Chain, Imported, unsupported
from cqp_deploy.importers.options import Options
from cqp_deploy.importers.snntorch_neurons import add_neurons
from cqp_deploy.importers.tracing import PROBE_SAMPLES, Trace, parts_of, trace
from cqp_deploy.ir.input_coding import Encoding
from cqp_deploy.ir.network import Layer, Reset
from cqp_deploy.simulation.float_model import run_layers
from cqp_deploy.support.errors import InputError

_NEURONS = (snntorch.Leaky, snntorch.Synaptic, snntorch.RLeaky, snntorch.RSynaptic)
_COMPUTING = (nn.Linear, nn.BatchNorm1d, *_NEURONS)
_PASSING = (nn.Flatten, nn.Dropout, nn.Identity)
_PROBE_STRENGTHS = (1.0, 8.0)  # the stronger probe reaches layers that the weaker leaves silent
_SAMPLES_THAT_MAY_DIFFER = 3  # float sums in another order can tip a voltage at its threshold


def import_module(module: nn.Module, options: Options) -> Imported:
    parts = dict(parts_of(module))
    _refuse({name: part for name, part in parts.items() if part.state_dict()})
    if not any(isinstance(part, _NEURONS) for part in parts.values()):
        raise InputError(
            f"The module has no snnTorch neurons, only {', '.join(parts)}.",
            "Import a spiking network.",
        )
    own_steps = getattr(module, "num_steps", None)
    steps = own_steps if isinstance(own_steps, int) else options.steps
    traces = [trace(module, parts, steps, strength) for strength in _PROBE_STRENGTHS]
    called = list(traces[0].calls)
    last_neurons = max(
        i for i, name in enumerate(called) if isinstance(parts[name], snntorch.SpikingNeuron)
    )
    # A softmax at the very end does not change which class wins.
    ending = {
        name
        for name in called[last_neurons:]
        if isinstance(parts[name], nn.Softmax | nn.LogSoftmax)
    }
    _refuse({name: parts[name] for name in called if name not in ending})
    used = {name: parts[name] for name in called if isinstance(parts[name], _COMPUTING)}
    chain = _chain(used, _frames(traces[0], used).shape[-1])
    layers = chain.finish()
    for seen in traces:
        _check(layers, used, seen)
    encoding, scaling = _input_handling(traces[0], _frames(traces[0], used))
    fixed_loop = traces[0].own_loop and traces[0].steps != len(traces[0].given)
    return Imported(
        layers, chain.notes, traces[0].steps if fixed_loop else steps, encoding, scaling
    )


def _refuse(parts: dict[str, nn.Module]) -> None:
    problems = {name: problem for name, part in parts.items() if (problem := _problem(part))}
    if problems:
        raise unsupported(problems)


def _problem(part: nn.Module) -> str | None:
    if not isinstance(part, (*_COMPUTING, *_PASSING)):
        return type(part).__name__
    if isinstance(part, nn.BatchNorm1d) and part.running_mean is None:
        return "BatchNorm1d without running statistics"
    if isinstance(getattr(part, "recurrent", None), nn.Conv2d):
        return "a recurrent convolution"
    return next(
        (f"neurons with {o}" for o in ("inhibition", "state_quant") if getattr(part, o, False)),
        None,
    )


def _chain(used: dict[str, nn.Module], inputs: int) -> Chain:
    chain = Chain(inputs)
    for position, (name, part) in enumerate(used.items(), start=1):
        if isinstance(part, nn.Linear):
            chain.linear(name, part.weight, part.bias)
            continue
        state = {key: values.cpu() for key, values in part.state_dict().items()}
        if isinstance(part, nn.BatchNorm1d):
            chain.batch_norm(name, state, part.eps)
            continue
        if isinstance(recurrent := getattr(part, "recurrent", None), nn.Linear):
            state["recurrent.weight"] = recurrent.weight  # with any pruning mask applied
        add_neurons(chain, name, state, _reset(part), is_last=position == len(used))
    return chain


def _reset(part: nn.Module) -> Reset:
    """What these classes do, which is not always what their arguments say."""
    # RSynaptic discards the result of its immediate reset, and so always resets late.
    late = getattr(part, "reset_delay", True) or isinstance(part, snntorch.RSynaptic)
    if part.reset_mechanism == "subtract":
        return "subtract" if late else "subtract-immediate"
    if part.reset_mechanism == "zero":
        return "zero-delayed" if late and not isinstance(part, snntorch.Leaky) else "zero"
    return "none"


def _over_time(values: list[Tensor]) -> Tensor:
    """Steps × samples × features, whether a part was called for each step or once for all."""
    if len(values) > 1 or values[0].ndim == 2:
        return torch.stack([step.reshape(PROBE_SAMPLES, -1) for step in values])
    return values[0] if values[0].shape[1] == PROBE_SAMPLES else values[0].transpose(0, 1)


def _frames(seen: Trace, used: dict[str, nn.Module]) -> Tensor:
    return _over_time(seen.calls[next(iter(used))].inputs)


def _check(layers: tuple[Layer, ...], used: dict[str, nn.Module], seen: Trace) -> None:
    """Each layer gets the original's input, and must give the original's current and spikes."""
    names = list(used)
    ends = [name for name in names if isinstance(used[name], _NEURONS)]
    signal = _frames(seen, used)[: seen.steps]
    for layer, name in zip(layers, [*ends, names[-1]], strict=False):
        calls = seen.calls[name]
        is_neuron = isinstance(used[name], _NEURONS)
        current = _over_time(calls.inputs if is_neuron else calls.outputs)
        feedback_bias = getattr(getattr(used[name], "recurrent", None), "bias", None)
        ours = (
            signal @ layer.weight.T
            + layer.bias
            - (0 if feedback_bias is None else feedback_bias.detach().cpu())
        )
        tolerance = (
            100
            * torch.finfo(next(iter(used[names[0]].parameters()), ours).dtype).eps
            * (1 + float(current.abs().max()))
        )
        same = (
            current.shape[1:] == ours.shape[1:]
            and len(current) in (1, seen.steps)
            and bool(((ours - current).abs() <= tolerance).all())
        )
        if same and layer.neurons.fires:
            spikes = (_over_time(calls.outputs) != 0).float()
            wrong = run_layers([layer], signal, seen.steps).layers[0].spikes != spikes
            same, signal = (
                int(wrong.any(dim=2).any(dim=0).sum()) <= _SAMPLES_THAT_MAY_DIFFER,
                spikes,
            )
        if not same:
            raise InputError(
                f"Run side by side, the module and its import differ at '{name}'. Its forward pass "
                "does something that a plain chain does not: a skip, a function, a shared layer.",
                "Express it as Linear, BatchNorm1d and neuron modules, one after another.",
            )


def _input_handling(
    seen: Trace, frames: Tensor
) -> tuple[Encoding | None, tuple[Tensor, Tensor] | None]:
    """What the forward pass does to its input before the first layer."""
    given = seen.given[: len(frames)]
    encoding: Encoding | None = "direct" if seen.own_loop and len(seen.given) == 1 else None
    if given.shape[1:] == frames.shape[1:]:
        if torch.allclose(
            given, frames, atol=1e-2 if frames.half().float().equal(frames) else 1e-6
        ):
            return encoding, None
        x, y = given.expand_as(frames).flatten(0, 1).double(), frames.flatten(0, 1).double()
        gain = ((x - x.mean(dim=0)) * y).mean(dim=0) / x.var(dim=0, correction=0)
        shift = y.mean(dim=0) - gain * x.mean(dim=0)
        if gain.all() and torch.allclose(x * gain + shift, y, atol=1e-4 * float(y.abs().max())):
            return encoding, ((-shift / gain).float(), gain.float())
        if encoding and ((y == 0) | (y == 1)).all() and _fires_in_proportion(x, y):
            return "rate", None
    raise InputError(
        "The module changes its input before the first layer, by more than a scaling or a rate code.",
        "Move that step out of forward(), and apply it to the data.",
    )


def _fires_in_proportion(rates: Tensor, spikes: Tensor) -> bool:
    quarters = [(rates >= low) & (rates < low + 0.25) for low in (0, 0.25, 0.5, 0.75)]
    return all(
        abs((spikes - rates)[part].mean()) < 2.5 / part.sum().sqrt()
        for part in quarters
        if part.any()
    )
