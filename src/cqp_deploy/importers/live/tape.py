"""Record every tensor operation between a module's input and its neurons, whatever calls it."""

import math
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakTensorKeyDictionary

from cqp_deploy.importers.live.draws import Draws
from cqp_deploy.importers.live.elementwise import (
    COUNTING,
    OWN_THRESHOLD,
    THRESHOLDS,
    is_pointwise,
    without_repeats,
    writes_in_place,
)
from cqp_deploy.importers.live.layouts import InputLayout
from cqp_deploy.importers.live.plain_calls import in_plain_calls, normalised_by_hand
from cqp_deploy.importers.live.series import Series
from cqp_deploy.support.errors import InputError, SetupError
from cqp_deploy.support.failures import call_users_code, running_line, running_site
from cqp_deploy.support.machine import free_memory

PRODUCTS = ("linear", "matmul", "einsum", "tensordot")
WEIGHTS = (*PRODUCTS, "conv1d", "conv2d", "batch_norm")
POOLS = tuple(
    f"{adaptive}{kind}_pool{axes}d"
    for adaptive in ("", "adaptive_")
    for kind in ("avg", "max", "lp")
    for axes in (1, 2)
)
SCRAMBLED_RATE = 0.25
_FEW_CROSSINGS = 4
_JOINS = ("cat", "concat", "concatenate")
_DRAWS = ("bernoulli", "lt", "le", "gt", "ge")
# No forward pass that ends makes more calls than these. A loop may wait for a spike for ever.
_MOST_CALLS, _MORE_CALLS_A_STEP = 300_000, 1_000
_RUNS_IN_MEMORY = 8  # an import keeps several, and its own layers run beside them
_OPERATORS = {
    **dict.fromkeys(("iadd", "radd"), "add"),
    **dict.fromkeys(("imul", "rmul", "multiply"), "mul"),
    **dict.fromkeys(("truediv", "itruediv", "idiv", "true_divide"), "div"),
    **dict.fromkeys(("isub", "subtract"), "sub"),
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "inner", "rmatmul", "sparse_mm"), "matmul"),
}


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor that depends on the input, and the call that made it.

    Among the arguments, other such tensors stand as their `Value`. `position` says which of
    several results it is, and `scope` in which submodule the call was made. `neurons` names those
    whose spikes are in it, and `oldest` and `newest` are the steps of those spikes. A value that is
    `raw` is still the input, with no weight applied. `line` is that of the user's code,
    and `site` is the same for all calls that the same code makes, as on each step of a loop.
    """

    operation: str
    shape: tuple[int, ...]
    scope: str = ""
    function: Any = None
    arguments: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)
    position: int = 0
    neurons: frozenset[str] = frozenset()
    oldest: int = 0
    raw: bool = False
    line: str = ""
    site: int = 0
    dtype: torch.dtype = torch.float32
    newest: int = 0

    @classmethod
    def sent(cls, operation: str, shape: tuple[int, ...], name: str, step: int) -> "Value":
        """The "spikes" or the "voltage" of the neurons `name`."""
        return cls(operation, shape, name, neurons=frozenset([name]), oldest=step, newest=step)

    def with_neurons(self) -> "Value":
        """Those of its operands."""
        spiking = [operand for operand in self.operands if operand.neurons]
        return replace(
            self,
            neurons=frozenset[str]().union(*(operand.neurons for operand in spiking)),
            oldest=min((operand.oldest for operand in spiking), default=0),
            newest=max((operand.newest for operand in spiking), default=0),
        )

    @property
    def call(self) -> str:
        return f"{self.operation} ({self.line})" if self.line else self.operation

    @property
    def place(self) -> str:
        return f", at {self.line}" if self.line else ""

    @property
    def name(self) -> str:
        return self.scope or self.operation

    @property
    def is_elementwise(self) -> bool:
        is_random = "dropout" in self.operation and self.keywords.get("training")
        is_lookup = self.operation == "where" and len(self.arguments) + len(self.keywords) < 3
        return is_pointwise(self.operation) and not (is_random or is_lookup)

    @cached_property
    def operands(self) -> list["Value"]:
        leaves = tree_leaves((self.arguments, self.keywords))
        return [leaf for leaf in leaves if isinstance(leaf, Value)]


@dataclass
class NeuronCalls:
    """What a group of neurons received and gave on each step, and how its last input was made.

    `start` is the voltage that its first call was given, if it was given any.
    """

    inputs: Series = field(default_factory=Series)
    outputs: Series = field(default_factory=Series)
    last_input: Value | None = None
    start: Tensor | None = None


class Tape(TorchFunctionMode):
    """`frames` is the input as it first met a weight or a neuron, on each call of that place.
    Without `codes_input` it is the input as it was given, and every call is part of a layer.

    `chances` is the input as it was turned into random spikes, if it was. `logits` went into a
    softmax after neurons. `operands` has what each `Value.call` after neurons last got.
    `parameters` has the ids of those that were used outside neurons.

    For neurons that are written by hand, `crossings` has each threshold on weighted input, with
    the difference of what it compared, and its result, until those are marked. `comparisons` counts
    thresholds by site and scope, with those that no input has reached. Those at the `scrambled`
    sites give random results.
    """

    def __init__(
        self, layout: InputLayout, draws: Draws, codes_input: bool, check: Callable[["Tape"], None]
    ) -> None:
        """`check` is called after the first few `crossings`."""
        super().__init__()
        self._codes_input, self._check = codes_input, check
        self.layout, self._length = layout, None if layout.time == "none" else layout.length
        self._bytes_left = free_memory() // _RUNS_IN_MEMORY
        self.values_left = math.inf  # a first run is given up after so many, for a smaller one
        self.crossings: dict[Value, list[Tensor]] = {}
        self.comparisons: Counter[tuple[int, str]] = Counter()
        self.scrambled: Collection[int] = ()
        self.keeps_currents = True  # they are compared with nothing where the spikes are random
        self.draws = draws
        self.logits: list[Tensor] = []
        self.operands: dict[str, Tensor] = {}
        self.parameters: set[int] = set()
        self.calls = 0
        self.values: list[Value] = []
        self.neurons: dict[str, NeuronCalls] = {}
        self.frames: list[Tensor] = []
        self._framed: dict[Value, int] = {}
        self._takers: dict[int, Value] = {}  # the call that took each frame, but for neurons
        self.chances: list[Tensor] = []
        self.called: dict[str, None] = {}
        self.containers: list[str] = []  # the running modules that have parts
        self._made: Any = WeakTensorKeyDictionary()
        self._scopes: list[str] = []
        self._inside_neurons = False
        self._entry: tuple[Any, ...] | None = None

    @property
    def is_inside_a_part(self) -> bool:
        return bool(self._scopes)

    def give(self, tensor: Tensor) -> Tensor:
        self._made[tensor] = Value("input", tuple(tensor.shape), raw=True)
        if not self._codes_input:
            self._note_frame(("given",), [tensor])
        return tensor

    def value_of(self, tensor: Tensor) -> Value | None:
        found: Value | None = self._made.get(tensor)
        return found

    def frames_since(self, value: Value) -> int:
        """How many frames entered after this one. For any other value it is 0."""
        return len(self.frames) - self._framed.get(value, len(self.frames))

    def forget_unused_frames(self, results: Collection[Value | None]) -> None:
        """A layer may be called once more than there are steps, only to learn its result's shape."""
        used = {x for value in self.values for x in value.operands} | set(results)
        unused = {number for number, taker in self._takers.items() if taker not in used}
        # A framework's neurons take their input off the tape, so there it only seems unused.
        if not self.neurons and 0 < len(unused) < len(self.frames):
            self.frames = [x for number, x in enumerate(self.frames) if number not in unused]
            self._framed = {x: n - sum(u < n for u in unused) for x, n in self._framed.items()}
        self._takers.clear()

    def forget_activity(self) -> None:
        """For a run that was given up, whose caller still holds the tape."""
        for record in (self.neurons, self.operands, self.crossings):
            record.clear()

    def enter(self, name: str, is_neuron: bool) -> None:
        self._scopes.append(name)
        self.called[name] = None
        self._inside_neurons = is_neuron

    def leave(self) -> None:
        self._scopes.pop()

    def leave_neurons(
        self, current: Tensor, inputs: Tensor, outputs: Tensor, made: list[tuple[Tensor, str]]
    ) -> None:
        """`inputs` and `outputs` are steps × samples × … `made` has their "spikes" and "voltage"."""
        name = self._scopes.pop()
        calls = self.neurons.setdefault(name, NeuronCalls())
        calls.last_input = self._made.get(current)
        self._note_frame(("neurons", name), [current])
        self._count(inputs.numel() + outputs.numel())
        inputs = inputs if self.keeps_currents else inputs[:, :0]
        self._take_room(calls.inputs.extend(inputs) + calls.outputs.extend(outputs))
        for tensor, kind in made:
            step, shape = len(calls.inputs) - 1, tuple(tensor.shape)
            self._add(tensor, Value.sent(kind, shape, name, step))
        self._inside_neurons = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.calls += 1
        if self.calls == _MOST_CALLS + _MORE_CALLS_A_STEP * self.layout.length:
            raise InputError(
                f"forward() does not seem to end: it is still running at {running_line()}.",
                "Give its loop a fixed number of steps, whatever the input is.",
            )
        if self._inside_neurons:
            return call_users_code(func, *args, **kwargs)
        if not all(issubclass(kind, Tensor) for kind in types):
            return NotImplemented  # a wrapper, such as Brevitas', goes on to make plain calls
        if func is batch_norm and self._may_be_a_voltage(args[0]):
            plain = normalised_by_hand(args, kwargs)
        else:
            plain = in_plain_calls(func, args, kwargs, self.layout)
        if plain:
            with self:
                return plain()
        return self._recorded(func, args, kwargs)

    def _may_be_a_voltage(self, tensor: Tensor) -> bool:
        value = self.value_of(tensor)
        return value is not None and not value.raw and value.operation in ("add", "sub")

    def _recorded(self, func: Any, args: Any, kwargs: Any) -> Any:
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        traced = [self._made[tensor] for tensor in tensors if tensor in self._made]
        self.parameters.update(id(each) for each in tensors if isinstance(each, nn.Parameter))
        name = getattr(func, "__name__", "").strip("_")
        operation, scope = _OPERATORS.get(name, name), self._scopes[-1] if self._scopes else ""
        if operation in THRESHOLDS:
            self.comparisons[self._site(), scope] += 1
        # These take only a shape or a type from their argument.
        is_constant = (name == "to" or name.endswith("_as")) and tensors[0] not in self._made
        if not traced or is_constant or name.endswith("_like") or name.startswith("new_"):
            result = call_users_code(func, *args, **kwargs)
            self.draws.note(name, args, kwargs, result)
            return result
        call = self._call(operation, scope, func, args, kwargs, traced)
        is_crossing = operation in THRESHOLDS and not call.raw
        compared = [*args, *kwargs.values()]
        is_measured = is_crossing and self.keeps_currents
        difference = _difference(operation, compared) if is_measured else torch.empty(0)
        result = call_users_code(func, *args, **kwargs)
        if is_crossing and call.site in self.scrambled:
            fired = torch.rand(result.shape) < SCRAMBLED_RATE
            result.copy_(2.0 * fired - 1 if operation in ("sign", "sgn") else fired)
        frames = len(self.frames)
        self._note_operands(call, tensors, result)
        for position, tensor in enumerate(tree_leaves(args[0] if name == "setitem" else result)):
            if isinstance(tensor, Tensor):
                self._add(tensor, _giving(call, tensor, position))
                self.draws.note_use(self.values[-1], tensors)
                self.draws.forget(tensor)
        if len(self.frames) > frames:
            self._takers[frames] = self.values[-1]
        if is_crossing:
            fired = _copy(result).clamp(min=0) if operation in COUNTING else (result > 0).cpu()
            self._count(3 * fired.numel())
            self._take_room(difference.nbytes + fired.nbytes)
            self.crossings[self.values[-1]] = [difference, fired]
            if len(self.crossings) == _FEW_CROSSINGS:
                self._check(self)
        return result

    def _site(self) -> int:
        """The blocks of a Sequential run the same code from the same place, but are not one."""
        return hash((running_site(), *self.containers[-1:]))

    def _call(
        self, operation: str, scope: str, func: Any, args: Any, kwargs: Any, traced: list[Value]
    ) -> Value:
        """It is noted before it is made, since it may write to its arguments."""
        may_be_a_state = is_pointwise(operation) or writes_in_place(func) or operation == "setitem"

        def stand_in(leaf: Any) -> Any:
            if not isinstance(leaf, Tensor):
                return leaf
            if leaf in self._made or isinstance(leaf, nn.Parameter) or not may_be_a_state:
                return self._made.get(leaf, leaf)
            return without_repeats(leaf).clone().expand(leaf.shape)

        arguments, keywords = tree_map(stand_in, (args, kwargs))
        if not arguments and "input" in keywords:
            arguments = (keywords.pop("input"),)
        raw = all(value.raw for value in traced) and operation not in (*WEIGHTS, *POOLS)
        raw = raw and self._codes_input
        call = Value(operation, (), scope, func, arguments, keywords, raw=raw)
        if raw and _pads(call):
            call = replace(call, raw=_only_lengthens(call, self._length))
        return _unmasked(replace(call.with_neurons(), line=running_line(), site=self._site()))

    def _count(self, values: int) -> None:
        self.values_left -= values
        self._take_room(0)

    def _take_room(self, size: int) -> None:
        self._bytes_left -= size
        if min(self._bytes_left, self.values_left) < 0:
            raise SetupError(
                "The record of the module's neurons on a few samples would not fit into memory.",
                "Let the module run fewer steps, or use a machine with more memory.",
            )

    def _note_operands(self, call: Value, tensors: list[Tensor], result: Any) -> None:
        if call.raw and call.operation in _DRAWS and len(call.operands) == 1:
            self.chances += [_copy(t.expand_as(result)) for t in tensors if t in self._made]
        if not call.raw:
            place = (call.operation, call.scope, *(tensor.shape for tensor in tensors))
            self._note_frame(place, tensors)
        if call.neurons or (self.crossings and not call.raw):
            self.operands[call.call] = tensors[0]
            self.logits += [_copy(tensors[0])] if call.operation == "softmax" else []

    def _add(self, tensor: Tensor, value: Value) -> None:
        self._made[tensor] = value
        self.values.append(value)

    def _note_frame(self, place: tuple[Any, ...], tensors: list[Tensor]) -> None:
        raw = [tensor for tensor in tensors if tensor in self._made and self._made[tensor].raw]
        if raw and self._entry in (None, place):
            self._entry = place
            self.frames.append(_copy(raw[0]))
            self._framed[self._made[raw[0]]] = len(self.frames)


def _pads(call: Value) -> bool:
    """To join zeros to the input is to pad it, too."""
    if call.operation not in _JOINS:
        return call.operation == "pad"
    others = (x for x in tree_leaves(call.arguments) if isinstance(x, Tensor))
    return any(x.numel() and not x.any() for x in others)


def _only_lengthens(call: Value, length: int | None) -> bool:
    """Whether it adds silence after a series of `length` steps. The result is then still the input."""
    shape, (first, *rest) = call.operands[0].shape, (*call.arguments, *call.keywords.values())
    if call.operation in _JOINS:
        return first[0] is call.operands[0] and shape[rest[0] if rest else 0] == length
    padded = [place for place, size in enumerate(rest[0]) if size]
    return len(padded) == 1 and padded[0] % 2 == 1 and shape[-1 - padded[0] // 2] == length


def _unmasked(call: Value) -> Value:
    """v[fired] and v[fired] = x, as the same with `where`, in which no shape depends on the input."""
    if call.raw or call.operation not in ("getitem", "setitem"):
        return call
    whole, mask, *written = call.arguments
    if not isinstance(mask, Value) or (mask.dtype, mask.shape) != (torch.bool, tuple(whole.shape)):
        return call
    arguments = (mask, *written, whole) if written else (mask, whole, 0.0)
    return replace(call, operation="where", function=torch.where, arguments=arguments)


def _giving(call: Value, tensor: Tensor, position: int) -> Value:
    """What is computed from v[fired] has the shape of v, too."""
    shape = tuple(tensor.shape)
    if len(shape) == 1 and call.is_elementwise:
        shape = max([shape, *(operand.shape for operand in call.operands)], key=len)
    return replace(call, shape=shape, position=position, dtype=tensor.dtype)


def _difference(operation: str, compared: list[Any]) -> Tensor:
    other = OWN_THRESHOLD[operation] if operation in OWN_THRESHOLD else compared[1]
    difference: Tensor = 1.0 * compared[0] - 1.0 * other
    return difference.detach().to("cpu", torch.float32)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.float32, copy=True)
