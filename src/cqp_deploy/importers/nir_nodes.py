"""A NIR graph's nodes and what feeds each, with nested graphs opened."""

from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cqp_deploy.importers.parts import unsupported
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.notes import Note

NEURONS = ("LIF", "CubaLIF", "IF", "LI", "CubaLI", "I")
MATRICES = ("Affine", "Linear")
SLIDING = ("Conv1d", "Conv2d", "SumPool2d", "AvgPool2d")
PASSING = ("Input", "Output", "Flatten", "Identity")
_KNOWN = (*NEURONS, *MATRICES, *SLIDING, *PASSING, "Scale", "Delay")
# Weights decide the shapes, and no flattening changes the order of the values.
_SHAPES = ("shape", "input_shape", "input_type", "output_type")
_FLATTENING = ("start_dim", "end_dim")

Edges = set[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class NirNode:
    name: str
    kind: str
    fields: Tree

    def tensor(self, key: str, default: float | None = None) -> Tensor:
        if key not in self.fields and default is None:
            raise InputError(
                f"The {self.kind} node '{self.name}' has no {key}.", "Export it again."
            )
        return torch.from_numpy(self.fields.numbers(key, default))


class NodeGraph:
    def __init__(self, graph: Tree, notes: list[Note]) -> None:
        self.nodes: dict[str, NirNode] = {}
        self.metadata = list(_metadata(graph))  # the graph's own comes first
        edges: Edges = set()
        self.entry, self.exit = _open(graph, "", self.nodes, edges, notes)
        if others := {n.name: n.kind for n in self.nodes.values() if n.kind not in _KNOWN}:
            raise unsupported(others)
        self.feeders: dict[str, list[str]] = {name: [] for name in self.nodes}
        self._readers: dict[str, list[str]] = {name: [] for name in self.nodes}
        for before, after in sorted(edges):
            self.feeders[after].append(before)
            self._readers[before].append(after)
        if feeders := self.feeders[self.entry]:
            raise unsupported(
                dict.fromkeys(feeders, f"feeds the Input node '{self.entry}'"),
                "Feed a layer's spikes back only to that layer.",
            )
        fed = {self.entry, *self._reached(self.entry, self._readers)}
        heard = {self.exit, *self._reached(self.exit, self.feeders)}
        if stray := sorted(set(self.nodes) - (fed & heard)):
            raise InputError(
                f"These nodes are not on a path from input to output: {', '.join(stray[:20])}.",
                "Add the edges that are missing, or leave the nodes out.",
            )

    def after_entry(self, stop_at: tuple[str, ...]) -> list[NirNode]:
        """Nearest first, up to and with the nodes of those kinds."""
        return list(self._reached(self.entry, self._readers, stop_at).values())

    def neurons_in_order(self) -> list[NirNode]:
        """Each after all that feed it. Only a loop from neurons straight back to them is allowed."""
        plain = {name for name, node in self.nodes.items() if node.kind not in NEURONS}
        self._sorted({name: sorted(plain & set(self.feeders[name])) for name in sorted(plain)})
        needs = {}
        for name in sorted(set(self.nodes) - plain):
            before = self._reached(name, self.feeders, NEURONS)
            needs[name] = [other for other in before if other not in plain and other != name]
        return [self.nodes[name] for name in self._sorted(needs)]

    def _sorted(self, needs: dict[str, list[str]]) -> list[str]:
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            loop = error.args[1]
            raise unsupported(
                {loop[0]: f"in the loop {' → '.join(loop)}"},
                "Feed a layer's spikes back only to that layer.",
            ) from error

    def _reached(
        self, start: str, onward: dict[str, list[str]], stop_at: tuple[str, ...] = ()
    ) -> dict[str, NirNode]:
        found: dict[str, NirNode] = {}
        waiting = list(onward[start])
        for name in waiting:
            if name not in found:
                found[name] = self.nodes[name]
                waiting += [] if found[name].kind in stop_at else onward[name]
        return found


def _metadata(node: Tree) -> Iterator[Tree]:
    yield node.group("metadata", optional=True)
    if isinstance(node.peek("nodes"), Tree):
        for name in node["nodes"]:
            yield from _metadata(node["nodes"].group(name))


def _open(
    graph: Tree, prefix: str, nodes: dict[str, NirNode], edges: Edges, notes: list[Note]
) -> tuple[str, str]:
    """Add a graph's nodes and edges, and return the names of its input and its output."""
    title = f"The graph '{prefix[:-1]}'" if prefix else "The graph"
    ends: dict[str, tuple[str, str]] = {}
    members = graph.group("nodes", optional=True)
    if (kind := graph.text("type", "NIRGraph")) != "NIRGraph":
        raise InputError(
            f"The file holds one {kind} node, and no graph.",
            "Write a NIRGraph, such as `NIRGraph.from_list` makes.",
        )
    kinds = {name: members.group(name).text("type") for name in members}
    for name, kind in kinds.items():
        if kind == "NIRGraph":
            ends[name] = _open(members[name], f"{prefix}{name}.", nodes, edges, notes)
        else:
            if prefix + name in nodes:
                raise members.fault(name, f"is the second node with the name '{prefix}{name}'")
            members[name].dismiss(*_SHAPES, *_FLATTENING * (kind == "Flatten"))
            nodes[prefix + name] = NirNode(prefix + name, kind, members[name])
            ends[name] = (prefix + name, prefix + name)
    listed = graph.get("edges", np.zeros(0))
    if isinstance(listed, Tree) or listed.size % 2:
        raise graph.fault("edges", "is not pairs of names")
    pairs: list[Any] = listed.reshape(-1, 2).astype(str).tolist()
    named = {name for pair in pairs for name in pair}
    missing, unnamed = named - set(ends), set(ends) - named
    if len(missing) == len(unnamed) == 1:  # as some releases of snnTorch write a recurrent layer
        (wrong,), (node,) = missing, unnamed
        ends[wrong] = ends[node]
        notes.append(Note("edges_to_no_node", graph=title, wrong=wrong, node=node))
    elif missing:
        raise InputError(
            f"{title} has an edge to '{min(missing)}', which is no node.", "Export it again."
        )
    edges |= {(ends[before][1], ends[after][0]) for before, after in pairs}
    inputs = [name for name, kind in kinds.items() if kind == "Input"]
    outputs = [name for name, kind in kinds.items() if kind == "Output"]
    if len(inputs) != 1 or len(outputs) != 1:
        raise InputError(
            f"{title} has the inputs {inputs} and the outputs {outputs}, among {sorted(kinds)[:20]}.",
            "Export a graph with one Input and one Output node.",
        )
    return prefix + inputs[0], prefix + outputs[0]
