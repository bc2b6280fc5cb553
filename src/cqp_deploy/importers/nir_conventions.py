"""What a NIR file's numbers mean on one time step. Each exporter has its own idea, and none says so.

snnTorch  r = tau / 1e-4, for forward Euler. A learned beta of 1 or more gives a tau that is
          infinite or negative.
Norse     r = w_in = 1, and its exporter multiplies tau by dt. A spike adds its whole weight.
Rockpool  r = tau · exp(−dt / tau) / dt and w_in = 1, for exact exponential decay.
Sinabs    r = 1, and tau is in steps, for exact exponential decay.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import torch
from scipy.special import lambertw
from torch import Tensor

from cqp_deploy.importers.nir_nodes import NEURONS, NirNode, NodeGraph
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.neurons.base import Reset
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.hdf5 import Tree
from cqp_deploy.support.notes import Note

_USUAL_DT, _NORSE_DT = 1e-4, 1e-3
_LONGEST_NORSE_TAU = 0.05  # in seconds; beyond it, a tau below dt is more likely a wrong --dt

Values = Callable[..., Tensor]


@dataclass(frozen=True)
class Convention:
    """`step` is the time step in the units of the file's tau, and `if_gain` scales IF neurons' input.

    With `bursts`, the writer's neurons may fire several times a step. If a convention that
    `is_needed` does not fit the file, no later one is taken in its place.
    """

    writer: Literal["NIR", "snnTorch", "Norse", "Rockpool", "Sinabs"]
    dt: float
    step: float
    reset: Reset = "zero"
    if_gain: float = 1.0
    normalised: bool = True
    bursts: bool = False
    is_needed: bool = False
    sign: Note | None = None  # by which the writer was recognised
    notes: tuple[Note, ...] = ()
    doubts: tuple[Note, ...] = ()

    @property
    def title(self) -> Note:
        writer, reset = self.writer, self.reset
        return Note("convention" if self.normalised else "unnormalised", writer=writer, reset=reset)

    def stepped(self, node: NirNode, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """The share of the current and of the voltage that a step takes away, and the input's gain."""
        r, is_cuba = values("r"), node.kind.startswith("Cuba")
        if node.kind in ("IF", "I"):
            return torch.ones_like(r), torch.zeros_like(r), r * self.if_gain
        membrane = self._leak(node, "tau_mem" if is_cuba else "tau", values)
        synaptic = self._leak(node, "tau_syn", values) if is_cuba else torch.ones_like(r)
        if self.writer == "NIR":
            return synaptic, membrane, values("w_in", 1.0) * synaptic * r * membrane
        if self.writer == "Rockpool" and node.kind != "LIF":  # a synapse decays after its input
            return synaptic, membrane, 1 - (synaptic if is_cuba else membrane)
        is_normalised = self.writer == "Sinabs" and self.normalised and "F" in node.kind
        gain = membrane if is_normalised or self.writer == "Norse" else torch.ones_like(r)
        return synaptic, membrane, gain

    def _leak(self, node: NirNode, key: str, values: Values) -> Tensor:
        tau = values(key)
        if self.writer in ("Rockpool", "Sinabs"):
            return 1 - (-self.step / tau).exp()
        if self.writer != "snnTorch" and not (self.step <= tau * (1 + 1e-5)).all():
            raise InputError(
                f"'{node.name}' has {key} = {float(tau.min()):g}, below the time step of {self.step:g}.",
                "Give the --dt that the network was trained with.",
            )
        return (self.step / tau).clamp(0, 1)  # as snnTorch clamps its beta


def conventions(graph: NodeGraph, metadata: Tree, options: Options) -> Iterator[Convention]:
    """The likeliest first, each with every reset that its writer has."""
    neurons = [node for node in graph.nodes.values() if node.kind in NEURONS]
    stored = float(metadata.numbers("dt", 0).max())
    plain = _as_specified(graph, options, stored)
    if "input_gain" in metadata:  # our own export, whose neurons reset to zero
        yield replace(plain, reset=options.reset or "zero")
        return
    for convention in _writers(neurons, plain, options.dt or stored or None):
        if convention.sign:
            recognised = Note("nir_writer", writer=convention.writer, sign=convention.sign)
            convention = replace(convention, notes=(recognised,))
        if options.reset or not any("F" in node.kind for node in neurons):
            is_own = (options.reset, convention.reset) == ("subtract-immediate", "soft")
            stated = None if is_own else options.reset
            yield replace(convention, reset=stated or convention.reset)
            continue
        for reset in dict.fromkeys((convention.reset, *_other_resets(convention, neurons))):
            other = "subtract" if reset == "zero" else "zero"
            note = Note("nir_reset", reset=reset, other=other)
            bursts = convention.bursts or (reset != "zero" and all(n.kind == "IF" for n in neurons))
            yield replace(convention, reset=reset, bursts=bursts, notes=(*convention.notes, note))


def _other_resets(convention: Convention, neurons: list[NirNode]) -> tuple[Reset, ...]:
    if convention.writer in ("Norse", "Rockpool"):
        return ()
    if convention.writer == "Sinabs" or all(node.kind in ("IF", "I") for node in neurons):
        return "zero", "soft"
    if any("Cuba" in node.kind for node in neurons):
        return "subtract", "soft", "zero-delayed"
    return "subtract", "subtract-immediate" if convention.writer == "snnTorch" else "soft"


def _as_specified(graph: NodeGraph, options: Options, stored: float) -> Convention:
    dt, notes = options.dt or stored or _USUAL_DT, []
    kinds = {node.kind for node in graph.nodes.values()}
    if not (options.dt or stored) and kinds & {"Delay", "LIF", "CubaLIF", "LI", "CubaLI"}:
        notes.append(Note("nir_time_step", dt=dt))
    if options.dt is None and kinds & {"IF", "I"}:
        notes.append(Note("nir_if_gain"))
    return Convention("NIR", dt, dt, if_gain=options.dt or 1.0, is_needed=True, notes=tuple(notes))


def _writers(neurons: list[NirNode], plain: Convention, dt: float | None) -> Iterator[Convention]:
    leaky = [node for node in neurons if "L" in node.kind]
    if not leaky:
        yield from dict.fromkeys((plain, replace(plain, if_gain=1.0)))
        return
    tau, r, tau_syn, w_in = _numbers(leaky)
    if _close(r, tau / _USUAL_DT) and _close(w_in, tau_syn / _USUAL_DT):
        yield from [replace(plain, is_needed=False)] if plain.dt != _USUAL_DT else []
        yield Convention("snnTorch", _USUAL_DT, _USUAL_DT, sign=Note("sign_of_snntorch"))
    elif (w_in != 1).any() or (tau <= 0).any():
        yield plain
    elif (r == 1).all():
        yield from _with_unit_resistance(tau, tau_syn, plain, dt)
    elif found := _rockpool_dt(tau, r, dt):
        sign = Note("sign_of_rockpool", dt=found)
        yield Convention("Rockpool", found, found, "soft", bursts=True, sign=sign)
    else:
        yield plain


def _with_unit_resistance(
    tau: Tensor, tau_syn: Tensor, plain: Convention, dt: float | None
) -> Iterator[Convention]:
    if tau.min() >= 0.5 and not len(tau_syn):
        sign = Note("sign_of_sinabs")
        sinabs = Convention("Sinabs", plain.dt, 1.0, "soft", bursts=True, sign=sign)
        both = [sinabs, replace(sinabs, normalised=False)]
        yield from [*both, replace(plain, is_needed=False)] if dt in (None, 1) else [plain, *both]
        return
    shortest, norse_dt = float(torch.cat([tau, tau_syn]).min()), dt or _NORSE_DT
    sign = Note("sign_of_norse_and_dt", dt=norse_dt)
    norse = Convention("Norse", norse_dt, norse_dt**2, sign=sign)
    if shortest < plain.dt and shortest <= _LONGEST_NORSE_TAU * norse_dt:
        yield norse
        return
    yield replace(plain, doubts=(Note("nir_may_be_norse"),) if len(tau_syn) else ())
    if len(tau_syn):
        yield Convention("Norse", plain.dt, plain.dt, sign=Note("sign_of_norse"))
    if shortest < norse_dt:
        yield norse


def _numbers(leaky: list[NirNode]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Every neuron's tau and r; and of the current-based ones, tau_syn and w_in."""

    def pairs(nodes: list[NirNode], tau: Callable[[NirNode], str], key: str) -> Tensor:
        found = [torch.zeros(2, 0, dtype=torch.float64)]
        for node in nodes:
            first, second = node.tensor(tau(node)).flatten(), node.tensor(key, 1.0).flatten()
            count = max(len(first), len(second))
            found.append(torch.stack([v[torch.arange(count) % len(v)] for v in (first, second)]))
        return torch.cat(found, dim=1)

    cuba = [node for node in leaky if node.kind.startswith("Cuba")]
    tau, r = pairs(leaky, lambda node: "tau_mem" if node in cuba else "tau", "r")
    tau_syn, w_in = pairs(cuba, lambda _: "tau_syn", "w_in")
    return tau, r, tau_syn, w_in


def _close(values: Tensor, expected: Tensor) -> bool:
    return torch.allclose(values, expected, rtol=1e-4, atol=0)


def _rockpool_dt(tau: Tensor, r: Tensor, dt: float | None) -> float | None:
    """The time step that gives this r. It must be the user's, or else a round number."""
    if (r <= 0).any():
        return None
    steps = tau * torch.from_numpy(lambertw(1 / r.numpy()).real)
    found = dt or float(f"{float(steps[0]):.2g}")
    return found if torch.allclose(steps, torch.tensor(found).double(), rtol=1e-5, atol=0) else None
