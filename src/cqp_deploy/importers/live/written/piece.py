"""The calls between a group's weights and its threshold, as a program that we can drive.

One sample is followed through the first steps. Calls that only move elements are resolved, so
what is left treats each neuron by itself. It runs on many made-up currents at once, in float64.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from cqp_deploy.importers.live.elementwise import (
    CASTS,
    COUNTING,
    THRESHOLDS,
    precise,
    without_repeats,
)
from cqp_deploy.importers.live.lineage import MOVING
from cqp_deploy.importers.live.moves import is_indexed_by_a_signal, origins
from cqp_deploy.importers.live.tape import Value
from cqp_deploy.importers.live.written.marking import Written
from cqp_deploy.importers.live.written.spikes import Comparison, replayed

MOST_STEPS = 40  # the later ones are only compared with the finished import


@dataclass(frozen=True, eq=False)
class Node:
    """The `wanted` elements of a tensor. Without `inputs`, they come from outside the neurons."""

    value: Value
    wanted: Tensor
    step: int
    inputs: dict[int, "Node | int"] = field(default_factory=dict)  # by id; a number is a constant


@dataclass(frozen=True, eq=False)
class Inlet:
    """What the same code brings to the neurons on each step, such as the result of weights."""

    nodes: list[Node]

    @property
    def first(self) -> int:
        return self.nodes[0].step


@dataclass(frozen=True, eq=False)
class Run:
    """Steps × experiments × neurons. The `levels` are distances to the threshold, if there is one."""

    levels: Tensor
    spikes: Tensor
    tensors: dict[Node, Tensor]


@dataclass(frozen=True, eq=False)
class Piece:
    """`ends` has the threshold, or a readout's voltage, for each step from `first` on.

    `echoes` has other thresholds that only ask again whether there was a spike: on which step,
    and whether they are true if there was one. Levels are divided by `gain`. While spikes are
    forced, the `unclipped` calls pass their input on as it is.
    """

    nodes: list[Node]
    constants: list[Tensor]
    inlets: list[Inlet]
    ends: list[Node]
    first: int
    fires: bool
    echoes: dict[Node, tuple[int, bool]] = field(default_factory=dict)
    gain: float = 1.0
    most: int | None = 1  # spikes on a step
    unclipped: frozenset[Node] = frozenset()
    filters: tuple[float, ...] = ()  # for each inlet, the decay of a filter before its weights

    @property
    def steps(self) -> int:
        return self.first + len(self.ends)

    def is_constant(self, inlet: Inlet) -> bool:
        """Whether it was computed once, for all steps."""
        return len(inlet.nodes) == 1 and inlet.first < self.steps - 1

    def select(self, neurons: Tensor) -> "Piece":
        return replace(self, constants=[x[neurons] if x.ndim else x for x in self.constants])

    def run(self, currents: Tensor, forced: Tensor | None = None) -> Run:
        """`currents` has each inlet's, and `forced` the spikes in place of the neurons' own."""
        levels, spikes = torch.zeros_like(currents[0]), torch.zeros_like(currents[0]).bool()
        tensors = {
            node: current[node.step] if node.value.dtype != torch.bool else current[node.step] > 0
            for inlet, current in zip(self.inlets, currents, strict=True)
            for node in inlet.nodes
        }
        ends = {node: step for step, node in enumerate(self.ends, self.first)}
        for node in (node for node in self.nodes if node.inputs):

            def tensor_of(given: Any, node: Node = node) -> Tensor:
                source = node.inputs[id(given)]
                return self.constants[source] if isinstance(source, int) else tensors[source]

            value = node.value
            if self.fires and node in ends:
                comparison, step = Comparison.of(value), ends[node]
                given = (*value.arguments, *value.keywords.values())
                levels[step] = comparison.distance(
                    [tensor_of(x) if id(x) in node.inputs else x for x in given]
                )
                own = levels[step] >= 0 if comparison.fires_at_threshold else levels[step] > 0
                spikes[step] = own if forced is None else forced[step]
                tensors[node] = comparison.result(spikes[step], value.dtype)
                if forced is None and value.operation in COUNTING:
                    tensors[node] = replayed(value, tensor_of)
            elif forced is not None and node in self.echoes:
                step, is_true = self.echoes[node]
                comparison = replace(Comparison.of(value), asks_for_silence=not is_true)
                tensors[node] = comparison.result(forced[step], value.dtype)
            elif forced is not None and node in self.unclipped:
                tensors[node] = tensor_of(value.operands[0])
            else:
                tensors[node] = replayed(value, tensor_of)
        for node, step in () if self.fires else ends.items():
            levels[step] = tensors[node]
        return Run(levels / self.gain, spikes, tensors)

    def with_echoes(self, run: Run) -> "Piece":
        """`run` is one in which the neurons fired by themselves, now and then."""
        echoes, ends = {}, set(self.ends)
        for node in self.nodes:
            if node.value.operation in THRESHOLDS and node.inputs and node not in ends:
                result = run.tensors[node] > 0
                for step in range(self.first, self.steps)[max(0, node.step - self.first - 2) :][:3]:
                    for is_true in (True, False):
                        same = (result == (run.spikes[step] == is_true)).all()
                        if same and run.spikes[step].any():
                            echoes[node] = step, is_true
        return replace(self, echoes=echoes)


def piece_of(written: Written, ends: Sequence[Value], first: int, size: int, name: str) -> Piece:
    """Of the group `name`, whose thresholds `ends` are. A readout has no name, and no threshold."""
    builder = _Builder(written, name)
    wanted = torch.arange(size) + math.prod(ends[-1].shape) - size
    steps = enumerate(ends[: max(4, MOST_STEPS - first)], first)
    nodes = [builder.node(value, wanted, step) for step, value in steps]
    made = [node for node in nodes if isinstance(node, Node)]
    return Piece(builder.nodes, builder.constants, builder.inlets(), made, first, bool(name))


class _Builder:
    def __init__(self, written: Written, name: str) -> None:
        self.nodes: list[Node] = []
        self.constants: list[Tensor] = []
        self._written, self._name = written, name
        self._known: dict[tuple[Value, int], Node | int] = {}
        self._wanted: dict[bytes, tuple[int, Tensor]] = {}

    def node(self, value: Any, wanted: Tensor, step: int) -> Node | int:
        if not isinstance(value, Value):
            values = without_repeats(value)
            values = values.cpu().flatten()[wanted] if values.ndim else values
            self.constants.append(precise(without_repeats(values)).clone())
            return len(self.constants) - 1
        # Most calls want the same elements, which are then kept only once.
        number, wanted = self._wanted.setdefault(
            wanted.numpy().tobytes(), (len(self._wanted), wanted)
        )
        if (key := (value, number)) not in self._known:
            self._known[key] = self._made(value, wanted, step)
        return self._known[key]

    def _made(self, value: Value, wanted: Tensor, step: int) -> Node | int:
        is_own = self._written.owners.get(value, self._name) == self._name and not value.raw
        if is_own and value.operation in MOVING and not is_indexed_by_a_signal(value):
            (source, _, numbers), *others = origins(value, wanted)
            if not others:
                return self.node(source, numbers, step)
        inputs = {}
        if is_own and value.is_elementwise:
            given = (*value.arguments, *value.keywords.values())
            for each in given[:1] if value.operation in CASTS else given:
                if isinstance(each, Value | Tensor):
                    numbers = _before_broadcast(wanted, tuple(each.shape), value.shape)
                    inputs[id(each)] = self.node(each, numbers, step)
        self.nodes.append(Node(value, wanted, step, inputs))
        return self.nodes[-1]

    def inlets(self) -> list[Inlet]:
        found: dict[tuple[int, str, int], list[Node]] = {}
        on_step: Counter[tuple[int, str, int]] = Counter()
        for node in (node for node in self.nodes if not node.inputs):
            source = self._written.outer(node.value)
            code = source.site, source.scope if source.operation == "spikes" else ""
            on_step[(*code, node.step)] += 1
            found.setdefault((*code, on_step[(*code, node.step)]), []).append(node)
        return [Inlet(nodes) for nodes in found.values()]


def _before_broadcast(wanted: Tensor, shape: tuple[int, ...], whole: tuple[int, ...]) -> Tensor:
    if shape == whole:
        return wanted
    numbers, stride, below = torch.zeros_like(wanted), 1, 1
    for own, size in zip(reversed(shape), reversed(whole), strict=False):
        numbers += wanted // below % size * stride if own > 1 else 0
        stride, below = stride * own, below * size
    return numbers
