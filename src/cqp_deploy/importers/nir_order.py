"""Put a NIR graph's nodes in order, with nested graphs opened and feedback loops found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cqp_deploy.importers.chain import unsupported
from cqp_deploy.importers.hdf5 import Tree, text
from cqp_deploy.support.errors import InputError

NEURONS = ("LIF", "CubaLIF", "IF", "LI", "CubaLI", "I")
CONNECTIONS = ("Affine", "Linear", "Scale")
_PASSING = ("Input", "Output", "Flatten", "Identity")

Edges = set[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Node:
    name: str
    kind: str
    fields: Tree
    feedback: "Node | None" = None


def ordered_nodes(graph: Tree, notes: list[str]) -> list[Node]:
    """The Input node, then each connection and each group of neurons."""
    nodes: dict[str, Node] = {}
    edges: Edges = set()
    first, last = _open(graph, "", nodes, edges, notes)
    known = (*NEURONS, *CONNECTIONS, *_PASSING)
    if others := {name: node.kind for name, node in nodes.items() if node.kind not in known}:
        raise unsupported(others)
    for name in [
        n for n, node in nodes.items() if node.kind in _PASSING and n not in (first, last)
    ]:
        before, after = {a for a, b in edges if b == name}, {b for a, b in edges if a == name}
        edges = {edge for edge in edges if name not in edge} | {
            (a, b) for a in before for b in after
        }
        del nodes[name]
    order, visited = [nodes[first]], {first, last}
    while (onward := _onward(order[-1], edges)) != [last]:
        if len(onward) != 1 or onward[0] in visited:
            raise unsupported(
                {order[-1].name: f"leads to {', '.join(onward) or 'nothing'}, not to one next node"}
            )
        order.append(_with_feedback(nodes[onward[0]], nodes, edges))
        visited |= {node.name for node in (order[-1], order[-1].feedback) if node}
    if stray := set(nodes) - visited:
        raise unsupported(dict.fromkeys(sorted(stray), "not on the path from input to output"))
    return order


def _onward(node: Node, edges: Edges) -> list[str]:
    looped = node.feedback.name if node.feedback else None
    return sorted(after for before, after in edges if before == node.name and after != looped)


def _with_feedback(node: Node, nodes: dict[str, Node], edges: Edges) -> Node:
    for other in nodes.values() if node.kind in NEURONS else ():
        touching = {edge for edge in edges if other.name in edge}
        if other.kind in CONNECTIONS and touching == {
            (node.name, other.name),
            (other.name, node.name),
        }:
            return Node(node.name, node.kind, node.fields, other)
    return node


def _open(
    graph: Tree, prefix: str, nodes: dict[str, Node], edges: Edges, notes: list[str]
) -> tuple[str, str]:
    """Add a graph's nodes and edges, and return the names of its input and its output."""
    title = f"The graph '{prefix[:-1]}'" if prefix else "The graph"
    ends: dict[str, tuple[str, str]] = {}
    kinds = {name: text(fields["type"]) for name, fields in graph.get("nodes", {}).items()}
    for name, kind in kinds.items():
        if kind == "NIRGraph":
            ends[name] = _open(graph["nodes"][name], f"{prefix}{name}.", nodes, edges, notes)
        else:
            nodes[prefix + name] = Node(prefix + name, kind, graph["nodes"][name])
            ends[name] = (prefix + name, prefix + name)
    pairs: list[Any] = np.reshape(graph.get("edges", []), (-1, 2)).tolist()
    named = {name for pair in pairs for name in pair}
    missing, unnamed = named - set(ends), set(ends) - named
    if len(missing) == len(unnamed) == 1:  # as some releases of snnTorch write a recurrent layer
        ends[min(missing)] = ends[min(unnamed)]
        notes.append(
            f"{title} has edges to '{min(missing)}', taken to mean its node '{min(unnamed)}'."
        )
    elif missing:
        raise InputError(
            f"{title} has an edge to '{min(missing)}', which is no node.", "Export it again."
        )
    edges |= {(ends[before][1], ends[after][0]) for before, after in pairs}
    inputs, outputs = (
        [n for n, kind in kinds.items() if kind == end] for end in ("Input", "Output")
    )
    if len(inputs) != 1 or len(outputs) != 1:
        raise InputError(
            f"{title} has the inputs {inputs} and the outputs {outputs}, among {sorted(kinds)[:20]}.",
            "Export a graph with one Input and one Output node.",
        )
    return prefix + inputs[0], prefix + outputs[0]
