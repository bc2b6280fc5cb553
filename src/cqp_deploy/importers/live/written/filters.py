"""A synaptic filter before the weights. It is linear, so it may as well come after them."""

from dataclasses import replace

from cqp_deploy.ir.connections import Connection
from cqp_deploy.ir.signals import Signal


def without_filter(signal: Signal) -> tuple[Signal, float] | None:
    """The newest terms, if all others repeat those a step later each, and weaker by one decay."""
    if not signal.terms or not all(term.delay.uniform for term in signal.terms):
        return None
    by_synapses: dict[object, list[Connection]] = {}
    for term in sorted(signal.terms, key=lambda term: term.delay.longest):
        by_synapses.setdefault((term.source, term.pattern), []).append(term)
    newest, *older = next(iter(by_synapses.values()))
    if not older:
        return None
    decay = float((older[0].weight * newest.weight).sum() / newest.weight.square().sum())

    def decays(terms: list[Connection]) -> bool:
        first = terms[0]
        return len(terms) > 1 and all(
            term.delay.longest == first.delay.longest + age
            and term.weight.allclose(decay**age * first.weight)
            for age, term in enumerate(terms)
        )

    if not (0 < decay <= 1 and all(map(decays, by_synapses.values()))):
        return None
    return replace(signal, terms=tuple(terms[0] for terms in by_synapses.values())), decay
