"""Find an input that a live module runs on, and record it running."""

import itertools
import math
import re
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from operator import itemgetter
from typing import Any, get_args

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from cqp_deploy.importers.live.arguments import Arguments
from cqp_deploy.importers.live.calling import Caller, parts_of, tensors_in
from cqp_deploy.importers.live.draws import Draws
from cqp_deploy.importers.live.frameworks import (
    ByClassError,
    by_step,
    is_observing,
    is_subclassed,
    kind_of,
    parameters_of,
    problem_with,
    refuse_other_routes,
    voltage_before,
)
from cqp_deploy.importers.live.layouts import InputLayout, TimeAxis
from cqp_deploy.importers.live.stand_ins import with_stand_ins
from cqp_deploy.importers.live.tape import SCRAMBLED_RATE, Tape
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.live.written.finding import has_state
from cqp_deploy.importers.live.written.marking import Written, mark_neurons
from cqp_deploy.importers.parts import refuse_problems
from cqp_deploy.support.errors import CqpError, InputError, SetupError
from cqp_deploy.support.failures import described, explained, explaining_failures, is_users
from cqp_deploy.support.machine import release_freed_memory
from cqp_deploy.support.progress import track

PROBE_SAMPLES = 13
_FEW_SAMPLES, _LARGE_RECORD = 3, 2**28  # so few are recorded where more would give so many bytes
_LONG_PROBES = (128, 1024)
_MOST_PROBE_VALUES = 2**26
# A forward pass of one step is called often enough to show a delay of 63 steps, if that is cheap.
_MANY_CALLS, _FEW_CALLS, _CHEAP_NEURONS = 70, 20, 8192
_CALLS_A_RELEASE = 4
_CALLS_TO_SHOW_A_STATE = 4  # an input may take two steps to reach a threshold
# How PyTorch's errors give away a batch size that a module insists on.
_BATCH_IN_ERROR = re.compile(
    r"shape '\[(\d+),|\((\d+)x\d+ and|tensor [ab] \((\d+)\)(?=.*dimension 0)"
)
_NO_GPU = re.compile("CUDA|NVIDIA")
_MOST_BATCH_SIZES = 6
_MOST_SECONDS_FAILING = 120  # of processor time, on all the layouts that a module does not take
_NOISE_SEED = 2**31  # no run has it, or a module's own draws would be the very numbers that it gets


class _WrongLayoutError(Exception):
    """The module runs, but does not take the probe's axes for what they are."""


def _no_batch(name: str, shape: Sequence[int]) -> _WrongLayoutError:
    return _WrongLayoutError(f"'{name}' does not get one batch a step, but {tuple(shape)}")


class Prober:
    """While it records, neurons that the chip lacks are set to their nearest form.

    Without `by_class`, a framework's neurons are recorded call by call, as hand-written ones are.
    """

    def __init__(self, module: nn.Module, by_class: bool = True) -> None:
        self.parts = dict(parts_of(module))
        known = {name: part for name, part in self.parts.items() if by_class and kind_of(part)}
        refuse_other_routes(module)
        judged = {name: x for name, x in self.parts.items() if by_class or not kind_of(x)}
        refuse_problems({name: problem_with(part) for name, part in judged.items()})
        self._has_subclasses = any(map(is_subclassed, known.values()))
        self.caller = Caller(module)
        with self.caller.at_rest():  # to read a computed weight may change a buffer
            self.models = {name: parameters_of(part, name) for name, part in known.items()}
        self.observers = {name: part for name, part in module.named_modules() if is_observing(part)}
        # The sites of thresholds that make spikes, and of random numbers that a state starts from.
        self.firing: set[int] = set()
        self.random_starts: dict[int, str] = {}
        self.starts_from_zero = False  # and not from the mean of those numbers
        self.codes_input = True  # what comes before the first weights is left to the input coding
        self._seconds_failing = 0.0
        self._time_axes: dict[object, int] = {}

    def traces(
        self, shapes: Sequence[tuple[int, ...]], lengths: Sequence[int], with_time: bool
    ) -> Iterator[Trace]:
        """One for each layout in which the module's neurons see whole batches. Then an error."""
        # How many parts the best run called before it failed, and why it failed.
        furthest = (
            (-1, False),
            InputError("No layer of the module shows the shape of its input.", "Pass --data."),
        )
        own = (getattr(part, "batch_size", None) for part in self.caller.module.modules())
        batches = [PROBE_SAMPLES - 2 * (PROBE_SAMPLES in lengths)]
        batches += dict.fromkeys(size for size in own if isinstance(size, int) and size > 0)
        has_run, misfits, errors = False, set[InputLayout](), set[str]()
        may_be_misread = False  # a subclass of a framework's neurons may unfold the steps itself
        for batch in itertools.islice(batches, _MOST_BATCH_SIZES):
            layouts = list(_layouts(shapes, lengths, batch, with_time))
            for layout in track(layouts, "Finding the module's input"):
                if self._seconds_failing > _MOST_SECONDS_FAILING:
                    raise furthest[1]
                # A longer probe is for a loop that ran out of steps, not for a layer that did not fit.
                is_futile = has_run or replace(layout, length=lengths[0]) in misfits
                if is_futile and layout.length not in lengths:
                    continue
                tapes, starts = [self._tape(layout)], len(self.random_starts)
                started = time.process_time()
                try:
                    found = self._first_record(layout, tapes)
                except Exception as error:  # the user's forward pass, on a layout not its own
                    if isinstance(error, CqpError | MemoryError):
                        raise
                    self._seconds_failing += time.process_time() - started
                    tape = tapes[-1]
                    tape.forget_activity()
                    if self.firing and not with_time:  # so it is no ReLU network
                        raise self._failure(error, tape) from None
                    errors.add(described(error) if is_users(error) else "")
                    may_be_misread |= self._has_subclasses and isinstance(error, _WrongLayoutError)
                    if tape.is_inside_a_part:
                        misfits.add(layout)
                    reached = len(tape.called), not isinstance(error, _WrongLayoutError)
                    if reached > furthest[0]:
                        furthest = reached, self._failure(error, tape)
                    named = (int("".join(groups)) for groups in _BATCH_IN_ERROR.findall(str(error)))
                    if layout.time == "none" or not tape.called:
                        batches += [n for n in named if n not in batches and 0 < n <= 4096]
                else:  # that run may have begun from a state that training left behind
                    has_run = True
                    is_stale = self.caller.carried or len(self.random_starts) > starts
                    yield self.trace(found.layout, found.given) if is_stale else found
            batches += [] if 1 in batches else [1]
        refusal = self._same_failure(*errors) if len(errors) == 1 and all(errors) else furthest[1]
        raise ByClassError(refusal.cause, refusal.remedy) if may_be_misread else refusal

    def _first_record(self, layout: InputLayout, tapes: list[Tape]) -> Trace:
        """On the last of `tapes`. Each further try adds one."""
        tape = tapes[-1]
        may_shrink = has_our_batch(layout) and not layout.is_large
        tape.values_left = _LARGE_RECORD // 4 if may_shrink else math.inf
        try:
            return self._run(layout, self.noise(layout), tape, None)
        except SetupError:
            if not may_shrink:
                raise
            layout = replace(layout, batch=_FEW_SAMPLES, is_large=True)
            tape.forget_activity()
        except (RuntimeError, AssertionError) as error:
            lacks_a_gpu = _NO_GPU.search(str(error)) and not torch.cuda.is_available()
            if self.caller.asks_for_a_gpu or not lacks_a_gpu:
                raise
            self.caller.asks_for_a_gpu = True
        tapes.append(self._tape(layout))
        return self._first_record(layout, tapes)

    def _same_failure(self, error: str) -> InputError:
        return InputError(
            f"The module fails in the same way on every shape of input that was tried: {error}.",
            "Check that it runs on this machine, in evaluation mode." + self._about_arguments(),
        )

    def _failure(self, error: Exception, tape: Tape) -> InputError:
        layout = tape.layout
        if isinstance(error, _WrongLayoutError):
            return InputError(
                f"The module runs on a batch of {layout.full_shape}, but {error}.",
                "Give each layer of neurons the samples on its first axis, or the steps and then "
                "the samples, and keep the samples apart from any other axis.",
            )
        if not is_users(error):
            return explained(error, f"running the module on a batch of {layout.full_shape}")
        where = f", in '{next(reversed(tape.called))}'" if tape.called else ""
        return InputError(
            "The module runs neither on a batch of samples nor with a time axis. It came furthest "
            f"on a batch of {layout.full_shape}{where}: {described(error)}.",
            "Pass --data of the shape that it takes." + self._about_arguments(),
        )

    def _about_arguments(self) -> str:
        names = ", ".join(f"'{name}'" for name in self.caller.arguments.unexplained)
        return names and f" forward() also needs {names}: give each a default value."

    def noise(self, layout: InputLayout) -> Tensor:
        steps = 1 if layout.time == "none" else layout.length
        shape = (steps, probe_samples(layout), math.prod(layout.shape))
        return torch.rand(shape, generator=torch.Generator().manual_seed(_NOISE_SEED))

    def trace(self, layout: InputLayout, given: Tensor, scramble: int | None = None) -> Trace:
        """With the seed `scramble`, all spikes are replaced by random ones, so that no layer is silent."""
        with explaining_failures(f"running the module on a batch of {layout.full_shape}"):
            return self._run(layout, given, self._tape(layout), scramble)

    def _tape(self, layout: InputLayout, steadied: Collection[int] | None = None) -> Tape:
        steadied = set(self.random_starts) if steadied is None else steadied
        draws = Draws(steadied, self.starts_from_zero)
        return Tape(layout, draws, self.codes_input, self._check_batch)

    def _run(self, layout: InputLayout, given: Tensor, tape: Tape, scramble: int | None) -> Trace:
        def record(arguments: Arguments, tape: Tape) -> Trace:
            before, self.caller.arguments = self.caller.arguments, arguments
            try:
                return self._record(layout, given, tape, scramble)
            finally:
                self.caller.arguments = before

        seen, self.caller.arguments = with_stand_ins(
            record, self.caller.arguments, tape, lambda: self._tape(layout)
        )
        return seen

    def _record(
        self, layout: InputLayout, given: Tensor, first: Tape, scramble: int | None
    ) -> Trace:
        tapes: list[Tape] = []
        returned, marked = [], []
        for frames in given.split(layout.batch, dim=1):
            tapes.append(tape := self._tape(layout, first.draws.steadied) if tapes else first)
            if layout.is_large:
                release_freed_memory()
            tape.keeps_currents = scramble is None
            tape.scrambled = () if scramble is None else self.firing
            seed = PROBE_SAMPLES * (scramble or 0) + len(tapes)
            with (
                self.caller.at_rest(seed),
                self._watching(tape, layout.batch, scramble is not None),
            ):
                calls = self._calls(layout, frames, tape)
                marked.append(self._marked(tape, layout, calls[-1]))
                steps = min((len(seen.outputs) for seen in tape.neurons.values()), default=1)
                found = [tensors_in(result, steps) for result in calls]
                if tape is first:  # a list of steps is not on the tape, but its last one is
                    last = tensors_in(calls[-1], steps, join=itemgetter(-1))
                    results = [marked[0].outer(tape.value_of(tensor)) for tensor in last]
            returned.append(stacked(found))
        kinds = (next(self.caller.module.parameters(), given).dtype, torch.float32)
        precision = max(torch.finfo(kind).eps for kind in kinds)
        own_loop = len(calls) == 1
        return Trace(
            layout,
            given,
            tapes,
            returned,
            results,
            own_loop,
            steps,
            precision,
            marked[0],
            self._time_axes,
        )

    def _check_batch(self, tape: Tape) -> None:
        """A few thresholds show a wrong layout. The rest of the run would take long."""
        batch, first = tape.layout.batch, next(iter(tape.crossings))
        has_no_batch = batch > 1 and all(x.shape[:1] != (batch,) for x in tape.crossings)
        if has_no_batch and not tape.neurons and has_state(tape):
            self.firing.add(first.site)
            raise _no_batch(first.scope or "neurons", first.shape)

    def _marked(self, tape: Tape, layout: InputLayout, result: Any) -> Written:
        results = [tape.value_of(x) for x in tensors_in(result, 0)]
        tape.forget_unused_frames(results)
        written = mark_neurons(tape, results, layout.batch)
        for name, calls in tape.neurons.items():
            self.firing.update(written.sites_of(name))
            if (shape := calls.outputs.shape)[:1] != (layout.batch,) or len(shape) < 2:
                raise _no_batch(name, shape)
        self.random_starts |= written.random_starts
        return written

    def _calls(self, layout: InputLayout, frames: Tensor, tape: Tape) -> list[Any]:
        """What `forward` returns: once, or on each step if it does only one."""
        step = self.caller.stepper(layout.length, layout.batch)

        def call(number: int) -> Any:
            argument = layout.arranged(frames[min(number, len(frames) - 1) :]).contiguous().clone()
            with tape:
                return step(tape.give(argument))

        results, neurons = [call(0)], tape.neurons.values()
        shapes: list[Any] = [seen.outputs.shape for seen in neurons]
        if not self.models:
            if layout.time != "none" or not tape.comparisons or has_state(tape):
                return results  # it has its own loop, or is a ReLU network and answers at once
            results += [call(n) for n in range(1, _CALLS_TO_SHOW_A_STATE)]
            if not has_state(tape):
                del tape.frames[1:]
                return results[-1:]
            shapes = list({(x.site, x.scope): x.shape for x in tape.crossings}.values())
        elif not shapes and not tape.crossings:
            raise ByClassError(
                f"forward() never calls the module's neurons, such as '{next(iter(self.models))}'.",
                "Call them as functions, and not by their own forward(), which cannot be watched.",
            )
        elif min((len(seen.outputs) for seen in neurons), default=2) > 1 or layout.time != "none":
            return results
        cheap = sum(math.prod(shape[1:]) for shape in shapes) <= _CHEAP_NEURONS
        for number in range(len(results), _MANY_CALLS if cheap else _FEW_CALLS):
            results.append(call(number))
            if layout.is_large and number % _CALLS_A_RELEASE == _CALLS_A_RELEASE - 1:
                release_freed_memory()
        return results

    @contextmanager
    def _watching(self, tape: Tape, batch: int, scrambled: bool) -> Iterator[None]:
        with ExitStack() as hooks:
            for name, part in self.parts.items():
                model = self.models.get(name)
                for attribute, (value, _) in model.nearest.items() if model else ():
                    setattr(part, attribute, value)
                fires = model.fires if model else None
                for hook in _hooks(part, name, fires, tape, batch, scrambled):
                    hooks.enter_context(hook)
            leaves = set(self.parts.values())
            for name, container in self.caller.module.named_modules():
                for hook in () if container in leaves else _container_hooks(container, name, tape):
                    hooks.enter_context(hook)
            for part in self.observers.values():  # the first call sets its scale for good
                hooks.enter_context(part.register_forward_hook(_stop_observing))
            yield


def probe_samples(layout: InputLayout) -> int:
    """One batch, or enough small ones."""
    is_enough = layout.batch >= 8 or layout.is_large
    return layout.batch * (1 if is_enough else math.ceil(PROBE_SAMPLES / layout.batch))


def has_our_batch(layout: InputLayout) -> bool:
    """Otherwise the module insists on that size."""
    return layout.is_large or layout.batch in (PROBE_SAMPLES, PROBE_SAMPLES - 2)


def _stop_observing(part: Any, *_: Any) -> None:
    part.observer_enabled.zero_()


def stacked(calls: list[list[Tensor]]) -> list[Tensor]:
    """What one call returned; or each tensor of many calls, with the steps first."""
    joined = calls[0] if len(calls) == 1 else map(_over_calls, zip(*calls, strict=False))
    return [values.detach().to("cpu", copy=True) for values in joined]


def _over_calls(values: Sequence[Tensor]) -> Tensor:
    """A state may have no shape yet on the first step. Such a one is no answer."""
    return torch.stack([*values]) if len({v.shape for v in values}) == 1 else torch.zeros(())


def _layouts(
    shapes: Sequence[tuple[int, ...]], lengths: Sequence[int], batch: int, with_time: bool
) -> Iterator[InputLayout]:
    for shape in shapes:
        yield InputLayout(shape, lengths[0], "none", batch)
        for length in dict.fromkeys((*lengths, *_LONG_PROBES)) if with_time else ():
            if length == lengths[0] or length * batch * math.prod(shape) <= _MOST_PROBE_VALUES:
                for axis in get_args(TimeAxis)[1:]:
                    # Steps that share an axis with the samples fit any length.
                    if axis not in ("merged", "folded") or length in lengths:
                        yield InputLayout(shape, length, axis, batch)


def _container_hooks(container: nn.Module, name: str, tape: Tape) -> list[Any]:
    def leave(*_: Any) -> None:
        tape.containers.pop()

    return [
        container.register_forward_pre_hook(lambda *_: tape.containers.append(name)),
        container.register_forward_hook(leave),
    ]


def _hooks(
    part: Any, name: str, fires: bool | None, tape: Tape, batch: int, scrambled: bool
) -> list[Any]:
    """`fires` is None for a part that is no neurons."""

    start: list[Tensor | None] = []

    def enter(_: nn.Module, arguments: Any, keywords: Any) -> None:
        tape.enter(name, fires is not None)
        if fires is not None and not start:
            start.append(voltage_before(part, arguments, keywords))

    def leave(_: nn.Module, arguments: Any, keywords: Any, result: Any) -> Any:
        if fires is None:
            return tape.leave()
        current, (output, *states) = tree_leaves((arguments, keywords))[0], tree_leaves(result)
        if scrambled and fires:
            spikes = (torch.rand(output.shape) < SCRAMBLED_RATE).to(output)
            output = spikes * getattr(part, "graded_spikes_factor", 1.0)
            result = (output, *result[1:]) if isinstance(result, tuple) else output
        outputs = by_step(part, output)
        if batch == 1 and outputs.ndim == 2:  # it takes one sample, with no axis for a batch
            outputs = outputs[:, None]
        if outputs.ndim < 3 or outputs.shape[1] != batch:
            raise _no_batch(name, output.shape)
        # An encoder gets one frame for all steps.
        inputs = by_step(part, current) if current.ndim == output.ndim else current[None]
        # A forward pass can also read a voltage from the neurons themselves.
        states += [getattr(part, key, None) for key in ("mem", "v", "v_seq", "v_mem")]
        made = [(v, "voltage") for v in states if torch.is_tensor(v)]
        made.append((output, "spikes" if fires else "voltage"))
        tape.leave_neurons(current, inputs.expand(len(outputs), *inputs.shape[1:]), outputs, made)
        tape.neurons[name].start = start[0]
        return result

    return [
        part.register_forward_pre_hook(enter, with_kwargs=True),
        part.register_forward_hook(leave, with_kwargs=True),
    ]
