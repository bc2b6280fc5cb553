"""Join a foreign model to its data. What neither says comes from the flags, a trial, or custom."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from cqp_deploy.data.contents import Purpose
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.loading import DataSource
from cqp_deploy.data.matching import as_image, check_inputs, in_network_order, match, random_dataset
from cqp_deploy.flow.assumptions import Interpretation, hold_trial, open_assumptions, trial_of
from cqp_deploy.flow.comparing import Comparison
from cqp_deploy.flow.own_class import OwnClass
from cqp_deploy.flow.readouts import Chosen, choose_readout, with_asked_threshold
from cqp_deploy.importers.imported import Imported, ShapeOfData
from cqp_deploy.importers.live.original import Feed
from cqp_deploy.importers.options import Options, refuse_flags
from cqp_deploy.ir.graph import input_shape, sends_values
from cqp_deploy.ir.history import History
from cqp_deploy.ir.input_coding import Encoding, InputCoding
from cqp_deploy.ir.network import Network
from cqp_deploy.passes.threshold import with_own_threshold
from cqp_deploy.simulation.scoring import answers_of, sample_scores, score_text
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_Normalize = tuple[float, float] | None
_USUAL_STEPS = 25
_BYTE_GAIN = 0.05  # a forward pass that scales by less than this expects bytes
_WORTH_TUNING = 0.005


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A model and its data under one interpretation. `outer` codes samples for its own forward pass."""

    assumed: Interpretation
    chosen: Chosen
    data: Dataset
    outer: InputCoding

    def comparison(self, normalize: _Normalize, scale: float | None) -> Comparison:
        """`scale` divides the module's input, where its user must have done so too."""
        original, network, data = self.assumed.version.original, self.chosen.network, self.data
        assert original is not None
        steps, axis = network.steps - original.transform.silence, original.layout.time
        offset, gain = float(self.outer.offset[0]), float(self.outer.gain[0])
        converted = Feed(
            self.outer, steps, data.time_last, offset, gain, steps, steps, own_axes=False
        )
        # In a square sample, the steps are where a module that takes its samples first has them.
        is_square = data.steps == math.prod(data.sample_shape) and axis in ("second", "last")
        plain = coding_of("direct", (1,), scale, normalize)
        given = Feed(
            self.outer,
            steps,
            axis == "last" if is_square else data.time_last,
            float(plain.offset[0]),
            float(plain.gain[0]),
        )
        if network.readout.over_time == "each":  # later steps cannot change the earlier answers
            given = replace(given, shortest=steps, longest=steps)
        return Comparison(original, self.chosen.original, network, given, converted)


@dataclass(frozen=True)
class Attacher:
    origin: History
    source: DataSource | None
    options: Options
    purpose: Purpose
    sample_shape: ShapeOfData
    datasets: dict[Any, Dataset] = field(default_factory=dict, init=False)

    def attach(self, versions: list[Imported], compare: bool) -> tuple[Network, Dataset]:
        """With `compare`, a live module's own answers are put beside the test samples."""
        # Even where data is only to be scored, a part of it may have to show how the model is read.
        options, only_scoring = self.options, self.purpose == "scoring"
        with_labels = replace(self, purpose="training") if only_scoring else self
        best, notes = with_labels._settled(versions)
        network, version = best.chosen.network.noting(*notes), best.assumed.version
        data, doubts = match(best.data, network), list(version.doubts)
        if options.readout == "detector":
            best, network = _with_new_threshold(best, network, data)
        elif self.purpose == "training":
            network = with_own_threshold(network, data)
        trial = trial_of(data, network)
        if not data.labelled:
            untried = open_assumptions(best.assumed, data, options)
            doubts += [*version.untried, *(each.doubt for each in untried if each.doubt)]
        if version.original and not data.is_random:
            version.original.check(data.train, best.outer, network.steps)
        comparison = self._comparison(best, options.normalize) if version.original else None
        if version.nearest_forms:
            network = _with_nearest_forms(network, trial, version, comparison)
        if comparison and compare and options.normalize and data.labelled:
            plain = replace(
                best, outer=_outer_coding(best.assumed, best.data, best.outer.encoding, None)
            )
            comparison = _or_without_normalising(
                comparison, self._comparison(plain, None), trial, doubts
            )
        if only_scoring and data.labelled and data.test_is_ours and options.readout != "detector":
            data = self._whole_if_unsteered(versions[0], best, data)
        if comparison and compare:
            data = replace(data, test=comparison.with_answers(data.test))
            harmless, harmful = comparison.measured(data.test)
            network, doubts = network.noting(*harmless), doubts + harmful
        if comparison:
            own = OwnClass.of(comparison, version, options, self.sample_shape, data.test)
            network = network.remembering(module=own)
        return network.doubting(*doubts), data

    def _comparison(self, best: _Attempt, normalize: _Normalize) -> Comparison:
        """The module gets pixels divided only if a flag, its type or a file's labels call for it."""
        data, original = best.data, best.assumed.version.original
        assert original is not None
        scale = None if best.assumed.unscaled else data.full_scale
        is_tried = self.source and self.source.is_stored and data.labelled
        samples = data.test.given
        if scale and not (normalize or is_tried or samples is None):
            scale = None if original.runs_on(samples[0].dtype) else scale
        return best.comparison(normalize, scale)

    def _settled(self, versions: list[Imported]) -> tuple[_Attempt, list[Note]]:
        """First the versions of the file are tried, and then each open assumption in turn."""
        first, notes = versions[0], list[Note]()
        time_last = bool(first.original and first.original.layout.time == "last")
        usual = Interpretation(first, self.options.events, time_last, self._takes_bytes(first))
        best = self._attempt(usual)
        others = (self._attempt(replace(usual, version=version)) for version in versions[1:])
        if not best.data.labelled:  # then only silence speaks against a version
            is_suspect = best.chosen.is_silent and first.untried and not best.data.is_random
            if is_suspect and (firing := next((x for x in others if not x.chosen.is_silent), None)):
                return firing, [Note("version_fires", title=firing.assumed.version.title)]
            return best, []
        regression = best.chosen.network.readout.regression
        if len(versions) > 1:
            # Training fitted the right one to these very samples, so a small lead is enough.
            scores = {attempt: attempt.chosen.scores for attempt in (best, *others)}
            outcome = hold_trial(scores, regression, gain=0, errors=1)
            best, won, worst = outcome.winner, outcome.won, outcome.worst
            count, title = len(versions), best.assumed.version.title
            notes.append(Note("version_won", count=count, title=title, won=won, worst=worst))
        for assumption in open_assumptions(best.assumed, best.data, self.options):
            try:
                rival = self._attempt(replace(best.assumed, **assumption.change))
            except InputError:  # the data cannot be read in that way
                continue
            outcome = hold_trial({each: each.chosen.scores for each in (best, rival)}, regression)
            if (best := outcome.winner) is rival:
                what, won, lost = assumption.alternative, outcome.won, outcome.usual
                notes.append(Note("alternative_won", alternative=what, won=won, lost=lost))
        return best, notes

    def _whole_if_unsteered(self, usual: Imported, best: _Attempt, data: Dataset) -> Dataset:
        """All samples are scored, unless their labels changed how the model is read."""
        with suppress(InputError):
            plain, _ = self._settled([usual])
            network = best.chosen.network
            if (plain.assumed, plain.chosen.network.readout) == (best.assumed, network.readout):
                return match(plain.data, network)
        return data.noting(Note("steering_samples"))

    def _takes_bytes(self, version: Imported) -> bool:
        if not (version.is_module and self.source) or self.options.normalize:
            return False
        if version.scaling is not None and float(version.scaling[1].abs().max()) < _BYTE_GAIN:
            return True
        if self.source.is_stored or not (original := version.original):
            return False
        # What the user has in Python is what they feed their module, if it runs on that.
        given = self._dataset(Interpretation(version))
        return bool(given and given.full_scale and original.runs_on(given.test.inputs.dtype))

    def _attempt(self, assumed: Interpretation) -> _Attempt:
        version, options, given = assumed.version, self.options, self._dataset(assumed)
        notes = list(version.notes)
        encoding = _encoding(version, given, options, notes)
        steps = _steps(version, given, options, notes)
        outer = _outer_coding(assumed, given, encoding, options.normalize)
        is_replaced = version.has_whole_scaling and options.normalize
        coding = outer if is_replaced else _with_inner(outer, version)
        if not (options.normalize or encoding == "spikes" or version.has_whole_scaling):
            scale = given.full_scale if given and not assumed.unscaled else None
            notes.append(Note("inputs_divided" if scale else "inputs_unscaled", scale=scale))
        coding = replace(coding, delta_threshold=version.delta_threshold)
        history = self.origin.noting(*notes)
        network = Network(coding, steps, version.layers, history, version.readout)
        data = given or random_dataset(coding, steps, options.seed)
        check_inputs(data, coding)
        forms = version.original.forms if version.original else ()
        chosen = choose_readout(network, data, forms, options.readout)
        return _Attempt(assumed, chosen, data, outer)

    def _dataset(self, assumed: Interpretation) -> Dataset | None:
        key, version = (assumed.events, assumed.event_origin, assumed.time_last), assumed.version
        if self.source and key not in self.datasets:
            origin = assumed.event_origin or self.options.event_origin
            binning = {"events": assumed.events, "event_origin": origin}
            options = self.options.model_copy(update=binning)
            hints = options.hints(math.prod(input_shape(version.layers)), version.steps)
            hints = replace(hints, time_last=assumed.time_last, purpose=self.purpose)
            if version.original and version.original.layout.time == "first":
                hints = replace(hints, time_first=True)
            self.datasets[key] = self.source.dataset(hints)
        return self.datasets.get(key)


def _with_new_threshold(
    best: _Attempt, network: Network, data: Dataset
) -> tuple[_Attempt, Network]:
    """The user has asked for it, so their module is compared at the new threshold too."""
    moved, reading = with_asked_threshold(network, data, "detector"), best.chosen.original
    rise = moved.readout.threshold - network.readout.threshold
    reading = replace(reading, outer=reading.outer.stricter(rise, network.outputs))
    return replace(best, chosen=replace(best.chosen, network=moved, original=reading)), moved


def _or_without_normalising(
    normalised: Comparison, plain: Comparison, trial: Dataset, doubts: list[Note]
) -> Comparison:
    """A wrong --normalize would spoil the module as it spoils ours, and so look faithful."""
    labels = torch.as_tensor(trial.train.labels)
    scores = {
        each: sample_scores(each.answers(trial.train, each.given), labels)
        for each in (normalised, plain)
    }
    outcome = hold_trial(scores, trial.continuous)
    if outcome.winner is plain:
        doubts.append(Note("better_unnormalised", better=outcome.won, worse=outcome.usual))
    return outcome.winner


def _with_nearest_forms(
    network: Network, trial: Dataset, version: Imported, comparison: Comparison | None
) -> Network:
    """Measured against the module's own answers, if there is a module and real data."""
    split, changes = trial.train, "; ".join(version.nearest_forms)
    if not comparison or trial.is_random:
        return network.noting(Note("nearest_form", changes=changes, outcome=""))
    theirs, ours = comparison.answers(split, comparison.converted), answers_of(network, split)
    agreement = score_text(float(sample_scores(ours, theirs).mean()), theirs.is_floating_point())
    outcome = Note("nearest_agreement", agreement=agreement)
    if split.labels is not None:
        labels = torch.tensor(split.labels)
        lost = sample_scores(theirs, labels) - sample_scores(ours, labels)
        network = network.remembering(approximate=float(lost.mean()) > _WORTH_TUNING)
    return network.noting(Note("nearest_form", changes=changes, outcome=outcome))


def coding_of(
    encoding: Encoding, shape: tuple[int, ...], full_scale: float | None, normalize: _Normalize
) -> InputCoding:
    """As torchvision does it: pixels to 0..1, then (x − mean) / std."""
    (mean, std), scale = normalize or (0.0, 1.0), full_scale or 1.0
    return InputCoding.whole(encoding, shape, mean * scale, 1 / (std * scale))


def _outer_coding(
    assumed: Interpretation, data: Dataset | None, encoding: Encoding, normalize: _Normalize
) -> InputCoding:
    version, shape = assumed.version, input_shape(assumed.version.layers)
    fits = data and math.prod(data.sample_shape) == math.prod(shape)
    given = data.sample_shape if data and fits else None
    unscaled = assumed.unscaled or (version.has_whole_scaling and not normalize)
    full_scale = data.full_scale if data and not unscaled else None
    if version.original and version.order is not None:  # the module reorders them itself
        return coding_of(encoding, given or version.original.layout.shape, full_scale, normalize)
    if data and assumed.channels_first:
        shape = as_image(data.sample_shape)
    return in_network_order(coding_of(encoding, given or shape, full_scale, normalize), shape)


def _with_inner(outer: InputCoding, version: Imported) -> InputCoding:
    """Followed by what the source itself does to its input."""
    order = slice(None) if version.order is None else version.order.numpy()
    kept, offset, gain = outer.kept[order], outer.offset[order], outer.gain[order]
    if version.scaling is not None:
        inner_offset, inner_gain = (values.numpy() for values in version.scaling)
        offset, gain = offset + inner_offset / gain, gain * inner_gain
    return replace(outer, kept=kept, offset=offset, gain=gain, code=version.code)


def _steps(version: Imported, data: Dataset | None, options: Options, notes: list[Note]) -> int:
    if options.steps:
        return options.steps
    never_fires = all(layer.sends != "spike" for layer in version.layers)
    if never_fires and sends_values(version.layers) and (data or version.delta_threshold is None):
        return (data and data.steps) or 1
    silence = version.original.transform.silence if version.original else 0
    origins = {
        Note("steps_of_loop"): version.original and version.original.fixed_steps,
        Note("steps_of_data_and_silence", silence=silence) if silence else Note("steps_of_data"): (
            data and data.steps and data.steps + silence
        ),
        Note("steps_of_model"): version.steps,
        Note("usual_steps"): _USUAL_STEPS,
    }
    origin, steps = next((origin, steps) for origin, steps in origins.items() if steps)
    notes.append(Note("steps_assumed", steps=steps, origin=origin))
    return steps


def _encoding(
    version: Imported, data: Dataset | None, options: Options, notes: list[Note]
) -> Encoding:
    if version.encoding in ("signed", "timed") or (version.code and options.encoding == "rate"):
        refuse_flags(options, ("encoding",), "a module that codes its input itself")
    if stated := options.encoding or version.encoding:
        return stated
    temporal = any(x.is_recurrent or x.neuron.current_based for x in version.layers)
    if data.steps if data else version.takes_spikes or temporal:
        encoding: Encoding = "spikes"
    else:
        encoding = "rate" if version.takes_spikes and version.delta_threshold is None else "direct"
    meaning = Note("frame_each_step") if encoding == "spikes" else ""
    notes.append(Note("encoding_assumed", encoding=encoding, meaning=meaning))
    return encoding
