"""Join a foreign model to its data. What neither says comes from the flags, a trial, or custom."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from cqp_deploy.data.contents import Purpose
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.layout import as_image, has_channels_last, in_network_order
from cqp_deploy.data.loading import DataSource
from cqp_deploy.data.matching import check_inputs, match, random_dataset
from cqp_deploy.flow.fidelity import Comparer, with_nearest_forms
from cqp_deploy.flow.readouts import Chosen, ReadoutFlag, choose_readout, clearly_better
from cqp_deploy.importers.imported import Imported
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.geometry import is_spatial
from cqp_deploy.ir.graph import input_shape, sends_values
from cqp_deploy.ir.history import EventValues, History
from cqp_deploy.ir.input_coding import Encoding, InputCoding
from cqp_deploy.ir.network import Network
from cqp_deploy.simulation.scoring import score_text
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_USUAL_STEPS = 25
_TRIAL_VALUES, _FEWEST_TRIED, _MOST_TRIED = 2**27, 200, 1000
_BYTE_GAIN = 0.05  # a forward pass that scales by less than this expects bytes


@dataclass(frozen=True)
class _Guess:
    """One answer to each question that is open. With `as_they_are`, pixels are not divided.

    With `channels_first`, a flat network gets its inputs as if the images had their channels first.
    """

    version: Imported
    events: EventValues | None
    time_last: bool
    as_they_are: bool
    channels_first: bool = False


@dataclass(frozen=True, eq=False)
class _Attempt:
    """`outer` codes the samples for the source's own forward pass."""

    guess: _Guess
    chosen: Chosen
    data: Dataset
    outer: InputCoding


def attach(
    versions: list[Imported],
    origin: History,
    source: DataSource | None,
    options: Options,
    compare: bool,
    purpose: Purpose,
) -> tuple[Network, Dataset]:
    """With `compare`, a live module's own answers are put beside the test samples."""
    # Even where data is only to be scored, a part of it may have to show how the model is read.
    attacher = _Attacher(origin, source, options, "training" if purpose == "scoring" else purpose)
    best, notes = attacher.best_of(versions)
    network, imported = best.chosen.network.noting(*notes), best.guess.version
    data, comparer = match(best.data, network), None
    if imported.original and best.chosen.original:
        comparer = Comparer(imported.original, best.chosen.original, best.outer, network)
        if not data.is_random:
            comparer.check(trial_of(data, network).train)
    if imported.nearest_forms:
        network = with_nearest_forms(
            network, trial_of(data, network), comparer, imported.nearest_forms
        )
    if comparer and compare and options.normalize and data.labelled:
        plain = attacher.outer_coding(best.guess, best.data, best.outer.encoding, None)
        network, comparer = comparer.or_without_normalising(network, plain, trial_of(data, network))
    if purpose == "scoring" and data.labelled and data.test_is_ours:
        data = _whole_if_unsteered(
            _Attacher(origin, source, options, purpose), versions[0], best, data
        )
    if comparer and compare:
        data = replace(data, test=replace(data.test, original=comparer.answers(data.test).numpy()))
    return network, data


def _whole_if_unsteered(
    without_labels: "_Attacher", usual: Imported, best: _Attempt, data: Dataset
) -> Dataset:
    """All samples are scored, unless their labels changed how the model is read."""
    with suppress(InputError):
        plain, _ = without_labels.best_of([usual])
        if (
            plain.guess == best.guess
            and plain.chosen.network.readout == best.chosen.network.readout
        ):
            return match(plain.data, best.chosen.network)
    return data.noting(Note("steering_samples"))


def trial_of(data: Dataset, network: Network) -> Dataset:
    """Some training samples, as many as are quick to run. Test labels never decide anything."""
    count = _TRIAL_VALUES // (network.steps * sum(network.sizes))
    count = 16 if data.is_random else max(_FEWEST_TRIED, min(_MOST_TRIED, count))
    train = data.train.select(np.random.default_rng(0).permutation(len(data.train))[:count])
    return replace(
        data, train=train, validation=train.select(slice(1)), test=data.test.select(slice(1))
    )


def coding_of(
    encoding: Encoding,
    shape: tuple[int, ...],
    full_scale: float | None,
    normalize: tuple[float, float] | None,
) -> InputCoding:
    """As torchvision does it: pixels to 0..1, then (x − mean) / std."""
    (mean, std), scale = normalize or (0.0, 1.0), full_scale or 1.0
    return InputCoding.whole(encoding, shape, mean * scale, 1 / (std * scale))


class _Attacher:
    def __init__(
        self, origin: History, source: DataSource | None, options: Options, purpose: Purpose
    ) -> None:
        self._origin, self._source, self._options = origin, source, options
        self._purpose = purpose
        self._flag = ReadoutFlag.of(options.readout)
        self._datasets: dict[tuple[EventValues | None, bool], Dataset] = {}

    def best_of(self, versions: list[Imported]) -> tuple[_Attempt, list[str]]:
        first, notes = versions[0], list[str]()
        time_last = bool(first.original and first.original.layout.time == "last")
        best = self._attempt(
            _Guess(first, self._options.events, time_last, self._takes_bytes(first))
        )
        if best.chosen.credits is None:
            return self._first_that_fires(best, versions[1:])
        rivals = [self._attempt(replace(best.guess, version=version)) for version in versions[1:]]
        if rivals:
            # Training fitted the right one to these very samples, so a small lead is enough.
            tried = [best, *rivals]
            winner = max(tried, key=_mean)
            best = winner if clearly_better(_credits(winner), _credits(best), 0.0, 1.0) else best
            worst = min(tried, key=_mean)
            notes.append(
                f"Of {len(versions)} readings of the file, {best.guess.version.title} won: it has "
                f"{self._text(best)} on training samples, and the worst has {self._text(worst)}."
            )
        for what, change in list(self._questions(best)):
            try:
                rival = self._attempt(replace(best.guess, **change))
            except InputError:  # the data cannot be read in that way
                continue
            if clearly_better(_credits(rival), _credits(best)):
                notes.append(
                    f"With {what}, training samples score {self._text(rival)} in place of "
                    f"{self._text(best)}, so that was chosen."
                )
                best = rival
        return best, notes

    def _first_that_fires(
        self, usual: _Attempt, others: list[Imported]
    ) -> tuple[_Attempt, list[str]]:
        """Without labels, only silence speaks against a reading."""
        if usual.chosen.is_silent and usual.guess.version.untried and not usual.data.is_random:
            for version in others:
                if not (
                    rival := self._attempt(replace(usual.guess, version=version))
                ).chosen.is_silent:
                    return rival, [
                        f"Read as NIR specifies, a layer never fires. So {version.title} won."
                    ]
        return usual, []

    def _questions(self, usual: _Attempt) -> Iterator[tuple[str, dict[str, Any]]]:
        data, guess, options = usual.data, usual.guess, self._options
        if data.binning and not options.events:
            yield "counts of events", {"events": "counts"}
        if data.full_scale and not options.normalize and not self._has_own_scaling(guess.version):
            what = (
                f"inputs divided by {data.full_scale:g}"
                if guess.as_they_are
                else "inputs as they are"
            )
            yield what, {"as_they_are": not guess.as_they_are}
        if not data.binning and data.steps == math.prod(data.sample_shape):
            yield "the samples' two axes swapped", {"time_last": not guess.time_last}
        is_flat = not is_spatial(input_shape(guess.version.layers)) and guess.version.order is None
        if is_flat and has_channels_last(data.sample_shape):
            yield "the channels moved to the front", {"channels_first": True}

    def _has_own_scaling(self, version: Imported) -> bool:
        """Our NIR export stores all of its scaling. A module's comes on top of ours."""
        return version.scaling is not None and not version.is_module

    def _takes_bytes(self, version: Imported) -> bool:
        if not (version.is_module and self._source) or self._options.normalize:
            return False
        if version.scaling is not None and float(version.scaling[1].abs().max()) < _BYTE_GAIN:
            return True
        if self._source.is_stored or not version.original:
            return False
        # What the user has in Python is what they feed their module, if it runs on that.
        given = self._dataset(_Guess(version, None, False, False))
        return bool(
            given and given.full_scale and version.original.runs_on(given.test.inputs.dtype)
        )

    def _attempt(self, guess: _Guess) -> _Attempt:
        version, options, given = guess.version, self._options, self._dataset(guess)
        notes = list(version.notes)
        encoding = _encoding(version, given, options, notes)
        steps = _steps(version, given, options, notes)
        outer = self.outer_coding(guess, given, encoding, options.normalize)
        coding = (
            outer
            if self._has_own_scaling(version) and options.normalize
            else _with_inner(outer, version)
        )
        if not (options.normalize or encoding == "spikes" or self._has_own_scaling(version)):
            scale = given.full_scale if given and not guess.as_they_are else None
            scaled = f"divided by {scale:g}" if scale else "taken as they are"
            notes.append(
                f"Inputs are {scaled}. --normalize MEAN,STD adds the normalisation that training used."
            )
        coding = replace(coding, delta_threshold=version.delta_threshold)
        history = self._origin.noting(*notes)
        network = Network(coding, steps, version.layers, history, None, version.readout)
        data = given or random_dataset(coding, steps, options.seed)
        check_inputs(data, coding)
        endings = version.original.endings if version.original else None
        chosen = choose_readout(network, trial_of(data, network), endings, self._flag)
        untried = [] if data.labelled else [*version.untried, *_unchecked(data, options)]
        doubts = [*version.doubts, *untried]
        history = chosen.network.history.doubting(*doubts)
        return _Attempt(
            guess, replace(chosen, network=replace(chosen.network, history=history)), data, outer
        )

    def outer_coding(
        self,
        guess: _Guess,
        data: Dataset | None,
        encoding: Encoding,
        normalize: tuple[float, float] | None,
    ) -> InputCoding:
        version, shape = guess.version, input_shape(guess.version.layers)
        fits = data and math.prod(data.sample_shape) == math.prod(shape)
        unscaled = guess.as_they_are or (self._has_own_scaling(version) and not normalize)
        full_scale = data.full_scale if data and not unscaled else None
        if version.original and version.order is not None:  # the module reorders them itself
            return coding_of(
                encoding,
                data.sample_shape if data and fits else version.original.layout.shape,
                full_scale,
                normalize,
            )
        if data and guess.channels_first:
            shape = as_image(data.sample_shape)
        return in_network_order(
            coding_of(
                encoding, data.sample_shape if data and fits else shape, full_scale, normalize
            ),
            shape,
        )

    def _dataset(self, guess: _Guess) -> Dataset | None:
        key, version = (guess.events, guess.time_last), guess.version
        if self._source and key not in self._datasets:
            options = self._options.model_copy(update={"events": guess.events})
            hints = options.hints(math.prod(input_shape(version.layers)), version.steps)
            self._datasets[key] = self._source.dataset(
                replace(hints, time_last=guess.time_last, purpose=self._purpose)
            )
        return self._datasets.get(key)

    def _text(self, attempt: _Attempt) -> str:
        return score_text(_mean(attempt), attempt.chosen.network.readout.regression)


def _credits(attempt: _Attempt) -> Tensor:
    assert attempt.chosen.credits is not None
    return attempt.chosen.credits


def _mean(attempt: _Attempt) -> float:
    return float(_credits(attempt).mean())


def _unchecked(data: Dataset, options: Options) -> Iterator[str]:
    if data.binning and not options.events:
        yield (
            "Counts of events were cut to 0 and 1, and no training samples could show whether the "
            "model expects that. If it was trained on counts, use --events counts."
        )


def _with_inner(outer: InputCoding, version: Imported) -> InputCoding:
    """Followed by what the source itself does to its input."""
    order = slice(None) if version.order is None else version.order.numpy()
    kept, offset, gain = outer.kept[order], outer.offset[order], outer.gain[order]
    if version.scaling is not None:
        inner_offset, inner_gain = (values.numpy() for values in version.scaling)
        offset, gain = offset + inner_offset / gain, gain * inner_gain
    return replace(outer, kept=kept, offset=offset, gain=gain)


def _steps(version: Imported, data: Dataset | None, options: Options, notes: list[str]) -> int:
    if options.steps:
        return options.steps
    if sends_values(version.layers) and (data or version.delta_threshold is None):
        return (data and data.steps) or 1
    origins = {
        "the module's own loop does": version.original and version.original.fixed_steps,
        "the data has": data and data.steps,
        "the model records": version.steps,
        "is usual": _USUAL_STEPS,
    }
    origin, steps = next((origin, steps) for origin, steps in origins.items() if steps)
    notes.append(f"The network is run for {steps} steps, as {origin}; --steps changes that.")
    return steps


def _encoding(
    version: Imported, data: Dataset | None, options: Options, notes: list[str]
) -> Encoding:
    if stated := options.encoding or version.encoding:
        return stated
    temporal = any(x.is_recurrent or x.neuron.current_based for x in version.layers)
    if data.steps if data else version.takes_spikes or temporal:
        encoding: Encoding = "spikes"
    else:
        encoding = "rate" if version.takes_spikes and version.delta_threshold is None else "direct"
    notes.append(f"The input encoding is assumed to be '{encoding}'; --encoding changes that.")
    return encoding
