"""One set of equations that holds every kind of neuron that we can deploy.

    u = synaptic · u + input + bias + own · s[t−1]
    b = slow · b + s[t−1]
    v = membrane · v + u + drive − w
    level = v − threshold − jump · b
    w = slow · w + coupling · v + fatigue · s        with v after its reset

A subtracting reset takes off threshold + drop + share · b. Once the spikes and the four `Decays`
are given, the level is linear in all the other constants, the terms. So those can be solved for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import torch
from torch import Tensor

from cqp_deploy.ir.neurons.adaptive_current import AdaptiveCurrent
from cqp_deploy.ir.neurons.adaptive_threshold import AdaptiveThreshold
from cqp_deploy.ir.neurons.base import Neuron, Reset
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.neurons.precharged import precharged

STARTS = ("start", "starting current", "starting adaptation")
TERMS = (
    *("input", "threshold", "bias", "drive", "own"),
    *("drop", "jump", "share", "fatigue", *STARTS),
)
Terms = dict[str, Tensor]
_NOISE = 1e-7


@dataclass(frozen=True, eq=False)
class Decays:
    """Each has one value a neuron."""

    synaptic: Tensor
    membrane: Tensor
    slow: Tensor
    coupling: Tensor


@dataclass(frozen=True, eq=False)
class Responses:
    """Steps × neurons: what a pulse of input adds to the level, beginning with 1; and a spike."""

    to_input: Tensor
    to_spike: Tensor


@dataclass(frozen=True, eq=False)
class Kind:
    """`decays` gives the readings of the responses, of which each neuron takes the one that fits."""

    resets: tuple[Reset, ...]
    terms: tuple[str, ...]
    optional: tuple[str, ...]
    decays: Callable[[Responses], list[Decays]]
    neurons: Callable[[Decays, Terms, Reset], Neuron]

    def choices_of_terms(self) -> Iterator[tuple[str, ...]]:
        """The fewest first. Feedback comes last: it takes synapses, which pruning could remove."""
        counts = range(len(self.optional) + 1)
        choices = (more for count in counts for more in combinations(self.optional, count))
        return ((*self.terms, *more) for more in sorted(choices, key=lambda x: "own" in x))


def levels_by_term(
    decays: Decays, reset: Reset, current: Tensor, spikes: Tensor, terms: Sequence[str]
) -> Tensor:
    """Terms × steps × experiments × neurons: the level if that term is 1, and the others are 0."""
    ones = torch.eye(len(terms), dtype=torch.float64)[..., None, None]
    x = dict.fromkeys(TERMS, 0 * ones[0]) | dict(zip(terms, ones, strict=True))
    v, u, adapted = (x[name] for name in STARTS)
    w, risen = (0 * u, adapted) if "jump" in terms else (adapted, 0 * u)
    b = fired = torch.zeros_like(current[0])
    levels = []
    for arriving, firing in zip(current, spikes.double(), strict=True):
        u = decays.synaptic * u + x["input"] * arriving + x["bias"] + x["own"] * fired
        b, risen = decays.slow * b + fired, decays.slow * risen
        loss = x["threshold"] + x["drop"] + x["share"] * b
        v = decays.membrane * v + u + x["drive"] - w
        v = v - fired * {"subtract": loss, "zero-delayed": v}.get(reset, 0)
        levels.append(v - x["threshold"] - x["jump"] * b - risen)
        v = v - firing * {"soft": loss, "zero": v}.get(reset, 0)
        w, fired = decays.slow * w + decays.coupling * v + x["fatigue"] * firing, firing
    return torch.stack(levels, dim=1)


def _two_leaks(responses: Responses) -> list[Decays]:
    """After a pulse, the level is α + β on the next step, and α² + αβ + β² on the one after."""
    pulse = responses.to_input
    total = pulse[1] if len(pulse) > 1 else 0 * pulse[0]
    product = total**2 - pulse[2] if len(pulse) > 2 else 0 * total
    gap = (total**2 - 4 * product).clamp(min=0).sqrt().copysign(total)
    fast, slow = _tidy((total - gap) / 2), _tidy((total + gap) / 2)
    pairs = [(fast, slow), (slow.where(fast != 0, 0), fast.where(fast != 0, slow))]
    return [
        Decays(*pair, _third_leak(responses.to_spike, *pair), 0 * fast)
        for pair in pairs[: 1 + bool(fast.any())]
    ]


def _third_leak(to_spike: Tensor, synaptic: Tensor, membrane: Tensor) -> Tensor:
    """What remains of a spike's effect once the other two leaks are divided out."""
    rest = to_spike
    for decay in (synaptic, membrane):
        rest = rest[1:] - decay * rest[:-1]
    size = rest[:-1].square().sum(dim=0)
    is_any = size > 1e-20 * to_spike.square().sum(dim=0)
    return _tidy(((rest[1:] * rest[:-1]).sum(dim=0) / size).where(is_any, membrane))


def _coupled(responses: Responses) -> list[Decays]:
    """A pulse gives (1 − ρz) / ((1 − αz)(1 − (β − a + ρ)z + βρz²)). Any of the roots may be α."""
    pulse, found = responses.to_input, _two_leaks(responses)
    if len(pulse) < 5:
        return found
    earlier = torch.cat([0 * pulse[:1], pulse[:-1]]).unfold(0, 3, 1).flip(-1).transpose(0, 1)
    factors = (earlier.pinverse(rcond=1e-13) @ pulse[2:].T[..., None])[..., 0]
    slow = _tidy(factors[:, 0] - pulse[1])
    shift = torch.eye(3, dtype=torch.float64)[:2].expand(len(slow), 2, 3)
    roots = torch.linalg.eigvals(torch.cat([factors[:, None], shift], dim=1)).real
    for synaptic in _tidy(roots.gather(1, roots.abs().argsort(dim=1))).T:
        total = factors[:, 0] - synaptic
        membrane = _tidy(((-factors[:, 1] - synaptic * total) / slow).nan_to_num(0, 0, 0))
        found.append(Decays(synaptic, membrane, slow, membrane + slow - total))
    return found


def _tidy(decay: Tensor) -> Tensor:
    """Rounding must not carry a decay out of 0..1, nor give a neuron a state that it has not."""
    return decay.where(decay.abs() > _NOISE, 0).where((decay - 1).abs() > _NOISE, 1)


def _lif(decays: Decays, terms: Terms, reset: Reset, fires: bool = True) -> Neuron:
    neurons = Lif.of(
        len(decays.membrane),
        membrane_decay=decays.membrane,
        synaptic_decay=decays.synaptic,
        threshold=terms["threshold"] if fires else 1.0,
        drive=terms["drive"],
        reset=reset,
        fires=fires,
    )
    return precharged(neurons, terms["start"])


def _adaptive_threshold(decays: Decays, terms: Terms, reset: Reset) -> Neuron:
    return AdaptiveThreshold.of(
        len(decays.membrane),
        membrane_decay=decays.membrane,
        synaptic_decay=decays.synaptic,
        adaptation_decay=decays.slow,
        jump=terms["jump"],
        threshold=terms["threshold"],
        drive=terms["drive"],
        reset=reset,
        reset_drop=terms["threshold"] + terms["drop"],
        reset_share=(terms["share"] / terms["jump"]).nan_to_num(0, 0, 0),
    )


def _adaptive_current(decays: Decays, terms: Terms, reset: Reset) -> Neuron:
    return AdaptiveCurrent.of(
        len(decays.membrane),
        membrane_decay=decays.membrane,
        synaptic_decay=decays.synaptic,
        adaptation_decay=decays.slow,
        voltage_coupling=decays.coupling,
        spike_coupling=terms["fatigue"],
        threshold=terms["threshold"],
        drive=terms["drive"],
        reset=reset,
        reset_drop=terms["threshold"] + terms["drop"],
    )


FIRING = (
    Kind(
        ("zero", "subtract", "soft", "none", "zero-delayed"),
        ("threshold", "bias"),
        ("drive", "start", "own"),
        _two_leaks,
        _lif,
    ),
    Kind(
        ("zero", "none", "subtract", "soft"),
        ("threshold", "bias", "jump"),
        ("drive", "drop", "share", "own"),
        _two_leaks,
        _adaptive_threshold,
    ),
    Kind(
        ("zero", "soft"),
        ("threshold", "bias", "fatigue"),
        ("drive", "drop", "own"),
        _coupled,
        _adaptive_current,
    ),
)
# A readout that starts elsewhere is one that starts at 0, with an offset. Its "threshold" is that.
SILENT = (
    Kind(("none",), ("bias",), ("drive", "threshold"), _two_leaks, partial(_lif, fires=False)),
)
