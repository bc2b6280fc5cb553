"""Find the groups of neurons among a tape's thresholds.

Two thresholds are steps of one group if the same code applied them, and if the voltage that the
first one saw goes on into the second, through no weights.
"""

from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from cqp_deploy.importers.live.tape import Tape, Value
from cqp_deploy.importers.live.written.flow import Flow, behind, is_weighted
from cqp_deploy.importers.live.written.spikes import Levels, most_spikes, spikes_of

_FARTHEST_VOLTAGE = 5  # calls between a voltage and its threshold


@dataclass(frozen=True, eq=False)
class Firing:
    """A group's threshold on each step. Before the step `first`, no input has reached it yet.

    `spikes` has, for each threshold, the tensors that depend on nothing but its result.
    """

    name: str
    thresholds: list[Value]
    spikes: list[dict[Value, Levels]]
    first: int
    has_memory: bool

    @property
    def steps(self) -> int:
        return self.first + len(self.thresholds)

    @cached_property
    def most(self) -> int | None:
        return most_spikes(self.thresholds[-1], self.spikes[-1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.thresholds[-1].shape


def find_neurons(tape: Tape, flow: Flow, results: Iterable[Value | None]) -> list[Firing]:
    """In the order in which they first fire. A threshold that only resets neurons is no group."""
    found, spikes = [], _spikes_by_threshold(tape, flow)
    # A surrogate gradient leads past the threshold, to the spikes and on to other neurons.
    sent = {value for each in spikes.values() for value in each} | spikes.keys()
    for code, thresholds in _by_code(tape).items():
        chains = _linked(thresholds, sent, flow)
        series = chains or _without_memory(thresholds, flow)
        steps, left_over = divmod(tape.comparisons[code], len(series) or 1)
        for each in series:
            # With a step for each frame, a call before those only sets the starting voltage.
            is_whole = left_over or 1 < len(each) == len(tape.frames)
            first = 0 if is_whole else max(0, steps - len(each))
            found.append(Firing("", each, [spikes[x] for x in each], first, bool(chains)))
    found.sort(key=lambda firing: flow.order[firing.thresholds[0]])
    return _named(_senders(_with_first_steps(found, tape), flow, set(results)))


def _spikes_by_threshold(tape: Tape, flow: Flow) -> dict[Value, dict[Value, Levels]]:
    """A state that spikes are added to is nothing but those on its first step. It is left out."""
    spikes = {threshold: spikes_of(threshold, flow) for threshold in tape.crossings}
    sent = {value for each in spikes.values() for value in each}
    last_calls = {value.site: value for value in flow.values if value.operation in ("add", "sub")}
    states = {site for site, value in last_calls.items() if value not in sent}
    return {
        threshold: spikes_of(threshold, flow, {x for x in each if x.site in states})
        if any(value.site in states for value in each)
        else each
        for threshold, each in spikes.items()
    }


def _with_first_steps(found: list[Firing], tape: Tape) -> list[Firing]:
    """A first step may be written out before the loop, with a threshold of its own."""
    joined: list[Firing] = []
    for firing in found:
        state = behind(firing.thresholds[:1], lambda x: not (is_weighted(x) or x in tape.crossings))
        for lone in joined if firing.has_memory and not firing.first else ():
            threshold, *later = lone.thresholds
            if later or lone.shape != firing.shape or threshold not in state:
                continue
            if not state.keys().isdisjoint(behind([threshold], lambda x: not is_weighted(x))):
                joined.remove(lone)
                thresholds, spikes = [threshold, *firing.thresholds], lone.spikes + firing.spikes
                firing = replace(firing, thresholds=thresholds, spikes=spikes)
                break
        joined.append(firing)
    return joined


def has_state(tape: Tape) -> bool:
    """Whether any threshold has seen a voltage that an earlier one saw."""
    flow = Flow(tape.values)
    return any(_linked(thresholds, tape.crossings, flow) for thresholds in _by_code(tape).values())


def _by_code(tape: Tape) -> dict[tuple[int, str], list[Value]]:
    found = defaultdict(list)
    for value in tape.crossings:
        found[value.site, value.scope].append(value)
    return found


def _linked(thresholds: list[Value], sent: Container[Value], flow: Flow) -> list[list[Value]]:
    """The voltage is the nearest tensor before a threshold from which another can be reached."""
    same_code, before = set(thresholds), {value: [value] for value in thresholds}

    def passes(value: Value) -> bool:
        return not (is_weighted(value) or value in sent)

    following: dict[Value, Value] = {}
    for _ in range(_FARTHEST_VOLTAGE if len(thresholds) > 1 else 0):
        # On a first step, a state that is nearer on later ones may still be a constant.
        taken = set(following.values())
        for value in [x for x in before if x not in following and x not in taken]:
            nearer = before[value]
            before[value] = [x for each in nearer if not is_weighted(each) for x in each.operands]
            reached = (x for x in flow.onward(before[value], passes) if x in same_code)
            later = (x for x in reached if flow.order[x] > flow.order[value])
            successor = next(later, None)
            if successor and successor.shape == value.shape and successor not in taken:
                following[value] = successor
    return _chains(thresholds, following) if following else []


def _chains(thresholds: list[Value], following: dict[Value, Value]) -> list[list[Value]]:
    chains, taken = [], set()
    for value in thresholds:
        if value not in taken:
            chains.append(chain := [value])
            while chain[-1] in following and following[chain[-1]] not in taken:
                chain.append(following[chain[-1]])
            taken.update(chain)
    return chains


def _without_memory(thresholds: list[Value], flow: Flow) -> list[list[Value]]:
    """They are told apart by the weights before them. A single one needs weights after it."""
    by_weights = defaultdict(list)
    for value in thresholds:
        sources = behind([value], lambda each: each.is_elementwise)
        weights = (x for x in sources if not x.is_elementwise)
        latest = max(weights, key=lambda x: flow.order.get(x, -1), default=value)
        by_weights[latest.site, latest.scope, value.shape].append(value)
    return [
        series
        for series in by_weights.values()
        if len(series[0].shape) > 1
        and (len(series) > 1 or any(map(is_weighted, flow.onward(series, lambda _: True))))
    ]


def _senders(found: list[Firing], flow: Flow, returned: set[Any]) -> list[Firing]:
    """Without those whose result only goes back into the state of others, as a reset's does."""
    inside = {each: behind(each.thresholds, lambda x: not is_weighted(x)) for each in found}

    def is_sent(firing: Firing) -> bool:
        spikes = firing.spikes[(len(firing.spikes) - 1) // 2]
        users = [user for value in spikes for user in flow.users[value]]
        own = [inside[each] for each in found if each is firing or _asks_again(firing, each)]
        leaves = any(not (x.is_elementwise and any(x in each for each in own)) for x in users)
        return leaves or any(value in returned for value in spikes)

    senders = [firing for firing in found if is_sent(firing)]
    for firing in found:
        if not any(firing is x or firing.thresholds[0] in inside[x] for x in senders):
            senders.append(firing)
    return [firing for firing in found if firing in senders]


def _asks_again(firing: Firing, other: Firing) -> bool:
    """Whether its threshold is on the other's spikes, as in `spikes > 0`."""
    compared = firing.thresholds[0].operands
    return any(value in spikes for value in compared for spikes in other.spikes)


def _named(firings: list[Firing]) -> list[Firing]:
    names = [firing.thresholds[0].scope or "neurons" for firing in firings]
    numbers = [names[: place + 1].count(name) for place, name in enumerate(names)]
    return [
        replace(firing, name=name if names.count(name) == 1 else f"{name} {number}")
        for firing, name, number in zip(firings, names, numbers, strict=True)
    ]
