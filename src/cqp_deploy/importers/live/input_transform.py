"""What shape of input a module takes, and what it does to that before its first layer."""

import itertools
import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from cqp_deploy.importers.live.elementwise import THRESHOLDS, UNCHANGING
from cqp_deploy.importers.live.frameworks import WEIGHTED_PARTS, Kernel
from cqp_deploy.importers.live.lineage import (
    MOVING,
    ancestors,
    is_unknown_layer,
    named,
    nonlinear,
)
from cqp_deploy.importers.live.probing import Prober
from cqp_deploy.importers.live.tape import Value
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.live.value_codes import value_code
from cqp_deploy.importers.parts import unsupported
from cqp_deploy.ir.input_coding import Encoding, ValueCode
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_USUAL_SIDES = (28, 32, 34, 64, 128)
_MOST_FURTHER_LAYOUTS = 4
_ROUND_GAINS = (1.0, 2.0, 4.0, 5.0, 10.0)


class ChangedInputError(InputError):
    """No input coding does what the module does before its first weights. A layer may."""

    is_linear = False


def input_shapes(
    parts: Collection[nn.Module], raw: tuple[int, ...] | None
) -> list[tuple[int, ...]]:
    """The shapes to try, the likeliest first. `raw` is that of a sample of the data, if there is any."""
    kernels = [part for part in parts if isinstance(part, Kernel)]
    # The kernel with the fewest source channels is the likeliest to be the first.
    kernels.sort(key=lambda kernel: kernel.in_channels)
    shapes: list[tuple[int, ...]] = []
    if not kernels:
        widths = (getattr(part, "in_features", getattr(part, "input_size", 0)) for part in parts)
        shapes += dict.fromkeys((int(width),) for width in widths if width)
        matrices = (x for part in parts for x in part.parameters() if x.ndim == 2 and not shapes)
        shapes += dict.fromkeys((size,) for matrix in list(matrices)[:2] for size in matrix.shape)
    elif isinstance(first := next(p for p in parts if isinstance(p, WEIGHTED_PARTS)), nn.Linear):
        shapes.append((first.in_features,))
    if raw is not None:
        shapes[1:] = [shape for shape in shapes[1:] if math.prod(raw) % shape[0] == 0]
        fitting = (shape for kernel in kernels for shape in _images_in(raw, kernel))
        shapes += dict.fromkeys([*fitting, *(raw[-axes:] for axes in (3, 2, 1))])
    elif kernels:  # square images or sequences, the usual sizes first
        axes = _image_axes(kernels[0])
        sides = dict.fromkeys((*_USUAL_SIDES, *range(1, 64 if axes == 2 else 513)))
        images = [(kernels[0].in_channels, *[side] * axes) for side in sides]
        images.insert(len(_USUAL_SIDES), (kernels[0].in_channels,))  # it may slide along time
        shapes += images
    return shapes


def _image_axes(kernel: Kernel) -> int:
    return min(2, len(kernel.kernel_size))  # a third one is time


def _images_in(raw: tuple[int, ...], first: Kernel) -> Iterator[tuple[int, ...]]:
    """The images that a kernel could see in a sample of the shape `raw`, which may have a time axis."""
    channels, axes = first.in_channels, _image_axes(first)
    if len(raw) > axes and raw[-axes - 1] == channels:
        yield raw[-axes - 1 :]
    if len(raw) > axes and raw[-1] == channels:
        yield channels, *raw[-axes - 1 : -1]
    if len(raw) == axes + 2 and raw[0] == channels:  # with its steps last
        yield raw[:-1]
    if len(raw) >= axes and channels == 1:
        yield 1, *raw[-axes:]
    side = round((math.prod(raw[-1:]) / channels) ** (1 / axes))
    if channels * side**axes == math.prod(raw[-1:]):
        yield channels, *[side] * axes


@dataclass(frozen=True, eq=False)
class InputTransform:
    """What a forward pass does to its input: (x[order] − offset) · gain, and then perhaps a code.

    It runs on for `silence` steps after the end of a series.
    """

    encoding: Encoding | None
    scaling: tuple[Tensor, Tensor] | None = None
    order: Tensor | None = None
    code: ValueCode | None = None
    silence: int = 0

    @property
    def is_random(self) -> bool:
        return self.encoding in ("rate", "signed")

    def applied(self, given: Tensor) -> Tensor:
        values = given if self.order is None else given[..., self.order]
        if self.code:
            return torch.from_numpy(self.code.frames(values.numpy())).flatten(0, 1)
        return values if self.scaling is None else (values - self.scaling[0]) * self.scaling[1]

    def check(self, seen: Trace) -> None:
        """On real data, a step may show that did nothing to the probe: a clipping to 0..1, say."""
        frames = seen.frames[: -_silent_steps(seen) or None]
        expected = self.applied(seen.given[: len(frames)])[: len(frames)]
        tolerance = max(1e-3, 10 * seen.precision) * float(expected.abs().max())
        if self.encoding == "signed":
            is_same = _are_drawn_at(expected.abs().expand_as(frames), frames * expected.sign())
        elif self.encoding == "rate":
            is_same = _are_drawn_at(expected.expand_as(frames), frames)
        else:
            is_same = len(expected) in (1, len(frames)) and expected.allclose(
                frames, atol=tolerance
            )
        if not is_same:
            raise _changed_input(seen)

    def notes(self, seen: Trace) -> list[Note]:
        """Of its code; or of steps such as a clipping, which did nothing to the values that were tried."""
        steps = nonlinear(_steps_on_input(seen))
        if self.code:
            return [Note("value_code", calls=named(steps), count=len(self.code.rows))]
        if self.encoding == "signed":
            return [Note("signed_code")]
        drawing = (*THRESHOLDS, "bernoulli", "clamp") if self.encoding == "rate" else ()
        left_out = [x for x in steps if x.operation == "sign" or x.operation not in drawing]
        return [Note("input_step_left_out", calls=named(left_out))] if left_out else []


def readable(
    prober: Prober, first: Trace, others: Iterator[Trace]
) -> Iterator[tuple[Trace, InputTransform]]:
    """Where sizes happen to be equal a module also runs on a layout that it then misreads."""
    is_any = False
    with suppress(InputError):  # it runs on no further layout
        for seen in itertools.chain([first], itertools.islice(others, _MOST_FURTHER_LAYOUTS)):
            if seen.layout.batch == 1 < first.layout.batch:
                break  # one sample passes for one step
            if transform := _transform_of(prober, seen):
                is_any = True
                yield seen, replace(transform, silence=_silent_steps(seen))
    if not is_any:
        raise _changed_input(first)


def _silent_steps(seen: Trace) -> int:
    after = seen.frames[len(seen.given) :]
    return len(after) if seen.layout.time != "none" and not after.any() else 0


def _transform_of(prober: Prober, seen: Trace) -> InputTransform | None:
    encoding: Encoding | None = "direct" if seen.own_loop and seen.layout.time == "none" else None
    if not seen.tape.frames:
        return None
    silence = _silent_steps(seen)
    frames = seen.frames[: -silence or None]
    given = seen.given[: len(frames)]
    if given.shape[1:] != frames.shape[1:] or len(given) not in (1, len(frames)):
        return None
    if torch.allclose(given, frames, atol=1e-2 if frames.half().float().equal(frames) else 1e-6):
        return InputTransform(encoding)
    are_spikes = ((frames == 0) | (frames.abs() == 1)).all()
    if not silence and are_spikes and (drawn := _rate_code(prober, seen)):
        return drawn
    if linear := _scaling(seen, given, frames):
        return replace(linear, encoding=encoding)
    if not silence and (code := value_code(prober, seen)):
        return InputTransform("timed" if len(code.rows[0]) > 1 else encoding, code=code)
    return None


def _scaling(seen: Trace, given: Tensor, frames: Tensor) -> InputTransform | None:
    numbers = torch.arange(given.shape[-1]).view(seen.layout.shape)
    for axes in itertools.permutations(range(numbers.ndim)):
        order = numbers.permute(axes).flatten()
        reordered = given[..., order].expand_as(frames)
        if scaling := _line(reordered.flatten(0, 1), frames.flatten(0, 1)):
            is_moved = not order.equal(numbers.flatten())
            return InputTransform(None, scaling, order if is_moved else None)
    return None


def _steps_on_input(seen: Trace) -> list[Value]:
    currents = (calls.last_input for calls in seen.tape.neurons.values())
    used = ancestors([*currents, *(() if seen.tape.neurons else seen.results[:1])])
    return [value for value in reversed(used) if value.raw and value.operation != "input"]


def _changed_input(seen: Trace) -> InputError:
    made = _steps_on_input(seen)
    if layer := next(filter(is_unknown_layer, made), None):
        return unsupported({layer.name: f"a layer that is computed with {layer.call}"})
    remedy = "Move that step out of forward(), and apply it to the data."
    if not seen.tape.frames:
        return InputError(
            "The input does not reach the module's first layer through PyTorch's operations. It may "
            "go through NumPy or a list, or not be used.",
            remedy,
        )
    steps, calls = len(seen.given), len(seen.tape.frames) - _silent_steps(seen)
    if 1 < steps < calls:
        return InputError(
            f"The module runs its first layer {calls} times for {steps} steps of input, and a bundle "
            "runs it once a step.",
            "Take one step for each frame in forward(), and repeat the frames in the data.",
        )
    changing = [x for x in made if x.operation not in UNCHANGING or "dropout" in x.operation]
    calls_named = named(
        nonlinear(made) or [x for x in changing if x.operation not in MOVING] or changing
    )
    refusal = ChangedInputError(
        "The module changes its input before the first layer in a way that a bundle cannot"
        + (f", with {calls_named}." if calls_named else "."),
        f"{remedy} A bundle can scale its input, reorder its axes, or code each value by itself: "
        "by a rate, a latency or thresholds.",
    )
    refusal.is_linear = not nonlinear(made)
    return refusal


def _line(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor] | None:
    """For each column, the offset and the gain that give y from x."""
    x, y = x.double(), y.double()
    gain = ((x - x.mean(dim=0)) * y).mean(dim=0) / x.var(dim=0, correction=0)
    shift = y.mean(dim=0) - gain * x.mean(dim=0)
    spread = float(y.abs().max())
    if not (gain.all() and torch.allclose(x * gain + shift, y, atol=1e-4 * spread)):
        return None
    # Rounding must not give zeros a value, which would cost energy, nor one channel many gains.
    shift = shift * (shift.abs() > 1e-5 * spread)
    if float(gain.max() - gain.min()) <= 1e-5 * float(gain.abs().max()):
        gain = gain.median().expand_as(gain)
    return (-shift / gain).float(), gain.float()


def _rate_code(prober: Prober, seen: Trace) -> InputTransform | None:
    if signed := _signed_code(prober, seen):
        return signed
    spikes = seen.frames
    chances, scaling = seen.given[: len(spikes)].expand_as(spikes), None
    shapes = {values.shape for values in seen.tape.chances}
    if len(shapes) == 1 and shapes.pop().numel() % (seen.layout.batch * spikes.shape[-1]) == 0:
        drawn = seen.in_order([tape.chances for tape in seen.tapes])
        inside = (drawn > 0) & (drawn < 1)  # others may have been clipped
        if drawn.shape == spikes.shape and not torch.allclose(drawn, chances) and inside.any():
            scaling = _line(chances[inside][:, None], drawn[inside][:, None])
            if not scaling:
                return None
    # The draws may have a range of their own, as in rand() · 2 < x.
    for each in (scaling, _gain_of_draws(chances, spikes)):
        if _are_drawn_at((transform := InputTransform("rate", each)).applied(chances), spikes):
            return transform
    return None


def _signed_code(prober: Prober, seen: Trace) -> InputTransform | None:
    with suppress(InputError):  # it may insist on values from 0 to 1
        if (spikes := prober.trace(seen.layout, -seen.given).frames).min() < 0:
            chances = seen.given[: len(spikes)].expand_as(spikes)
            for scaling in (None, _gain_of_draws(chances, -spikes)):
                transform = InputTransform("signed", scaling)
                if all(
                    _are_drawn_at(transform.applied(chances), x) for x in (-spikes, seen.frames)
                ):
                    return transform
    return None


def _gain_of_draws(values: Tensor, spikes: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest round number to the rate for a value of 1, or to its inverse."""
    gain = float(spikes.sum() / values.sum())
    nearest = min((*_ROUND_GAINS, *(1 / x for x in _ROUND_GAINS)), key=lambda x: abs(x - gain))
    return torch.zeros(1), torch.tensor([nearest])


def _are_drawn_at(rates: Tensor, spikes: Tensor) -> bool:
    """Whether the spikes look like independent draws: for low and high rates, and on each step."""
    rates = rates.clamp(0, 1)
    errors = spikes - rates
    if not ((spikes == 0) | (spikes == 1)).all() or (errors.abs() == 1).float().mean() > 1e-4:
        return False
    quarters = (errors[(rates >= low) & (rates <= low + 0.25)] for low in (0, 0.25, 0.5, 0.75))
    # Regular spikes, and those that are drawn only once, say something about the next step's.
    parts = (*quarters, *errors, 2 * errors[1:] * errors[:-1])
    return all(abs(x.mean()) < 2.5 / math.sqrt(x.numel()) for x in parts if x.numel())
