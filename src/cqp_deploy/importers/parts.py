"""What all importers do with a model's parts: read convolutions and neurons, and refuse the rest.

A convolution may have one or two dimensions, and numbers, pairs or names for its geometry.
Neurons' parameters have the names that snnTorch gives them.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.geometry import Pair, Shape, Window
from cqp_deploy.ir.neurons.adaptive_threshold import AdaptiveThreshold
from cqp_deploy.ir.neurons.base import Neuron, Reset
from cqp_deploy.ir.neurons.bursting import bursting
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.neurons.precharged import precharged
from cqp_deploy.ir.signals import Signal, broadcast
from cqp_deploy.support.errors import InputError

LIVE_MODULE = (
    "Give the class that builds it, as in `cqp-deploy run MODEL --module my_model.py:Net`, "
    "or pass the live module in Python."
)
_SUPPORTED = "Use linear layers, convolutions, batch norm, pooling, sums, delays and LIF neurons."
# A threshold is multiplied by this for neurons that fire at it, since ours fire only above it.
JUST_BELOW = 1 - 2**-23
State = dict[str, Tensor]

_MECHANISMS = ("subtract", "zero", "none")
_ADAPTATION = ("adaptation_decay", "jump", "reset_drop", "reset_share", "start")
_INFINITE = 1e9
_SHORT_CAUSE = 40  # characters
_NEVER_REACHED = 1e4  # a threshold set this high is the usual way to make a readout


class UnsupportedError(InputError):
    """`parts` maps each name to its kind."""

    def __init__(self, parts: dict[str, str], remedy: str) -> None:
        named: dict[str, list[str]] = {}
        for name, kind in list(parts.items())[
            :20
        ]:  # a long cause is said once for all that share it
            named.setdefault(kind if len(kind) > _SHORT_CAUSE else name, []).append(name)
        listed = ", ".join(
            ", ".join(f"'{name}'" for name in names) + f" ({parts[names[0]]})"
            for names in named.values()
        )
        more = f", and {len(parts) - 20} more" if len(parts) > 20 else ""
        super().__init__(f"The model has parts that are not supported: {listed}{more}.", remedy)
        self.parts, self.args = parts, (parts, remedy)


def unsupported(parts: dict[str, str], remedy: str = _SUPPORTED) -> UnsupportedError:
    return UnsupportedError(parts, remedy)


def all_of(refusals: Sequence[UnsupportedError]) -> UnsupportedError:
    parts: dict[str, dict[str, None]] = {}
    for name, kind in (pair for refusal in refusals for pair in refusal.parts.items()):
        parts.setdefault(name, {})[kind] = None
    remedies = dict.fromkeys(
        x for refusal in refusals for x in re.split(r"(?<=\.) ", refusal.remedy)
    )
    return unsupported(
        {name: "; ".join(kinds) for name, kinds in parts.items()}, " ".join(remedies)
    )


def refuse_problems(problems: Mapping[str, str | None]) -> None:
    """`problems` has None for each part that is supported."""
    if found := {name: problem for name, problem in problems.items() if problem}:
        raise unsupported(found)


def image_shape(shape: tuple[int, ...]) -> Shape:
    """From (channels, length) or (channels, height, width). Anything else is flat."""
    if len(shape) == 2:
        return shape[0], 1, shape[1]
    return tuple(shape) if len(shape) == 3 else (int(np.prod(shape)),)


def window_of(
    name: str, dimensions: int, kernel: Any, stride: Any, padding: Any, dilation: Any = 1
) -> Window:
    """A sequence is an image of one row."""

    def pair(value: Any, least: int) -> Pair:
        numbers = np.ravel(value).tolist()
        if len(numbers) not in (1, dimensions) or any(n % 1 != 0 or n < least for n in numbers):
            raise unsupported({name: f"a window with the numbers {numbers}"}, "Export it again.")
        return int(numbers[0]) if dimensions == 2 else least, int(numbers[-1])

    return Window(pair(kernel, 1), pair(stride, 1), pair(padding, 0), pair(dilation, 1))


def convolved(
    signal: Signal,
    name: str,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Signal:
    """With the arguments of PyTorch's `conv1d` and `conv2d`. `padding` may be a name."""
    named = padding if isinstance(padding, str) else None
    if weight.ndim not in (3, 4) or named not in (None, "same", "valid"):
        raise unsupported({name: f"weights of shape {tuple(weight.shape)}, padding {padding!r}"})
    kernel = weight.shape[2:]
    window = window_of(name, len(kernel), kernel, stride, 0 if named else padding, dilation)
    if named == "same":
        rows, columns = (extent - 1 for extent in window.extent)
        if rows % 2 or columns % 2:  # the odd row or column of zeros goes last
            signal = signal.pad(name, (0, 0), (rows % 2, columns % 2))
        window = Window(window.kernel, window.stride, (rows // 2, columns // 2), window.dilation)
    weight = weight.reshape(*weight.shape[:2], *window.kernel)
    return signal.conv(name, weight, bias, window, groups)


def mechanism_of(state: State, name: str) -> str | None:
    if "reset_mechanism_val" not in state:
        return None
    code = state["reset_mechanism_val"].flatten().tolist()
    if len(code) != 1 or code[0] not in (0, 1, 2):
        raise InputError(
            f"'{name}' has the unknown reset code {code[:3]}.", "Save the model again."
        )
    return _MECHANISMS[int(code[0])]


def reset_of(mechanism: str, delayed: bool, is_leaky: bool) -> Reset:
    """`delayed` is snnTorch's reset_delay."""
    if mechanism == "subtract":
        return "subtract" if delayed else "subtract-immediate"
    if mechanism == "zero":
        # Leaky's delayed reset to zero comes before the decay, and so equals the immediate one.
        return "zero-delayed" if delayed and not is_leaky else "zero"
    return "none"


def from_lapicque(state: State) -> State:
    """Lapicque's R, C and time step as a decay and a gain. It does not use its own beta."""
    if not state.keys() >= {"R", "C", "time_step"}:
        return state
    gain = state["time_step"] / state["C"]
    return state | {"gain": gain, "beta": 1 - gain / state["R"]}


def is_silent(state: State, reset: Reset) -> bool:
    """Whether a last layer was made into a readout in one of the usual ways."""
    return reset == "none" or bool((state.get("threshold", torch.ones(1)) >= _NEVER_REACHED).all())


def add_neurons(
    graph: GraphBuilder,
    signal: Signal,
    name: str,
    state: State,
    reset: Reset,
    is_last: bool,
    fires: bool = True,
) -> Signal:
    """Add the layer that `signal` feeds, and give its spikes. One with feedback always fires.

    Beside snnTorch's parameters, `state` may have a "gain" for the input, a "drive", the voltage at
    the "start", its "floor", and the "most" spikes a step. With a "jump", the threshold adapts.
    """

    def values(key: str, default: float) -> Tensor:
        given = state.get(key, torch.tensor(default))
        return broadcast(given, signal.arriving_shape, f"{name}.{key}")

    threshold, strength = values("threshold", 1.0), values("graded_spikes_factor", 1.0)
    feedback = _feedback(Signal.feedback(signal.arriving_shape).scale(name, strength), name, state)
    signal = signal if feedback is None else signal.add(name, feedback)
    if "gain" in state:
        signal = signal.scale(name, values("gain", 1.0))
    fires = fires or signal.feeds_back
    neurons = Lif.of(
        signal.size,
        membrane_decay=values("beta", 0.0).clamp(0, 1),
        synaptic_decay=values("alpha", 0.0).clamp(0, 1),
        threshold=threshold.clamp(max=_INFINITE) if fires else 1.0,
        drive=values("drive", 0.0),
        reset=reset,
        fires=fires,
    )
    most, start = float(state.get("most", torch.ones(1)).max()), values("start", 0.0)
    built: Neuron = precharged(neurons, start)
    if "jump" in state:
        own = {key: values(key, 0.0) for key in _ADAPTATION if key in state}
        built = AdaptiveThreshold.around(neurons, **own, lags="lags" in state)
    elif fires and (most > 1 or "floor" in state):
        if start.any():
            what = "neurons with several spikes a step or a floor, that do not start at 0"
            raise unsupported({name: what}, "Start them at 0.")
        floor = values("floor", 0.0) if "floor" in state else None
        built = bursting(neurons, None if math.isinf(most) else int(most), floor)
    spikes = graph.neurons(name, signal, built)
    return spikes if is_last else spikes.scale(name, strength)


def _feedback(spikes: Signal, name: str, state: State) -> Signal | None:
    weight, bias = state.get("recurrent.weight"), state.get("recurrent.bias")
    if weight is None:
        gain = state.get("recurrent.V", state.get("V"))
        return None if gain is None else spikes.scale(name, gain)
    if weight.ndim != 4:
        return spikes.linear(name, weight, bias)
    rows, columns = weight.shape[2:]
    window = Window((rows, columns), padding=(rows // 2, columns // 2))
    return spikes.conv(name, weight, bias, window)
