"""Drive a piece with made-up currents, and solve for the neurons that answer as it does."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import product

import torch
from torch import Tensor

from cqp_deploy.importers.live.elementwise import COUNTING
from cqp_deploy.importers.live.written.equations import (
    TERMS,
    Decays,
    Kind,
    Responses,
    Terms,
    levels_by_term,
)
from cqp_deploy.importers.live.written.piece import Piece, Run
from cqp_deploy.importers.live.written.spikes import Comparison
from cqp_deploy.importers.parts import JUST_BELOW
from cqp_deploy.ir.neurons.base import Neuron, Reset
from cqp_deploy.ir.neurons.bursting import bursting
from cqp_deploy.ir.neurons.lif import Lif
from cqp_deploy.ir.neurons.running import Activity, Feedback

# In thresholds. The strong currents find a clipping, and the weak ones a dead zone.
_STRENGTHS = (0.03, 0.3, 1.0, 3.0, 30.0)
_MEANS = (-0.5, 0.2, 1.0)
_FEWEST_NEURONS = 10
_FORCED_RATE = 0.25
_TOLERANCE = 1e-5  # the constants were rounded to float32
TRAINS_THAT_MAY_DIFFER = 0.02  # float32 tips a few voltages at the threshold


@dataclass(frozen=True, eq=False)
class Fit:
    """The `neuron` gets each inlet's signal times its gain, with `bias` and `own` times its spikes.

    It runs `lead` steps ahead of the module's neurons, whose input takes that long to count.
    """

    neuron: Neuron
    gains: Tensor
    bias: Tensor
    own: Tensor
    lead: int

    def select(self, index: Tensor) -> "Fit":
        gains, bias, own = self.gains[:, index], self.bias[index], self.own[index]
        return Fit(self.neuron.select(index), gains, bias, own, self.lead)

    def run(self, trial: "Trial") -> Activity:
        current = (trial.current + self.bias)[self.lead :].float()
        own = Feedback(lambda sent: self.own.float() * sent[-1]) if self.own.any() else None
        with torch.no_grad():
            return self.neuron.run(None, current, len(current), own)


@dataclass(frozen=True, eq=False)
class Trial:
    """Steps × experiments × neurons, from step 0: the total current, and what the piece did."""

    current: Tensor
    run: Run
    weights: Tensor

    def until(self, step: int) -> "Trial":
        run = Run(self.run.levels[:step], self.run.spikes[:step], {})
        return Trial(self.current[:step], run, self.weights)


class Bench:
    """`resting` is inlets × neurons: what each inlet brings while nothing before it fires."""

    def __init__(self, piece: Piece, resting: Tensor) -> None:
        self.piece, self.resting = piece, resting
        self._generator = torch.Generator().manual_seed(0)
        self._shape = (len(piece.inlets), piece.steps, len(_STRENGTHS) * len(_MEANS))
        self.gains, self.unit = torch.ones_like(resting), torch.ones_like(resting[0])
        self._measure()
        if piece.fires:  # thresholds that ask again for a spike have to follow the forced ones
            self.piece = piece.with_echoes(self.drive(self.noise(), None))
            self.piece = replace(self.piece, gain=self._common_gain())
        self.responses = self._measure()

    def _common_gain(self) -> float:
        """Taken out, it leaves the weights as they are, so a sum that meets the threshold still does."""
        first = self.gains[0]
        return float(first[0]) if first[0] > 0 and first.allclose(first[:1], 1e-9, 0) else 1.0

    def drive(self, changes: Tensor, forced: Tensor | None) -> Run:
        filtered = changes.clone()
        for inlet, decay in zip(filtered, self.piece.filters, strict=False):
            for step in range(1, len(inlet) if decay else 0):
                inlet[step] += decay * inlet[step - 1]
        return self.piece.run(self.resting[:, None, None] + filtered, forced)

    def noise(self) -> Tensor:
        """Changes of each inlet's current, as inlets × steps × experiments × neurons."""
        strengths, means = torch.tensor([*product(_STRENGTHS, _MEANS)]).T[..., None]
        noise: Tensor = self._random(torch.randn, *self._shape) + means
        scale = self.unit / self.gains.abs().where(self.gains != 0, 1) * self.gains.sign()
        noise *= strengths * scale[:, None, None]
        for inlet, changes in zip(self.piece.inlets, noise, strict=True):
            changes[:] = changes[:1].clone() if self.piece.is_constant(inlet) else changes
            changes[: inlet.first] = 0
        return noise

    def forced_spikes(self, rate: float = _FORCED_RATE) -> Tensor:
        spikes = self._random(torch.rand, *self._shape[1:]) < rate * self.piece.fires
        spikes[: self.piece.first] = False
        return spikes

    def trial(self, forced: Tensor | None) -> Trial:
        changes = self.noise()
        current = (changes * self.gains[:, None, None]).sum(dim=0)
        weights = 1 / torch.maximum(self.unit, current.abs().amax(dim=0))
        return Trial(current, self.drive(changes, forced), weights)

    def _random(self, draw: Callable[..., Tensor], *shape: int) -> Tensor:
        return draw(*shape, len(self.unit), generator=self._generator, dtype=torch.float64)

    def _measure(self) -> Responses:
        """One experiment at rest, one with a spike, and one with a pulse for each inlet."""
        piece, inlets = self.piece, self.piece.inlets
        changes = self.unit.new_zeros(len(inlets), piece.steps, 2 + len(inlets), len(self.unit))
        for number, inlet in enumerate(inlets):
            changes[number, inlet.first, 2 + number] = 1
        forced = torch.zeros_like(changes[0]).bool()
        forced[piece.first, 1] = piece.fires
        levels = self.drive(changes, forced).levels.nan_to_num(0, 0, 0)
        at_rest, after_spike, *pulsed = levels.unbind(dim=1)
        pulses = [(x - at_rest)[inlet.first :] for inlet, x in zip(inlets, pulsed, strict=True)]
        self.gains = torch.stack([pulse[0] for pulse in pulses])
        self.unit = at_rest[piece.first :][:4].abs().amax(dim=0)
        self.unit = self.unit.where(self.unit > 1e-6, 1)
        number = min(range(len(inlets)), key=lambda n: (not pulses[n][0].all(), inlets[n].first))
        pulse = pulses[number]
        if piece.is_constant(inlets[number]):  # it got a step, and no pulse
            pulse = pulse.diff(dim=0, prepend=0 * pulse[:1])
        pulse = (pulse / pulse[0]).nan_to_num(0, 0, 0)
        return Responses(pulse, (after_spike - at_rest)[piece.first + 1 :])


def distinct(piece: Piece, resting: Tensor) -> tuple[Tensor, Tensor]:
    """One neuron of each sort, and each neuron's sort. A convolution has one sort a channel.

    Few sorts are repeated, since a few spike trains may agree by chance.
    """
    rows = [*resting, *(values.double() for values in piece.constants if values.ndim)]
    factors = torch.rand(len(rows), generator=torch.Generator().manual_seed(0)).tolist()
    marks = sum((1 + factor) * row.nan_to_num() for factor, row in zip(factors, rows, strict=True))
    found, sorts = torch.as_tensor(marks).unique(return_inverse=True)
    each = torch.zeros(len(found)).long().scatter(0, sorts, torch.arange(len(sorts)))
    return each.repeat(-(-_FEWEST_NEURONS // len(each))), sorts


def fits(bench: Bench, trial: Trial, kinds: Sequence[Kind], leads: range) -> Iterator[Fit]:
    """Those whose level is the piece's on every step of the trial, the simplest first."""
    for kind in kinds:
        readings = kind.decays(bench.responses)
        problems: dict[tuple[Reset, int], list[_Problem]] = {}
        for names, lead, reset in product(kind.choices_of_terms(), leads, kind.resets):
            if (reset, lead) not in problems:
                posed = [_Problem.of(bench, trial, kind, x, reset, lead) for x in readings]
                # If all terms together cannot explain the level, no choice of them can.
                is_hopeful = _solved(posed, posed[0].terms, bench.unit)
                problems[reset, lead] = posed if is_hopeful else []
            posed = problems[reset, lead]
            if posed and (solved := _solved(posed, names, bench.unit)):
                decays, terms = solved
                end = bench.piece.ends[0].value
                if end.operation in COUNTING and not decays.membrane.any():
                    # With no reset to show it, the threshold is what each further count takes.
                    spacing = torch.full_like(bench.unit, 1 / bench.piece.gain)
                    terms["drive"] = terms["drive"] + spacing - terms["threshold"]
                    terms["threshold"] = spacing
                if bench.piece.fires and Comparison.of(end).fires_at_threshold:
                    terms["threshold"] = terms["threshold"].float() * JUST_BELOW
                neuron = kind.neurons(decays, terms, reset)
                if type(neuron) is Lif:
                    neuron = bursting(neuron, bench.piece.most)
                yield Fit(neuron, bench.gains, terms["bias"], terms["own"], lead)


def fires_alike(bench: Bench, fit: Fit) -> bool:
    """On fresh input, by the neuron's own code and with no spike forced."""
    trial = bench.trial(None)
    ours, first = fit.run(trial).spikes, bench.piece.first
    theirs = trial.run.spikes.float()
    if bench.piece.ends[0].value.operation in COUNTING:
        levels, end = trial.run.levels * bench.piece.gain, Comparison.of(bench.piece.ends[0].value)
        counts = levels.floor() + 1 if end.fires_at_threshold else levels.ceil()
        theirs = theirs * counts.clamp(1, bench.piece.most)
    differs = (ours != theirs[fit.lead :])[max(0, first - fit.lead) :].any(dim=0)
    return float(differs.float().mean()) <= TRAINS_THAT_MAY_DIFFER


@dataclass(frozen=True, eq=False)
class _Problem:
    """For each neuron, a least-squares problem in its shortest form: a column for each term, and
    a last one for the level that they have to explain. Its rows are in units of the tolerance.
    """

    decays: Decays
    terms: tuple[str, ...]
    columns: Tensor

    @classmethod
    def of(
        cls, bench: Bench, trial: Trial, kind: Kind, decays: Decays, reset: Reset, lead: int
    ) -> "_Problem":
        terms, run = (*kind.terms, *kind.optional), trial.run
        by_input, *by_term = levels_by_term(
            decays, reset, trial.current[lead:], run.spikes[lead:], ("input", *terms)
        )
        columns = torch.stack([*by_term, run.levels[lead:] - by_input], dim=-1)
        rows = (columns * trial.weights[..., None])[max(0, bench.piece.first - lead) :].flatten(
            0, 1
        )
        rows = rows.nan_to_num(1e30, 1e30, -1e30) / (_TOLERANCE * len(rows) ** 0.5)
        return cls(decays, terms, torch.linalg.qr(rows.transpose(0, 1), mode="r").R)

    def solved(self, names: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The terms, and whether they fit. One that the earlier ones can stand in for stays 0."""
        left = self.columns[..., [*map(self.terms.index, names), -1]]
        sizes, shares = left.norm(dim=1), []
        for number in range(len(names)):
            column = left[..., number : number + 1]
            size = column.square().sum(dim=1)
            is_new = size > (1e-9 * sizes[:, number : number + 1]) ** 2
            shares.append(((column * left).sum(dim=1) / size).where(is_new, 0))
            left = left - column * shares[-1][:, None]
        triangle = torch.stack(shares, dim=1)
        values = torch.linalg.solve_triangular(
            triangle[..., :-1], triangle[..., -1:], upper=True, unitriangular=True
        )
        return values[..., 0], left[..., -1].norm(dim=1) <= 1


def _solved(
    problems: list[_Problem], names: Sequence[str], unit: Tensor
) -> tuple[Decays, Terms] | None:
    values, are_right = map(torch.stack, zip(*(x.solved(names) for x in problems), strict=True))
    if not are_right.any(dim=0).all():
        return None
    chosen, neurons = are_right.byte().argmax(dim=0), torch.arange(len(unit))
    decays = torch.stack([torch.stack(astuple(each.decays)) for each in problems])
    found = values[chosen, neurons].T
    terms = dict(zip(names, found.where(found.abs() > 1e-7 * unit, 0), strict=True))
    return Decays(*decays[chosen, :, neurons].T), dict.fromkeys(TERMS, 0 * unit) | terms
