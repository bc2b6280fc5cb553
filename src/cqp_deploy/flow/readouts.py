"""Choose how a foreign model's answer is read: from its forward pass, the flag, and the data."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cqp_deploy.data.dataset import Dataset, Split
from cqp_deploy.data.matching import match
from cqp_deploy.flow.assumptions import hold_trial, trial_of
from cqp_deploy.importers.live.output_forms import OutputForm
from cqp_deploy.importers.options import STEP_CLASSES
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.readout import Readout, Reduction, populations, shortest
from cqp_deploy.ir.surgery import with_silent_output
from cqp_deploy.passes.threshold import with_chosen_threshold
from cqp_deploy.simulation.recording import Recording
from cqp_deploy.simulation.scoring import sample_scores, summaries
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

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
    "class-every-step": (None, ("each",)),
    "detector": (None, ("each",)),
}
_STRAY_DECISIONS = 0.3


@dataclass(frozen=True, eq=False)
class Reading:
    """`readout` reads the network. `outer` reads the tensor that a module returns as `form`."""

    readout: Readout
    outer: Readout
    form: OutputForm | None


_Answers = dict[Reading, Tensor]


@dataclass(frozen=True, eq=False)
class Chosen:
    """`original` reads the module's own answer. `scores` has one for each sample of the trial.

    `is_silent` says that some layer never fired on them.
    """

    network: Network
    original: Reading
    scores: Tensor | None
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

    @property
    def is_by_step(self) -> bool:
        return self.kind in ("every-step", *STEP_CLASSES)

    def allows(self, readout: Readout) -> bool:
        by_voltage, reductions = _FLAGS[str(self.kind)]
        pooled = bool(readout.mixing) or self.kind != "population"
        has_source = by_voltage in (None, readout.reads_voltage)
        return has_source and readout.over_time in reductions and pooled


def choose_readout(
    network: Network, data: Dataset, forms: Sequence[OutputForm], named: str | None
) -> Chosen:
    """`forms` are a live module's, and `named` is --readout. Only training samples are looked at."""
    trial, flag = trial_of(data, network), ReadoutFlag.of(named)
    readings = list(_readings(network, trial, forms, flag))
    answers, peak, is_driven = _tried(network, trial.train, readings)
    last = network.layers[-1]
    fires, resets = last.sends == "spike", last.listing.reset != "none"
    # Random input says little about the real data, so there the threshold must be far off.
    unreached = is_driven and peak <= (0.1 if trial.is_random else 1.0) and resets
    if unreached or not resets:
        readings.sort(key=lambda reading: not reading.readout.reads_voltage)
    if readings and _are_populations(trial, readings[0], answers[readings[0]]):
        readings.sort(key=lambda reading: not reading.outer.mixing)
    natural = [reading for reading in readings if not forms or reading.form]
    wanted = [r for r in readings if flag.allows(r.readout)] if flag.kind else natural
    wanted = [reading for reading in wanted if reading in natural] or wanted
    scores = _scores(network, trial, wanted, answers, flag)
    regression = wanted[0].readout.regression
    outcome = hold_trial(scores, regression)
    best = original = outcome.winner
    if forms and not best.form:  # the flag names a readout that forward() does not return
        original = hold_trial(_scores(network, trial, natural, answers, flag), regression).winner
    usual = best.readout == Readout.usual(last)
    chosen = replace(network, chosen_readout=None if usual else best.readout)
    if fires and best.readout.reads_voltage and (unreached or not resets):
        chosen = _silenced(chosen, unreached, stated=bool(forms or flag.kind))
    first, readout, evidence = next(iter(scores)), best.readout.description, ""
    if best is not first:
        beaten = first.readout.description
        evidence = Note("answer_won", won=outcome.won, lost=outcome.usual, usual=beaten)
    if not (usual and fires) or evidence:
        note = Note("answer_by_flag" if flag.kind else "answer", readout=readout, evidence=evidence)
        chosen = chosen.noting(note)
    form = original.form
    if form and form.left_out and (form.keeps_values or form.link == "order"):
        note = Note("output_step_left_out", calls=form.left_out)
        chosen = chosen.doubting(note) if regression else chosen.noting(note)
    return Chosen(chosen, original, scores[best], not is_driven or (fires and peak <= 1))


def with_asked_threshold(network: Network, data: Dataset, named: str | None) -> Network:
    """Only --readout detector moves the threshold of a model that was given."""
    if named != "detector":
        return network
    require_detector(network, data)
    return with_chosen_threshold(network, data)


def require_detector(network: Network, data: Dataset) -> None:
    if not (network.is_detector and data.validation.has_step_classes):
        raise InputError(
            "A detector's threshold is chosen on training data that has one of two classes on every "
            "step, for a network with one output or two.",
            "Give such data, or use --readout class-every-step.",
        )


def _silenced(network: Network, unreached: bool, stated: bool) -> Network:
    last = network.layers[-1]
    if last.is_recurrent and not unreached:
        return network
    note = Note("output_never_fires" if unreached else "output_never_resets", name=last.name)
    network = with_silent_output(network)
    if stated or not unreached:
        return network.noting(note)
    return network.doubting(Note("output_should_fire", silenced=note))


def _readings(
    network: Network, data: Dataset, forms: Sequence[OutputForm], flag: ReadoutFlag
) -> Iterator[Reading]:
    """Those of the module's tensors; then those of the bare last layer, for a file or a flag."""
    last = network.layers[-1]
    if forms and forms[0].readout.over_time not in ("each", "last"):
        forms = forms[:1]  # forward() has said what its answer is
    stored = [network.chosen_readout] if network.chosen_readout else []
    traces = [Readout(source=s, over_time="each", regression=True) for s in ("spikes", "voltage")]
    bare = stored + (traces[last.sends != "spike" :] if flag.kind or not (forms or stored) else [])
    outputs = (forms[0].readout if forms else bare[0]).outputs(last.size)
    names = set(data.class_names)
    has_two = len(names) == 2 or (len(names) == 1 and names <= {"0", "1"})
    regression = flag.wants_values or data.continuous or (outputs == 1 and not has_two)
    regression = regression or (bool(stored) and stored[0].regression and not flag.kind)
    if outputs == 1 and not names and forms and forms[0].link in ("sigmoid", "class"):
        regression = flag.wants_values or data.continuous
    if flag.kind in STEP_CLASSES or (stored and stored[0].classifies_steps and not flag.kind):
        regression = False
    with_values = [f for f in forms if f.keeps_values]
    if forms and regression and not with_values:
        raise InputError(
            "forward() passes its values through a function that a bundle's decoding lacks"
            + (f": {forms[0].left_out}." if forms[0].left_out else "."),
            "Return them before it, and apply it to the bundle's answer.",
        )
    of_module = [(form.readout, form) for form in (with_values if regression else forms)]
    for inner, form in (*of_module, *((readout, None) for readout in bare)):
        for outer in _outer_readouts(inner, form, network, data, regression, flag):
            yield Reading(_composed(inner, outer, last.size), outer, form)


def _outer_readouts(
    inner: Readout,
    form: OutputForm | None,
    network: Network,
    data: Dataset,
    regression: bool,
    flag: ReadoutFlag,
) -> Iterator[Readout]:
    """What people do with a model's result outside its forward pass."""
    outputs, is_trace = inner.outputs(network.layers[-1].size), inner.over_time == "each"
    targets = data.train.labels if data.labelled else data.test.labels
    reductions: tuple[Reduction, ...] = ("last",)
    if is_trace and regression:
        of_voltage: tuple[Reduction, ...] = ("last", "mean", "sum", "max")
        reductions = of_voltage if inner.reads_voltage else ("sum", "mean", "last")
        each_step = targets is not None and data.continuous and targets[0].size > outputs
        is_likeliest = each_step or data.has_step_classes or inner is network.chosen_readout
        reductions = ("each", *reductions) if is_likeliest else (*reductions, "each")
    elif is_trace and (data.has_step_classes or flag.is_by_step or inner.classifies_steps):
        reductions = ("each",)
    elif is_trace:
        total: Reduction = "mean" if outputs == 1 or len(inner.offset) > 1 else "sum"
        reductions = (total, "last", "max") if inner.reads_voltage else (total, "first")
        if form and form.link == "softmax":  # it returns each step's chances, to be added up
            yield Readout(over_time="softmax")
    classes = flag.classes or len(data.class_names)
    mixings: list[tuple[tuple[float, ...], ...]] = [()]
    if 1 < classes < outputs and outputs % classes == 0 and not regression:
        pooled = (populations(outputs, classes, interleaved) for interleaved in (False, True))
        mixings += [tuple(map(tuple, matrix.tolist())) for matrix in pooled]
    for mixing in (
        mixings if is_trace or inner.over_time not in ("max", "first", "softmax") else [()]
    ):
        for over_time in reductions:
            outer = Readout(over_time=over_time, mixing=mixing, regression=regression)
            cuts = _cuts(inner, network) if outputs == 1 and not regression else [0.0]
            cuts = cuts[:1] if over_time == "each" else cuts  # labels never move a detector's own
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
    whole = inner.changed(over_time=over_time, mixing=mixing, regression=outer.regression)
    whole = whole.changed(offset=offsets if any(offsets) else ())
    if over_time == "each" and not whole.regression and len(offsets) == 1 < whole.outputs(neurons):
        whole = whole.changed(offset=())  # it is the same for all classes
    if whole.regression or whole.outputs(neurons) == 1 or over_time in ("softmax", "each"):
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


def _tried(network: Network, split: Split, readings: list[Reading]) -> tuple[_Answers, float, bool]:
    """Each reading's answers; the last layer's peak in thresholds; and whether all others fire."""
    answers: dict[Reading, list[Tensor]] = {reading: [] for reading in readings}
    peak, fired = -torch.inf, torch.zeros(len(network.layers) - 1, dtype=torch.bool)

    def summary(recording: Recording) -> tuple[list[bool], Recording]:
        *hidden, last = recording.layers
        return [any(x.spikes.aminmax()) for x in hidden], replace(recording, layers=(last,))

    for firing, recording in summaries(network, split, summary):
        (last,) = recording.layers
        fired |= torch.tensor(firing, dtype=torch.bool)
        peak = max(peak, float((last.voltage / network.layers[-1].neuron.firing_level).max()))
        for reading, found in answers.items():
            found.append(replace(recording, readout=reading.readout).answers)
    return {reading: torch.cat(each) for reading, each in answers.items()}, peak, bool(fired.all())


def _are_populations(data: Dataset, reading: Reading, answers: Tensor) -> bool:
    """Whether many decisions are outputs for which the data has no class. No label is needed."""
    if not data.class_names or reading.readout.regression:
        return False
    stray = [str(answer) not in data.class_names for answer in answers.flatten().tolist()]
    return sum(stray) > _STRAY_DECISIONS * len(stray)


def _scores(
    network: Network, trial: Dataset, readings: list[Reading], answers: _Answers, flag: ReadoutFlag
) -> dict[Reading, Tensor | None]:
    """Of those readings that fit the labels. If none does, the likeliest says why."""
    found: dict[Reading, Tensor | None] = {}
    refusal = None
    for reading in readings:
        try:
            labels = match(trial, replace(network, chosen_readout=reading.readout)).train.labels
        except InputError as error:
            refusal = refusal or error
            continue
        found[reading] = (
            None if labels is None else sample_scores(answers[reading], torch.tensor(labels))
        )
    if not found:
        raise refusal or InputError(
            f"The network's last layer cannot be read as --readout {flag.kind}.",
            "Choose another. Populations need classes that divide the outputs, as in population:10.",
        )
    return found
