"""Mark the spikes and voltages of hand-written neurons on a tape, as those of a framework are.

All that follows can then treat both alike. The calls as they were made stay in `Written`.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from cqp_deploy.importers.live.draws import Draws
from cqp_deploy.importers.live.series import Series
from cqp_deploy.importers.live.tape import NeuronCalls, Tape, Value
from cqp_deploy.importers.live.written.finding import Firing, find_neurons
from cqp_deploy.importers.live.written.flow import Flow, behind, is_weighted, voltage_of
from cqp_deploy.importers.live.written.spikes import Comparison, Levels


@dataclass(frozen=True, eq=False)
class Written:
    """`values` are a tape's calls as they were made. `owners` names the group whose spikes or
    voltage a call gives, and `marked` has what stands for each call on the marked tape.
    `random_starts` has the line of each site that draws a state's first value.
    """

    values: list[Value]
    groups: dict[str, Firing] = field(default_factory=dict)
    owners: dict[Value, str] = field(default_factory=dict)
    marked: dict[Value, Value] = field(default_factory=dict)
    random_starts: dict[int, str] = field(default_factory=dict)

    def outer(self, value: Any) -> Any:
        return self.marked.get(value, value)

    def sites_of(self, name: str) -> list[int]:
        return [x.site for x in self.groups[name].thresholds[:2]] if name in self.groups else []


def mark_neurons(tape: Tape, results: Sequence[Value | None], batch: int) -> Written:
    """Changes the tape's `values`, and adds to its `neurons`."""
    if not tape.crossings:
        return Written(tape.values)
    flow = Flow(tape.values)
    firings = find_neurons(tape, flow, results)
    written = Written(tape.values, {firing.name: firing for firing in firings})
    inside = {each: behind(each.thresholds, lambda x: not is_weighted(x)) for each in firings}
    tape.values = list(_Marker(written, inside).marked_values())
    for firing in firings:
        sources = [
            written.outer(value)
            for value in inside[firing]
            if is_weighted(value)
            or written.owners.get(value, firing.name) != firing.name
            or value.operation == "spikes"
        ]
        entering = Value("stack", firing.shape, arguments=(sources,)).with_neurons()
        tape.neurons[firing.name] = _calls(firing, tape, entering, batch)
    for record in tape.crossings.values():  # of thresholds that only reset neurons
        record.clear()
    written.random_starts.update(_random_starts(tape.draws, inside, flow))
    return written


class _Marker:
    def __init__(self, written: Written, inside: dict[Firing, dict[Value, None]]) -> None:
        self._written = written
        self._spikes = {
            value: (firing, firing.first + number, levels)
            for firing in inside
            for number, spikes in enumerate(firing.spikes)
            for value, levels in spikes.items()
        }
        self._sites = {each.name: {x.site for x in found} for each, found in inside.items()}
        self._voltages: dict[Value, tuple[Firing, int]] = {}
        for firing in (each for each in inside if each.has_memory):
            # On the first step, the voltage may be the very tensor that the weights gave.
            sites = {value.site for value in voltage_of(firing.thresholds[-1])}
            for step, threshold in enumerate(firing.thresholds, firing.first):
                own = (value for value in voltage_of(threshold) if value.site in sites)
                self._voltages |= dict.fromkeys(own, (firing, step))
        self._fired: dict[tuple[Firing, int], Value] = {}

    def marked_values(self) -> Iterator[Value]:
        """Voltages are left out: the tape's last part is to begin with the last spikes."""
        marked, owners = self._written.marked, self._written.owners
        for value in self._written.values:
            if value in self._spikes:
                owners[value] = self._spikes[value][0].name
                made = self._as_spikes(value, *self._spikes[value])
                marked[value] = made[-1] if made else self._fired[self._spikes[value][:2]]
                yield from made
            elif found := self._voltages.get(value) or self._state_after(value):
                self._voltages[value], owners[value] = found, found[0].name
                marked[value] = _source("voltage", value, *found)
            else:
                has_changed = any(operand in marked for operand in value.operands)
                if has_changed:
                    given = (value.arguments, value.keywords)
                    arguments, keywords = tree_map_only(Value, self._written.outer, given)
                    marked[value] = replace(
                        value, arguments=arguments, keywords=keywords
                    ).with_neurons()
                yield self._written.outer(value)

    def _state_after(self, value: Value) -> tuple[Firing, int] | None:
        """For a call that the neurons make on their own voltage, such as a reset."""
        found = [self._voltages[x] for x in value.operands if x in self._voltages]
        own = [each for each in found if value.site in self._sites[each[0].name]]
        return max(own, key=lambda each: each[1]) if own and value.is_elementwise else None

    def _as_spikes(self, value: Value, firing: Firing, step: int, levels: Levels) -> list[Value]:
        made = []
        if (firing, step) not in self._fired:
            made.append(_source("spikes", value, firing, step))
            self._fired[firing, step] = made[0]
        last = self._fired[firing, step]
        for operation, number, neutral in (("mul", levels.height, 1), ("add", levels.base, 0)):
            if (number != neutral).any():
                function, arguments = getattr(torch, operation), (last, number)
                last = replace(last, operation=operation, function=function, arguments=arguments)
                made.append(last)
        return made


def _source(operation: str, value: Value, firing: Firing, step: int) -> Value:
    return replace(Value.sent(operation, value.shape, firing.name, step), site=value.site)


def _calls(firing: Firing, tape: Tape, entering: Value, batch: int) -> NeuronCalls:
    """In place of their input, which no tensor need hold, these have the distance to the threshold."""
    shape = firing.shape if batch > 1 or firing.shape[:-1][:1] == (1,) else (1, *firing.shape)
    kept = shape if tape.keeps_currents else (0, *shape[1:])
    distances = Series([torch.full(kept, torch.nan)] * firing.first)
    spikes = Series([torch.zeros(shape)] * firing.first)
    for threshold in firing.thresholds:
        (difference, result), comparison = tape.crossings[threshold], Comparison.of(threshold)
        tape.crossings[threshold].clear()
        distances.extend([comparison.sign * difference.reshape(kept)])
        fired = result == 0 if comparison.asks_for_silence else result
        spikes.extend([fired.float().clamp(max=firing.most or math.inf).reshape(shape)])
    return NeuronCalls(distances, spikes, entering)


def _random_starts(
    draws: Draws, inside: dict[Firing, dict[Value, None]], flow: Flow
) -> Iterator[tuple[int, str]]:
    """Those that are drawn once for a group or a leaky readout, and that only its first steps take."""
    calls_at = Counter(value.site for value in flow.values)

    def starts_a_readout(value: Value, size: int) -> bool:
        is_later = all(value not in found for found in inside.values())
        is_whole = value.is_elementwise and size == math.prod(value.shape)
        return is_later and is_whole and calls_at[value.site] > 2

    def is_a_start(value: Value, size: int) -> bool:
        return any(
            value in found
            and size in (math.prod(firing.shape), math.prod(firing.shape[1:]))
            and flow.order[value] < flow.order[firing.thresholds[:3][-1]]
            for firing, found in inside.items()
        )

    # One line may start several states. Noise is drawn on every step.
    most_starts = sum(max(1, firing.steps // 4) for firing in inside)
    for site, uses in draws.uses.items():
        is_once = draws.counts[site] <= most_starts and not any(value.raw for value in uses)
        size = draws.sizes[site]
        is_readouts = len(uses) == 1 and starts_a_readout(uses[0], size)
        if is_once and (is_readouts or all(is_a_start(value, size) for value in uses)):
            yield site, draws.lines[site]
