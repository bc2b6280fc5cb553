"""Follow a recorded value back to the spikes and the input that it was made from.

Only one sample on one step is followed: a list of element numbers in each tensor on the way. A
call that merely moves elements is repeated on a tensor of such numbers, which shows where they go.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import batch_norm, pad

from cqp_deploy.importers.live.along_time import CONVOLUTIONS, SeriesInSampleError, Taps
from cqp_deploy.importers.live.contraction import Contraction
from cqp_deploy.importers.live.elementwise import CASTS, UNCHANGING
from cqp_deploy.importers.live.image_operations import (
    RESAMPLING,
    ImageOperations,
    IrregularError,
    reduced_axes,
    resampling_taps,
)
from cqp_deploy.importers.live.lineage import ARITHMETIC, MOVING
from cqp_deploy.importers.live.moves import is_indexed_by_a_signal, origins
from cqp_deploy.importers.live.obstacles import refusal_of
from cqp_deploy.importers.live.pieces import LARGEST_MATRIX, Piece, are_whole_images
from cqp_deploy.importers.live.tape import Value
from cqp_deploy.importers.parts import UnsupportedError, image_shape, unsupported
from cqp_deploy.ir.builder import GraphBuilder
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.geometry import Shape
from cqp_deploy.ir.patterns import PatternError
from cqp_deploy.ir.signals import Signal, total
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.failures import explaining_failures

_DEEPEST = 100  # calls between two groups of neurons; a running total over the steps has more


class Tracer:
    """`spikes_of` gives the signal for a value that neurons returned.

    `steps_of` says how many steps ago some elements of such a value, or of the input, were sent, and
    by which neuron or input. Without it, a value holds one step.

    Once `last_of_totals` is set to the last step, all earlier spikes count as 0. What is left of a
    sum over the steps, and of the weights after it, is then what each step adds to the answer.
    """

    def __init__(
        self,
        graph: GraphBuilder,
        parts: dict[str, nn.Module],
        entering: Signal,
        spikes_of: Callable[[Value], Signal],
        steps_of: Callable[[Value, Tensor, int], tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        self._steps_of = steps_of or (lambda _, wanted, size: (0 * wanted, wanted % size))
        self.visited: set[Value] = set()
        self._graph, self._parts, self._input, self._spikes_of = graph, parts, entering, spikes_of
        self._images: dict[tuple[Value, int], list[Signal]] = {}
        self._held: dict[Signal, Signal] = {}
        self.last_of_totals: int | None = None
        self._oldest, self._reach = 0, math.inf
        # A running total is used twice on each step, so its paths double with each.
        self._followed: dict[tuple[Value, bytes], list[Piece]] = {}
        self._depth = 0

    def last_row(self, value: Value, size: int) -> Signal:
        """The last `size` elements: the last sample on the last step."""
        return self.elements(value, torch.arange(size) + math.prod(value.shape) - size, value)

    def elements(self, value: Value, wanted: Tensor, reader: Value) -> Signal:
        self._followed.clear()  # it holds copies of the last layer's weights
        return self._whole(value, wanted, reader)

    def recent(self, value: Value, wanted: Tensor, step: int) -> Signal:
        """As `elements`, with only what was sent on that step and on the one before."""
        before, self._oldest, self._reach = (self._oldest, self._reach), step - 1, 1
        try:
            return self.elements(value, wanted, value)
        finally:
            self._oldest, self._reach = before
            self._images.clear()

    def refusal(self, value: Value, what: str | None = None) -> UnsupportedError:
        return refusal_of(value, self._parts, what)

    def _whole(self, value: Any, wanted: Tensor, reader: Value) -> Signal:
        pieces = self._pieces(value, wanted)
        if len(pieces) == 1 and pieces[0].is_whole:
            return pieces[0].signal
        name, shape = reader.name, _shape_of(value, len(wanted))

        def placed(piece: Piece) -> Signal:
            def moved(signal: Signal) -> Signal:
                if found := replace(piece, signal=signal).placed(name, shape):
                    return found
                raise self.refusal(reader, "reorders more values than a matrix can hold")

            return self._applied(name, piece.signal, moved)

        return total(name, sorted(map(placed, pieces), key=lambda signal: not signal.terms))

    def _applied(self, name: str, signal: Signal, step: Callable[[Signal], Signal]) -> Signal:
        """Where no one set of synapses does both the signal's step and this, a layer goes between."""
        try:
            return step(signal)
        except InputError as error:
            if signal.feeds_back or not (
                signal.max_of or isinstance(error.__cause__, PatternError)
            ):
                raise
        if signal not in self._held:
            held = self._graph.held(f"before {name}", signal)
            self._held[signal] = held.reshaped(name, signal.arriving_shape)
        return step(self._held[signal])

    def _pieces(self, value: Any, wanted: Tensor) -> list[Piece]:
        places = torch.arange(len(wanted))
        if not isinstance(value, Value):
            constant = Signal.constant(torch.as_tensor(value).flatten()[wanted])
            return [Piece(places, constant, places)]
        self.visited.add(value)
        if value.neurons and value.newest < (self.last_of_totals or self._oldest):
            return _zeros(places)
        if value.raw or value.operation == "spikes":
            signal = self._input if value.raw else self._spikes_of(value)
            ago, taken = self._steps_of(value, wanted, signal.size)
            if ago.min() != ago.max():  # one call reads several steps at once, and is no kernel
                raise over_time(value)
            if ago[0] > (0 if self.last_of_totals else self._reach):
                return _zeros(places)
            return [Piece(places, signal.delay(value.name, ago[0]), taken)]
        if self._depth > _DEEPEST:
            raise over_time(value)
        if (key := (value, wanted.numpy().tobytes())) not in self._followed:
            self._depth += 1
            try:
                with explaining_failures(f"reading {value.call}"):
                    self._followed[key] = self._follow(value, wanted)
            finally:
                self._depth -= 1
        return self._followed[key]

    def _follow(self, value: Value, wanted: Tensor) -> list[Piece]:
        if (
            "dropout" in value.operation
            and value.keywords.get("training")
            and value.keywords.get("p")
        ):
            raise unsupported(
                {value.name: f"dropout that stays on in evaluation mode{value.place}"},
                "Pass it training=self.training.",
            )
        if value.operation in UNCHANGING or self._changes_no_spike(value, wanted):
            return self._pieces(value.operands[0], wanted)
        if value.operation in MOVING:
            return self._moved(value, wanted)
        if value.operation == "pad" and not _pads_an_image(value, wanted):
            return self._padded(value, wanted)
        if value.operation in CONVOLUTIONS and (piece := self._along_time(value, wanted)):
            return [piece]
        if value.operation in ("sum", "mean"):
            return self._reduced(value, wanted)
        if re.sub(r"\dd$", "", value.operation) in RESAMPLING:
            return self._resampled(value, wanted)
        if ImageOperations.method_for(value.operation):
            return self._on_image(value, wanted)
        return [Piece(torch.arange(len(wanted)), *self._computed(value, wanted))]

    def _changes_no_spike(self, value: Value, wanted: Tensor) -> bool:
        """As a ReLU does, of spikes or of their average; and as a cast does, of single spikes."""
        if value.operation in CASTS:
            return value.operands[0].operation == "spikes"
        if value.operation != "relu" or not value.neurons:
            return False
        pieces = self._pieces(value.operands[0], wanted)
        terms = [term for piece in pieces for term in piece.signal.terms]
        numbers = [x for each in pieces for x in (each.signal.bias, each.gains) if x is not None]
        numbers += [term.weight for term in terms]
        from_input = any(term.source == INPUT for term in terms)
        return not from_input and all(bool((values >= 0).all()) for values in numbers)

    def _moved(self, value: Value, wanted: Tensor) -> list[Piece]:
        if is_indexed_by_a_signal(value):
            raise self.refusal(value, "picks elements by their values")
        return [
            piece.moved(places)
            for source, places, numbers in origins(value, wanted)
            for piece in self._pieces(source, numbers)
        ]

    def _padded(self, value: Value, wanted: Tensor) -> list[Piece]:
        """For channels, or for one step of a series. Zeros are elements like any other."""
        source, (sizes, *rest) = value.operands[0], (*value.arguments[1:], *value.keywords.values())
        if set(rest) - {"constant", 0, None}:
            raise unsupported(
                {value.name: f"padding that is not zeros{value.place}"},
                "Pad with zeros: nothing is under way when a series starts.",
            )
        numbers = pad(torch.arange(math.prod(source.shape)).view(source.shape), sizes, value=-1)
        numbers, pieces = numbers.flatten()[wanted], []
        for origin, is_there in ((source, numbers >= 0), (torch.zeros(1), numbers < 0)):
            (places,) = torch.where(is_there)
            found = self._pieces(origin, numbers[places]) if len(places) else ()
            pieces += [piece.moved(places) for piece in found]
        return pieces

    def _along_time(self, value: Value, wanted: Tensor) -> Piece | None:
        """An axis is time if each place on it holds all that some layers sent on one step."""
        for taps in Taps.candidates(value, wanted):
            is_one_of_many = value.shape[taps.axis] > 1  # or else the kernel may cover an image
            try:
                newest, pieces = self._newest(taps)
            except InputError:
                if is_one_of_many:
                    raise
                continue
            if all(piece.is_whole for piece in pieces) and self._ages(taps, newest, pieces):
                signal = taps.applied(newest, [(piece.signal, piece.places) for piece in pieces])
                return Piece(torch.arange(len(wanted)), signal, taps.taken(wanted))
            if is_one_of_many and not value.neurons:
                raise SeriesInSampleError(value, taps.step_shape)
        return None

    def _ages(self, taps: Taps, newest: int, pieces: list[Piece]) -> bool:
        """Whether the place before the newest has what was sent earlier."""
        before = self._pieces(taps.value.operands[0], taps.read_at(newest - 1)) if newest else []
        older, newer = (
            [term.delay.longest for piece in each for term in piece.signal.terms]
            for each in (before, pieces)
        )
        if older:
            return max(older) > max(newer)
        return taps.value.shape[taps.axis] > 1 or bool(self.last_of_totals)

    def _newest(self, taps: Taps) -> tuple[int, list[Piece]]:
        """The last place on the axis that is no padding, and what lies there."""
        for step in reversed(range(taps.length)):
            pieces = self._pieces(taps.value.operands[0], taps.read_at(step))
            if any(piece.signal.terms for piece in pieces):
                return step, pieces
        raise self.refusal(taps.value, "a convolution of nothing but padding")

    def _reduced(self, value: Value, wanted: Tensor) -> list[Piece]:
        source, axes = value.operands[0], reduced_axes(value)
        numbers = torch.arange(math.prod(source.shape)).view(source.shape)
        numbers = numbers.movedim(axes, list(range(-len(axes), 0)))
        numbers = numbers.reshape(-1, *numbers.shape[-len(axes) :])[wanted]
        count = numbers[0].numel()
        time = next((n for n in range(len(axes)) if self._is_time(source, numbers, n + 1)), None)
        if time is not None:
            numbers = numbers.select(time + 1, -1)
        elif len(source.shape) in (3, 4) and axes[0] >= 2 and _is_of_one_sample(value, wanted):
            return self._on_image(value, wanted)
        places = torch.arange(len(wanted)).repeat_interleave(numbers[0].numel())
        gain = 1 / count if value.operation == "mean" else 1.0
        gains = torch.full((len(places),), gain, dtype=torch.float64)
        pieces = self._pieces(source, numbers.flatten())
        if len(places) == len(wanted) and all(piece.gains is None for piece in pieces):
            return [replace(x, signal=x.signal.scale(value.name, gains[:1])) for x in pieces]
        return [piece.moved(places, gains) for piece in pieces]

    def _is_time(self, source: Value, numbers: Tensor, axis: int) -> bool:
        """For totals: whether no spike at the start of that axis is of the last step.

        A still input is on every step, and may get here along a shortcut.
        """
        if not self.last_of_totals or numbers.shape[axis] != self.last_of_totals + 1:
            return False
        pieces = self._pieces(source, numbers.select(axis, 0).flatten())
        return all(term.source == INPUT for piece in pieces for term in piece.signal.terms)

    def _resampled(self, value: Value, wanted: Tensor) -> list[Piece]:
        refusal = self.refusal(value)
        if ImageOperations.method_for(value.operation):
            try:
                return self._on_image(value, wanted)
            except IrregularError as irregular:
                refusal = irregular
        if not (taps := resampling_taps(value, wanted)):
            raise refusal
        places, numbers, gains = taps
        return [piece.moved(places, gains) for piece in self._pieces(value.operands[0], numbers)]

    def _computed(self, value: Value, wanted: Tensor) -> tuple[Signal, Tensor]:
        """A signal, and where in it the wanted elements are."""
        if value.operation == "voltage":
            raise self.refusal(value, "passes on its voltage, where the chip sends only spikes")
        row, taken = wanted.unique(return_inverse=True)
        if value.operation in (*ARITHMETIC, "batch_norm"):
            each = self._normalised if value.operation == "batch_norm" else self._arithmetic
            return each(value, row), taken
        if not (product := Contraction.of(value)):
            raise self.refusal(value)
        return self._linear(product, row), taken

    def _linear(self, product: Contraction, wanted: Tensor) -> Signal:
        (weight, rows, numbers), name = product.rows(wanted), product.value.name
        if len(numbers) > 1:  # each output reads only its own row of the source
            if len(weight) * numbers.numel() > LARGEST_MATRIX:
                raise self.refusal(product.value, "the same weights on too many rows of its input")
            blocks = weight.new_zeros(len(weight), *numbers.shape)
            blocks[torch.arange(len(weight)), rows] = weight
            weight = blocks.flatten(1)
        signals = [
            self._applied(
                name, x.signal, partial(Signal.linear, name=name, weight=x.columns(weight))
            )
            for x in self._pieces(product.source, numbers.flatten())
        ]
        return total(name, signals).scale(name, torch.ones(1), product.bias_at(wanted))

    def _on_image(self, value: Value, wanted: Tensor) -> list[Piece]:
        if value.operands != list(value.arguments[:1]):
            raise self.refusal(value)
        if not _is_of_one_sample(value, wanted) or len(value.operands[0].shape) not in (3, 4):
            raise over_time(value)
        size = math.prod(value.shape[1:])
        row, taken = int(wanted[0]) // size, wanted % size
        if (value, row) not in self._images:  # a max pooling that two branches read is one layer
            self._images[value, row] = [self._operated(value, x) for x in self._given(value, row)]
        pieces, start = [], 0
        for signal in self._images[value, row]:
            (places,) = torch.where((taken >= start) & (taken < start + signal.size))
            pieces += [Piece(places, signal, taken[places] - start)] if len(places) else []
            start += signal.size
        return pieces

    def _given(self, value: Value, row: int) -> Sequence[Signal]:
        """The image that a call gets. A pooling takes joined images one by one, as they were sent."""
        source, shape = value.operands[0], image_shape(value.operands[0].shape[1:])
        numbers = torch.arange(math.prod(shape)) + row * math.prod(shape)
        pieces = sorted(self._pieces(source, numbers), key=lambda piece: int(piece.places[0]))
        if len(pieces) > 1 and "pool" in value.operation and are_whole_images(pieces, shape):
            return [piece.signal for piece in pieces]
        return [self._whole(source, numbers, value).reshaped(value.name, shape)]

    def _operated(self, value: Value, image: Signal) -> Signal:
        method = ImageOperations.method_for(value.operation)
        assert method is not None

        def step(signal: Signal) -> Signal:
            operations = ImageOperations(self._graph, value, signal)
            return method(operations, *value.arguments[1:], **value.keywords)

        return self._applied(value.name, image, step)

    def _normalised(self, value: Value, row: Tensor) -> Signal:
        given = signature(batch_norm).bind(*value.arguments, **value.keywords).arguments
        if given["running_mean"] is None or given.get("training"):
            raise self.refusal(value, "batch norm without running statistics")
        channels = row // math.prod(value.shape[2:]) % value.shape[1]
        statistics = {k: v.detach().cpu()[channels] for k, v in given.items() if torch.is_tensor(v)}
        signal = self._whole(given["input"], row, value)
        return signal.batch_norm(value.name, statistics, given.get("eps", 1e-5))

    def _arithmetic(self, value: Value, row: Tensor) -> Signal:
        def operand(given: Any) -> Signal:
            if not isinstance(given, Value):
                given = torch.as_tensor(given, dtype=torch.float64)
            numbers = torch.arange(math.prod(given.shape)).view(given.shape).expand(value.shape)
            return self._whole(given, numbers.flatten()[row], value)

        name, operation = value.name, value.operation
        by_position = zip(("input", "other", "alpha"), value.arguments, strict=False)
        rest = dict(by_position) | value.keywords
        one, two = operand(rest.pop("input")), operand(rest.pop("other", -1.0))
        alpha = rest.pop("alpha", 1.0)
        if operation in ("add", "sub", "rsub") and not rest:
            one, two = (two, one) if operation == "rsub" else (one, two)
            two = two.scale(name, torch.tensor(float(alpha if operation == "add" else -alpha)))
            if one.terms and two.terms:
                one, two = (self._applied(name, x, partial(_linear_only, name)) for x in (one, two))
            return one.add(name, two) if one.terms else two.add(name, one)
        if not one.terms and operation == "mul":
            one, two = two, one
        if two.terms or any(rest.values()):
            raise self.refusal(value, None if two.terms else "a division that rounds")
        return one.scale(name, 1 / two.bias if operation == "div" else two.bias)


def _zeros(places: Tensor) -> list[Piece]:
    return [Piece(places, Signal.constant(torch.zeros(len(places))), places)]


def _linear_only(name: str, signal: Signal) -> Signal:
    signal.require_linear(name)
    return signal


def _is_of_one_sample(value: Value, wanted: Tensor) -> bool:
    samples = wanted // math.prod(value.shape[1:])
    return bool((samples == samples[0]).all())


def _pads_an_image(value: Value, wanted: Tensor) -> bool:
    keeps_channels = value.shape[:2] == value.operands[0].shape[:2] and len(value.shape) in (3, 4)
    return keeps_channels and len(wanted) >= math.prod(value.shape[1:])


def _shape_of(value: Any, size: int) -> Shape:
    """Of its last axes, if so many elements fill them."""
    ends = (tuple(value.shape[-axes:]) for axes in (3, 2) if len(value.shape) > axes)
    return image_shape(next((shape for shape in ends if math.prod(shape) == size), (size,)))


class OverTimeError(UnsupportedError):
    """What was followed holds several steps at once."""


def over_time(value: Value) -> OverTimeError:
    what = "a sum or a filter over steps or samples, with weights or neurons after it"
    return OverTimeError(
        {value.name: what + value.place},
        "Give each layer the spikes of one step at a time. Only linear layers may follow a sum "
        "over the steps, and they must weigh all steps alike.",
    )
