"""Choose how a foreign model's answer is read: from its forward pass, the flag, and the data."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.data.matching import match
from cqp_deploy.importers.live.endings import Ending
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.readout import Readout, Reduction, populations, shortest
from cqp_deploy.ir.surgery import with_silent_output
from cqp_deploy.simulation.scoring import credit, recordings, score_text, standard_error
from cqp_deploy.support.errors import InputError

_FLAGS: dict[str, tuple[bool | None, tuple[Reduction, ...]]] = {
    # Whether it reads voltage, and how it may treat the steps.
    "count": (False, ("sum", "mean")),
    "voltage": (True, ("sum", "mean")),
    "last-voltage": (True, ("last",)),
    "max-voltage": (True, ("max",)),
    "first-spike": (False, ("first",)),
    "population": (None, ("sum", "mean", "last")),
    "regression": (None, ("sum", "mean", "last", "max")),
    "every-step": (None, ("each",)),
}
_CLEAR_GAIN, _CLEAR_ERRORS = 0.02, 3.0
_STRAY_DECISIONS = 0.3


@dataclass(frozen=True, eq=False)
class Reading:
    """`readout` reads the network. `outer` reads the tensor that a module returns as `ending`."""

    readout: Readout
    outer: Readout
    ending: Ending | None


@dataclass(frozen=True, eq=False)
class Chosen:
    """`original` reads the module's own answer. `credits` are those of the trial's samples.

    `is_silent` says that some layer never fired on them.
    """

    network: Network
    original: Reading | None
    credits: Tensor | None
    is_silent: bool


@dataclass(frozen=True)
class ReadoutFlag:
    kind: str | None = None
    classes: int | None = None

    @classmethod
    def of(cls, text: str | None) -> "ReadoutFlag":
        if text is None or text in _FLAGS:
            return cls(text)
        if counted := re.fullmatch(r"population:([1-9]\d{0,8})", text):
            return cls("population", int(counted[1]))
        raise InputError(f"'{text}' is not a known readout.", f"Use one of {', '.join(_FLAGS)}.")

    @property
    def wants_values(self) -> bool:
        return self.kind in ("regression", "every-step")

    def allows(self, readout: Readout) -> bool:
        by_voltage, reductions = _FLAGS[str(self.kind)]
        pooled = bool(readout.mixing) or self.kind != "population"
        return (
            by_voltage in (None, readout.reads_voltage)
            and readout.over_time in reductions
            and pooled
        )


def clearly_better(
    credits: Tensor, than: Tensor, least: float = _CLEAR_GAIN, errors: float = _CLEAR_ERRORS
) -> bool:
    gains = credits - than
    return float(gains.mean()) > max(least, errors * standard_error(gains))


def choose_readout(
    network: Network, trial: Dataset, endings: Sequence[Ending] | None, flag: ReadoutFlag
) -> Chosen:
    """`endings` are a live module's. Only the training samples of `trial` are looked at."""
    readings = list(_readings(network, trial, endings or (), flag))
    answers, peak, is_driven = _tried(network, trial.train, readings)
    last = network.layers[-1]
    fires, resets = last.sends == "spike", last.listing.reset != "none"
    # Random input says little about the real data, so there the threshold must be far off.
    unreached = is_driven and peak <= (0.1 if trial.is_random else 1.0) and resets
    if unreached or not resets:
        readings.sort(key=lambda reading: not reading.readout.reads_voltage)
    if _are_populations(network, trial, readings[:1], answers):
        readings.sort(key=lambda reading: not reading.outer.mixing)
    natural = [reading for reading in readings if endings is None or reading.ending]
    wanted = [r for r in readings if flag.allows(r.readout)] if flag.kind else natural
    wanted = [reading for reading in wanted if reading in natural] or wanted
    best, credits, note = _best(network, trial, wanted, answers, flag)
    original = (
        best
        if best.ending
        else _best(network, trial, natural, answers, flag)[0]
        if endings
        else None
    )
    usual = best.readout == Readout.usual(last)
    chosen = replace(network, chosen_readout=None if usual else best.readout)
    if fires and best.readout.reads_voltage and (unreached or not resets):
        chosen = _silenced(chosen, unreached, stated=bool(endings or flag.kind))
    if not (usual and fires) or note:
        change = "" if flag.kind else " --readout changes that."
        chosen = chosen.noting(f"The answer is {best.readout.description}.{note}{change}")
    return Chosen(chosen, original, credits, not is_driven or (fires and peak <= 1))


def _silenced(network: Network, unreached: bool, stated: bool) -> Network:
    last = network.layers[-1]
    if last.is_recurrent and not unreached:
        return network
    why = "never reaches its threshold on the data" if unreached else "never resets"
    note = f"The output layer '{last.name}' {why}, so it is read as a non-spiking readout."
    network = with_silent_output(network)
    if stated or not unreached:
        return network.noting(note)
    doubt = f"{note} If it should fire, it never fires here: check --normalize and --encoding."
    return replace(network, history=network.history.doubting(doubt))


def _readings(
    network: Network, data: Dataset, endings: Sequence[Ending], flag: ReadoutFlag
) -> Iterator[Reading]:
    """Those of the module's tensors; then those of the bare last layer, for a file or a flag."""
    last = network.layers[-1]
    if endings and endings[0].readout.over_time not in ("each", "last"):
        endings = endings[:1]  # forward() has said what its answer is
    stored = [network.chosen_readout] if network.chosen_readout else []
    traces = [Readout(source=s, over_time="each", regression=True) for s in ("spikes", "voltage")]
    inner = [*(ending.readout for ending in endings), *stored]
    inner += traces[last.sends != "spike" :] if flag.kind or not inner else []
    outputs, names = inner[0].outputs(last.size), set(data.class_names)
    has_two = len(names) == 2 or (len(names) == 1 and names <= {"0", "1"})
    regression = flag.wants_values or data.continuous or (outputs == 1 and not has_two)
    regression = regression or (bool(stored) and stored[0].regression and not flag.kind)
    if outputs == 1 and not names and endings and endings[0].link in ("sigmoid", "class"):
        regression = flag.wants_values or data.continuous
    usable = 0
    for readout, ending in zip(inner, (*endings, *[None] * len(inner)), strict=False):
        if regression and ending and (ending.link != "linear" or readout.over_time == "first"):
            continue
        usable += ending is not None
        if endings and not usable:
            break
        for outer in _outer_readouts(readout, network, data, regression, flag):
            yield Reading(_composed(readout, outer, last.size), outer, ending)
    if endings and not usable:
        raise InputError(
            "forward() passes its values through a function that a bundle's decoding lacks.",
            "Return them before it, and apply it to the bundle's answer.",
        )


def _outer_readouts(
    inner: Readout, network: Network, data: Dataset, regression: bool, flag: ReadoutFlag
) -> Iterator[Readout]:
    """What people do with a model's result outside its forward pass."""
    outputs, is_trace = inner.outputs(network.layers[-1].size), inner.over_time == "each"
    targets = data.train.labels if data.labelled else data.test.labels
    reductions: tuple[Reduction, ...] = ("last",)
    if is_trace and regression:
        reductions = (
            ("last", "mean", "sum", "max") if inner.reads_voltage else ("sum", "mean", "last")
        )
        each_step = targets is not None and data.continuous and targets[0].size > outputs
        reductions = (
            ("each", *reductions)
            if each_step or inner is network.chosen_readout
            else (*reductions, "each")
        )
    elif is_trace:
        total: Reduction = "mean" if outputs == 1 or len(inner.offset) > 1 else "sum"
        reductions = (total, "last", "max") if inner.reads_voltage else (total, "first")
    classes = flag.classes or len(data.class_names)
    mixings: list[tuple[tuple[float, ...], ...]] = [()]
    if 1 < classes < outputs and outputs % classes == 0 and not regression:
        pooled = (populations(outputs, classes, interleaved) for interleaved in (False, True))
        mixings += [tuple(map(tuple, matrix.tolist())) for matrix in pooled]
    for mixing in mixings if is_trace or inner.over_time not in ("max", "first") else [()]:
        for over_time in reductions:
            outer = Readout(over_time=over_time, mixing=mixing, regression=regression)
            cuts = _cuts(inner, network) if outputs == 1 and not regression else [0.0]
            yield from (outer.changed(offset=(-cut,) if cut else ()) for cut in cuts)


def _cuts(inner: Readout, network: Network) -> list[float]:
    """Above what a single output may mean the second class."""
    if inner.reads_voltage or inner.offset:
        return [0.0, 0.5]
    always = torch.ones(network.steps, 1, network.layers[-1].size)
    return [float(inner.scores(always).mean()) / 2, 0.0]


def _composed(inner: Readout, outer: Readout, neurons: int) -> Readout:
    """`outer` after `inner`, without the scaling that cannot change a class."""
    mixing, offset = inner.mixing, torch.tensor(inner.offset or (0.0,), dtype=torch.float64)
    if outer.mixing:
        pooling = torch.tensor(outer.mixing, dtype=torch.float64)
        first = torch.tensor(mixing, dtype=torch.float64) if mixing else None
        mixing = tuple(map(tuple, (pooling if first is None else pooling @ first).tolist()))
        offset = pooling @ offset.expand(pooling.shape[1])
    over_time = outer.over_time if inner.over_time == "each" else inner.over_time
    offsets = shortest(offset + sum(outer.offset))
    whole = inner.changed(
        over_time=over_time,
        mixing=mixing,
        offset=offsets if any(offsets) else (),
        regression=outer.regression,
    )
    if whole.regression or whole.outputs(neurons) == 1:
        return whole.changed(gain=()) if whole.gain == (1.0,) and whole.has_units else whole
    if over_time == "first":
        return whole.changed(gain=(), offset=())
    if len(offsets) > 1 or len(whole.gain) > 1 or sum(whole.gain) < 0:
        return whole
    # A voltage's gain stays for the loss, which then has the logits that the model was trained on.
    is_plain = whole.gain in ((), (1.0,)) and inner.over_time != "sum"
    if whole.reads_voltage and not is_plain:
        return whole.changed(offset=())
    return whole.changed(gain=(), offset=(), over_time="sum" if over_time == "mean" else over_time)


def _tried(
    network: Network, split: Split, readings: list[Reading]
) -> tuple[dict[Reading, Tensor], float, bool]:
    """Each reading's answers; the last layer's peak in thresholds; and whether all others fire."""
    answers: dict[Reading, list[Tensor]] = {reading: [] for reading in readings}
    peak, fired = -torch.inf, torch.zeros(len(network.layers) - 1, dtype=torch.bool)
    for recording in recordings(network, split):
        *hidden, last = recording.layers
        fired |= torch.tensor([bool(layer.spikes.any()) for layer in hidden], dtype=torch.bool)
        peak = max(peak, float((last.voltage / network.layers[-1].neuron.firing_level).max()))
        for reading, found in answers.items():
            found.append(replace(recording, readout=reading.readout).answers)
    return (
        {reading: torch.cat(found) for reading, found in answers.items()},
        peak,
        bool(fired.all()),
    )


def _are_populations(
    network: Network, data: Dataset, first: list[Reading], answers: dict[Reading, Tensor]
) -> bool:
    """Whether many decisions are outputs for which the data has no class. No label is needed."""
    if not (first and data.class_names) or first[0].readout.regression:
        return False
    stray = [str(answer) not in data.class_names for answer in answers[first[0]].tolist()]
    return sum(stray) > _STRAY_DECISIONS * len(stray)


def _best(
    network: Network,
    trial: Dataset,
    readings: list[Reading],
    answers: dict[Reading, Tensor],
    flag: ReadoutFlag,
) -> tuple[Reading, Tensor | None, str]:
    """The first that fits the labels, unless another is clearly better on them."""
    credits: dict[Reading, Tensor | None] = {}
    refusals = [
        InputError(
            f"The network's last layer cannot be read as --readout {flag.kind}.",
            "Choose another. Populations need classes that divide the outputs, as in population:10.",
        )
    ]
    for reading in readings:
        try:
            labels = match(trial, replace(network, chosen_readout=reading.readout)).train.labels
        except InputError as refusal:
            refusals.append(refusal)
            continue
        credits[reading] = (
            None if labels is None else credit(answers[reading], torch.tensor(labels))
        )
    if not credits:
        raise refusals[:2][-1]
    (first, usual), scored = (
        next(iter(credits.items())),
        [(r, c) for r, c in credits.items() if c is not None],
    )
    best, most = max(scored, key=lambda pair: float(pair[1].mean()), default=(first, usual))
    if most is None or usual is None or not clearly_better(most, usual):
        return first, usual, ""
    won, lost = (score_text(float(c.mean()), best.readout.regression) for c in (most, usual))
    return (
        best,
        most,
        f" On training samples it scores {won}, against {lost} for {first.readout.description}.",
    )
