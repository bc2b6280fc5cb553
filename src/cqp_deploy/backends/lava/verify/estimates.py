"""What Lava will need for each layer, and the groups of layers that keep it within bounds.

The figures are those of one ordinary core, and the same on every machine, so that the plan is too.
"""

import math
from dataclasses import astuple, dataclass
from functools import cached_property

from cqp_deploy.ir.chip import ChipNetwork, is_cleared_by_host
from cqp_deploy.ir.connections import CONTROL_LINE, INPUT, Connection
from cqp_deploy.ir.graph import aligned, outgoing, quiet_steps
from cqp_deploy.ir.patterns import Conv, Pooled

MOST_PROCESSES, MOST_BYTES = 64, 1_500_000_000
SHORT_SECONDS = 30.0  # a run that takes no longer is not worth dividing or shortening
CHANNEL_SIZE = 4  # a ring of messages in shared memory, of which a container may have only 64 MB

_START_SECONDS, _START_BYTES = 1.0, 200_000_000
_START_A_NEURON, _START_A_WEIGHT, _START_A_PROCESS, _START_A_SYNAPSE = 1e-6, 3e-8, 0.02, 6e-8
_STEP_A_PROCESS, _STEP_A_VALUE = 1.5e-4, 1e-8
_STEP_A_SYNAPSE, _STEP_A_COPY_OF_IT = 1.5e-9, 1.6e-10
_STEP_A_CHANNEL_PAIR, _STEP_A_TAP = 5e-6, 1.6e-9
_STEP_A_DELAY, _STEP_A_DELAYED_SYNAPSE = 3e-4, 1e-8
_CLEARING_A_PROCESS = 2e-3
_BYTES_A_PROCESS, _BYTES_A_VALUE, _BYTES_A_SYNAPSE = 6_000_000, 100, 32


@dataclass(frozen=True)
class Cost:
    """`start` and `step` are seconds."""

    processes: int = 0
    memory: int = 0
    start: float = 0.0
    step: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Group:
    """`layers` run in a Lava of their own, on the `steps` during which the samples pass them."""

    layers: range
    steps: range
    cost: Cost

    @property
    def seconds(self) -> float:
        return self.cost.start + len(self.steps) * self.cost.step


@dataclass(frozen=True, eq=False)
class Estimate:
    """Of one way to build a wired network. Without `copies`, that is as it is deployed."""

    chip: ChipNetwork
    copies: int | None = None
    shares_weights: bool = True
    divisible: bool = True

    def groups(self, samples: int) -> list[Group]:
        """The whole graph, if that is small and short. Otherwise the quickest division that fits."""
        count, steps = len(self.chip.layers), -(-samples // (self.copies or 1)) * self.chip.period
        whole = Group(
            range(count), range(steps + self.chip.depths[-1]), sum(self._layers, self._base)
        )
        if not self.divisible or (_fits(whole.cost) and whole.seconds <= SHORT_SECONDS):
            return [whole]
        best: dict[int, tuple[float, list[Group]]] = {0: (0.0, [])}
        for stop in self._ends:
            choices: list[tuple[float, list[Group]]] = []
            cost, end = self._base, stop
            for start in reversed(best):
                cost, end = sum(self._layers[start:end], cost), start
                if choices and not _fits(cost):
                    break
                group = Group(range(start, stop), self._steps(range(start, stop), steps), cost)
                choices.append((best[start][0] + group.seconds, [*best[start][1], group]))
            best[stop] = min(choices, key=lambda choice: choice[0])
        return best[count][1]

    @cached_property
    def _ends(self) -> list[int]:
        """A group may end wherever no later layer feeds an earlier one, as a circuit's parts do."""
        ends, reach = [], 0
        for index, layer in enumerate(self.chip.layers):
            reach = max(reach, index, *(connection.source for connection in layer.incoming))
            ends += [index + 1] if reach == index else []
        return ends

    def _steps(self, layers: range, steps: int) -> range:
        chip, depths = self.chip, {INPUT: 0, **dict(enumerate(self.chip.depths))}
        sources = (c.source for n in layers for c in chip.layers[n].incoming)
        earliest = min(depths[source] for source in sources if source != CONTROL_LINE)
        first = earliest // chip.period * chip.period if self._forgets else 0
        return range(first, steps + max(depths[index] for index in layers))

    @cached_property
    def _forgets(self) -> bool:
        """Whether a period leaves no trace in the next, so that those before the first can be left out."""
        layers = self.chip.layers
        lingers = any(quiet_steps(layers, source) for source in range(INPUT, len(layers)))
        return not (lingers or self.chip.stream or is_cleared_by_host(layers))

    @cached_property
    def _base(self) -> Cost:
        """Each Lava loads all weights and makes all neurons. One process feeds and records it."""
        weights = sum(c.weight.numel() for layer in self.chip.layers for c in layer.incoming)
        start = _START_SECONDS + _START_A_NEURON * sum(self.chip.sizes) + _START_A_WEIGHT * weights
        return self._of_processes(1) + Cost(memory=_START_BYTES + 4 * weights, start=start)

    @cached_property
    def _layers(self) -> list[Cost]:
        chip, costs = self.chip, []
        own = {index: self._populations(index) for index in range(len(chip.layers))}
        for index, waiting in enumerate(aligned(chip.layers, chip.stream)):
            cost = self._of_processes(own[index]) + self._of_values(waiting.size)
            for connection, late in zip(chip.layers[index].incoming, waiting.incoming, strict=True):
                processes = own[index] * own.get(connection.source, 1)
                cost += self._of_processes(processes + (connection.source == CONTROL_LINE))
                cost += self._of_values(connection.pattern.sources + waiting.size)
                if self.copies is None and late.shared:
                    cost += _of_kernel(connection, is_divided=processes > 1)
                else:
                    cost += self._of_matrix(connection, late.wait, processes)
            costs.append(cost)
        return costs

    def _populations(self, index: int) -> int:
        """Unrolled, a layer that is pooled has a process for each place in the window."""
        readers = [c for _, c in outgoing(self.chip.layers, index) if c.role != "reset"]
        is_pooled = self.copies and len(readers) == 1 and readers[0].shared
        places = readers[0].pattern.fan_in_per_weight if is_pooled else 1
        return (int(self.chip.layers[index].processes.max()) + 1) * places

    def _of_processes(self, count: int) -> Cost:
        clearing = _CLEARING_A_PROCESS / self.chip.period * is_cleared_by_host(self.chip.layers)
        step = _STEP_A_PROCESS + clearing
        return Cost(count, _BYTES_A_PROCESS * count, _START_A_PROCESS * count, step * count)

    def _of_values(self, count: int) -> Cost:
        count *= self.copies or 1
        return Cost(memory=_BYTES_A_VALUE * count, step=_STEP_A_VALUE * count)

    def _of_matrix(self, connection: Connection, wait: int, processes: int) -> Cost:
        copies, late = self.copies or 1, connection.delay.longest + wait
        synapses = int(connection.fan_out.sum())
        if self.copies and connection.shared and self._is_only_reader(connection):
            synapses //= connection.pattern.fan_in_per_weight
        held = synapses * (copies if late or not self.shares_weights else 1)
        step = synapses * (_STEP_A_SYNAPSE + _STEP_A_COPY_OF_IT * copies)
        if late:  # on every step, Lava sorts out the weights for each length of delay
            step += (1 + late) * (_STEP_A_DELAY * processes + _STEP_A_DELAYED_SYNAPSE * held)
        return Cost(memory=_BYTES_A_SYNAPSE * held, start=_START_A_SYNAPSE * held, step=step)

    def _is_only_reader(self, connection: Connection) -> bool:
        leaving = outgoing(self.chip.layers, connection.source)
        return connection.source >= 0 and sum(c.role != "reset" for _, c in leaving) == 1


def _of_kernel(connection: Connection, is_divided: bool) -> Cost:
    """Lava calls SciPy for each pair of channels, at every position whatever the stride."""
    pattern = connection.pattern
    inner = pattern.inner if isinstance(pattern, Pooled) else pattern
    assert isinstance(inner, Conv)
    pairs = inner.channels * (pattern.source_shape[0] // (1 if is_divided else inner.groups))
    places = math.prod(pattern.target_shape[1:]) * math.prod(inner.window.stride)
    taps = places * math.prod(inner.window.extent) * pattern.fan_in_per_weight**2
    weights = connection.weight.numel() * pattern.fan_in_per_weight
    return Cost(
        memory=_BYTES_A_SYNAPSE * weights, step=pairs * (_STEP_A_CHANNEL_PAIR + _STEP_A_TAP * taps)
    )


def _fits(cost: Cost) -> bool:
    return cost.processes <= MOST_PROCESSES and cost.memory <= MOST_BYTES
