"""Say why no kind of neuron answers as a piece does. Each cause is shown by an experiment."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import torch

from cqp_deploy.importers.live.draws import Draws
from cqp_deploy.importers.live.elementwise import THRESHOLDS
from cqp_deploy.importers.live.lineage import named
from cqp_deploy.importers.live.tape import Value
from cqp_deploy.importers.live.written.equations import STARTS, Kind
from cqp_deploy.importers.live.written.fitting import Bench, Trial, fits
from cqp_deploy.importers.live.written.flow import behind
from cqp_deploy.importers.live.written.marking import Written
from cqp_deploy.importers.live.written.piece import Node, Piece

REMEDY = (
    "Neurons may leak, keep a synaptic current, reset by subtraction or to a fixed value, and adapt "
    "their threshold or a current. Leave out what goes beyond that, and train again."
)


def cause(bench: Bench, kinds: Sequence[Kind], leads: range, draws: Draws) -> str:
    """It completes "neurons that ...", and ends with the first step that differs."""
    trial, piece = bench.trial(bench.forced_spikes()), bench.piece

    def fails(trial: Trial, kinds: Sequence[Kind] = kinds) -> bool:
        return not any(fits(bench, trial, kinds, leads))

    steps = range(max(piece.first, leads[-1]) + 1, piece.steps)
    step = steps.start + bisect_left(steps, True, key=lambda end: fails(trial.until(end)))
    differs = f"; they first differ from every kind that the chip can run on step {step}"
    noisy = {value for uses in draws.uses.values() for value in uses}
    if node := next((node for node in piece.nodes if node.value in noisy), None):
        return f"take random numbers, in {node.value.call}{differs}"
    if (node := bend(bench)) and node.value.operation in THRESHOLDS:
        return f"have a second threshold, as for negative spikes, in {node.value.call}{differs}"
    if node:
        return f"are not linear between spikes, because of {node.value.call}{differs}"
    if node := _changing(piece):
        return f"have a constant that changes from step to step, in {node.value.call}{differs}"
    if piece.most != 1 and not fails(trial):
        return (
            "fire several times a step, and also adapt, start or round their count half a step "
            "up, or send a count that may be negative"
        )
    started = [
        replace(kind, terms=(*kind.terms, *(x for x in STARTS if x not in kind.optional)))
        for kind in kinds
    ]
    if not fails(trial, started):
        return f"start with a current or an adaptation that is not at rest{differs}"
    if not fails(bench.trial(bench.forced_spikes(0.0)), started):
        return f"do more after a spike than reset and adapt, with {_after_spike(piece)}{differs}"
    calls = named(node.value for node in reversed(piece.nodes) if len(node.value.operands) > 1)
    return f"filter their input in more ways than by two leaks and an adaptation, with {calls}{differs}"


def mixing_call(piece: Piece, written: Written) -> str | None:
    """One that brings the neurons something that was made from their own state, and not from spikes."""

    def is_no_spike(value: Value) -> bool:
        return value not in written.owners or written.outer(value).operation == "voltage"

    states = {node.value for node in piece.nodes if node.inputs and is_no_spike(node.value)}
    states = {value for value in states if len(value.operands) > 1}
    for node in (inlet.nodes[-1] for inlet in piece.inlets):
        if is_no_spike(node.value) and not states.isdisjoint(behind([node.value], is_no_spike)):
            return node.value.call
    return None


def bend(bench: Bench) -> Node | None:
    """The call at which the level stops being linear in the input, with the spikes held fixed.

    A smooth function that is added and taken off again, for its gradient, is not on that path.
    """
    one, other, forced = bench.noise(), bench.noise(), bench.forced_spikes()
    runs = [bench.drive(changes, forced) for changes in (one, other, (one + other) / 2)]

    def is_bent(node: Node) -> bool:
        first, second, middle = (run.tensors[node].double() for run in runs)
        return not torch.allclose((first + second) / 2, middle, rtol=1e-7, atol=1e-9)

    def bent_input(node: Node) -> Node | None:
        return next((x for x in node.inputs.values() if isinstance(x, Node) and is_bent(x)), None)

    found = next(filter(None, map(bent_input, bench.piece.ends)), None)
    while found and (earlier := bent_input(found)):
        found = earlier
    return found


def _changing(piece: Piece) -> Node | None:
    """The first steps are left out, on which a state may still be a constant."""
    seen = defaultdict(list)
    for node in (node for node in piece.nodes if node.step > piece.first + 1 and node.inputs):
        sources = (source for source in node.inputs.values() if isinstance(source, int))
        numbers = (x for x in node.value.arguments if isinstance(x, int | float))
        constants = [*(piece.constants[source].tolist() for source in sources), *numbers]
        seen[node.value.site, node.step].append(constants)
        # A state that input reaches late is a constant until then, so the count of constants falls.
        earlier = seen.get((node.value.site, node.step - 1), ())
        before = [each for each in earlier if len(each) == len(constants)]
        if before and constants not in before:
            return node
    return None


def _after_spike(piece: Piece) -> str:
    """The calls at which a spike, or what is made from it alone, meets the state."""
    of_spike, meeting = {piece.ends[len(piece.ends) // 2 - 1]}, []
    for node in piece.nodes:
        inputs = {source for source in node.inputs.values() if isinstance(source, Node)}
        if inputs and inputs <= of_spike:
            of_spike.add(node)
        elif inputs & of_spike:
            meeting.append(node.value)
    return named(meeting or [piece.ends[-1].value])
