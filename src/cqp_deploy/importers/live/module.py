"""A live PyTorch module. Each import is checked beside the original, from its input to its answer."""

import inspect
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from torch import nn

from cqp_deploy.importers.imported import Imported, ShapeOfData
from cqp_deploy.importers.live import translation as translating
from cqp_deploy.importers.live.accounting import unused_outputs, unused_parameters
from cqp_deploy.importers.live.along_time import SeriesInSampleError
from cqp_deploy.importers.live.answers import last_layer, read_graded, read_spiking
from cqp_deploy.importers.live.arguments import STEP_NAMES
from cqp_deploy.importers.live.clipping import is_clip
from cqp_deploy.importers.live.frameworks import ByClassError, Kernel, kind_of
from cqp_deploy.importers.live.input_transform import (
    ChangedInputError,
    InputTransform,
    input_shapes,
    readable,
)
from cqp_deploy.importers.live.lineage import named, nonlinear
from cqp_deploy.importers.live.obstacles import known_name, layers_by_step, obstacles, refusal_of
from cqp_deploy.importers.live.original import Original
from cqp_deploy.importers.live.output_forms import OutputForm, form_of
from cqp_deploy.importers.live.probing import Prober
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.options import Options
from cqp_deploy.importers.parts import UnsupportedError, all_of, unsupported
from cqp_deploy.ir.geometry import shape_text
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.notes import Note

_STRONG_PROBE = 8.0  # it reaches layers that the first probe leaves silent
_PROBE_STEPS = 25


def import_module(module: nn.Module, options: Options, sample_shape: ShapeOfData) -> Imported:
    """A framework's neurons are first read by their class. If that fails, they are read as any are."""
    prober = None
    try:
        return _import_with(prober := Prober(module), options, sample_shape)
    except InputError as refusal:
        by_class = isinstance(refusal, ByClassError | translating.OtherCurrentError)
        if (prober and not by_class) or not any(map(kind_of, module.modules())):
            raise
        first = refusal
    try:
        return _import_with(Prober(module, by_class=False), options, sample_shape)
    except InputError as refusal:  # one that names a call says more than "fires otherwise"
        if (
            not prober
            and isinstance(first, UnsupportedError)
            and isinstance(refusal, UnsupportedError)
        ):
            own = {name: what for name, what in refusal.parts.items() if name in first.parts}
            raise all_of([first, unsupported(own, first.remedy)]) from None
        says_more = isinstance(first, ByClassError) and isinstance(refusal, UnsupportedError)
        raise (refusal if says_more else first) from None


def _import_with(prober: Prober, options: Options, sample_shape: ShapeOfData) -> Imported:
    module = prober.caller.module
    has_relus = any(isinstance(part, nn.ReLU) for part in prober.parts.values())
    steps = _recorded_steps(module) if prober.models or not has_relus else None
    raw = sample_shape(steps)
    lengths = [steps or options.steps or _PROBE_STEPS]
    lengths += (raw[0], raw[-1]) if raw and len(raw) > 1 else ()

    def taking(shapes: list[tuple[int, ...]]) -> Imported:
        return _first_import(prober, _first_runs(prober, shapes, lengths), options, raw, steps)

    shapes = input_shapes(prober.parts.values(), raw)
    try:
        return taking(shapes)
    except SeriesInSampleError as series:
        return taking([series.shape])
    except ChangedInputError as refusal:
        prober.codes_input = False
        try:
            return taking(shapes)
        except InputError as later:  # what is linear in the input is no cause
            is_a_layers = isinstance(later, translating.LayersError) and refusal.is_linear
            raise (later if is_a_layers else refusal) from None
    except UnsupportedError:
        if not prober.random_starts:
            raise
    prober.starts_from_zero = True  # the chip cannot start every state from any value
    return taking(shapes)


def _first_import(
    prober: Prober,
    runs: Iterator[tuple[Trace, InputTransform]],
    options: Options,
    raw: tuple[int, ...] | None,
    steps: int | None,
) -> Imported:
    refusals: list[InputError] = []
    for seen, transform in _suited_first(runs, raw):
        try:
            return _imported(prober, seen, transform, options, raw, steps)
        except translating.OtherCurrentError as refusal:
            refusals.append(layers_by_step(seen) or refusal)
            if seen.layout.time == "none" and seen.steps > 1 and seen.own_loop:
                break  # on any other layout, it may have taken the steps for samples
        except InputError as refusal:
            raise _with_obstacles(layers_by_step(seen) or refusal, prober, seen) from None
    raise refusals[0]


def _suited_first(
    runs: Iterator[tuple[Trace, InputTransform]], raw: tuple[int, ...] | None
) -> Iterator[tuple[Trace, InputTransform]]:
    """A module may take both still samples and series. The data says which is meant."""
    later = []
    for seen, transform in runs:
        is_still = seen.tape.neurons and seen.own_loop and seen.layout.time == "none"
        if is_still and math.prod(raw or ()) > math.prod(seen.layout.shape):
            later.append((seen, transform))
        else:
            yield seen, transform
    yield from later


def _with_obstacles(refusal: InputError, prober: Prober, seen: Trace) -> InputError:
    """The first refusal may be only a consequence of a call that has a name of its own."""
    found = obstacles(seen)
    if not found or not (isinstance(refusal, UnsupportedError) or any(map(known_name, found))):
        return refusal
    refusals = [refusal_of(value, prober.parts) for value in found]
    return all_of([*refusals, refusal] if isinstance(refusal, UnsupportedError) else refusals)


def _imported(
    prober: Prober,
    seen: Trace,
    transform: InputTransform,
    options: Options,
    raw: tuple[int, ...] | None,
    steps: int | None,
) -> Imported:
    """`raw` is the shape of a sample of the data, and `steps` what the module records."""
    runs = _probes(prober, seen, transform)
    spikes = bool(seen.tape.neurons)
    translation, forms = (
        read_spiking(prober, runs, options) if spikes else read_graded(prober, runs)
    )
    fixed_steps, layout = _fixed_steps(prober, seen, transform), seen.layout
    transform = replace(transform, silence=0) if fixed_steps else transform
    axes = [tensor.ndim for tensor in seen.returned[0]]
    original = Original(
        prober, layout, transform, translation, forms, seen.own_loop, fixed_steps, axes
    )
    steps_of_data = math.prod(raw or ()) // math.prod(layout.shape)
    length = options.steps or (steps_of_data if steps_of_data > 1 else seen.steps)
    notes = [*translation.notes, *_subclass_notes(prober, seen)]
    has_kernels = any(isinstance(p, Kernel) for p in prober.parts.values())
    if raw is None and has_kernels and len(layout.shape) > 1:
        notes.insert(0, Note("shape_assumed", shape=shape_text(layout.shape)))
    if stand_ins := prober.caller.arguments.stand_ins:
        notes.append(Note("stand_ins", names=list(stand_ins)))
    if prober.observers:
        notes.append(Note("observers_stopped", names=list(prober.observers)[:6]))
    if prober.random_starts:
        lines, at_zero = sorted(set(prober.random_starts.values()))[:4], prober.starts_from_zero
        notes.append(Note("random_start_at_zero" if at_zero else "random_start", lines=lines))
    notes += transform.notes(seen)
    records, doubts = unused_outputs(seen, translation, forms)
    used = (prober.models[name] for name in seen.tape.neurons if name in prober.models)
    nearest = dict.fromkeys(change for model in used for _, change in model.nearest.values())
    return Imported(
        translation.layers,
        notes + records,
        fixed_steps or (steps if spikes else None),
        transform.encoding,
        transform.scaling,
        order=transform.order,
        code=transform.code,
        is_module=True,
        nearest_forms=list(nearest),
        doubts=doubts + unused_parameters(prober, runs),
        original=replace(original, forms=[_sum_or_mean(original, f, seen, length) for f in forms]),
    )


def _first_runs(
    prober: Prober, shapes: list[tuple[int, ...]], lengths: list[int]
) -> Iterator[tuple[Trace, InputTransform]]:
    """A module with no neurons that we know by name is first tried as a ReLU network."""
    refusal = None
    if not prober.models:
        try:
            first = next(traces := prober.traces(shapes, lengths, with_time=False))
        except InputError as error:
            refusal = error
        else:
            if not prober.firing and (_has_relus(first) or not first.tape.crossings):
                _refuse_without_neurons(prober, first)
                return readable(prober, first, traces)
    traces = prober.traces(shapes[:3] if refusal and not prober.firing else shapes, lengths, True)
    if not (first := next(traces)).tape.neurons and first.tape.crossings:
        with suppress(InputError):  # on one step alone, a threshold does not show that it fires
            first = next(seen for seen in traces if seen.tape.neurons)
    if not first.tape.neurons:
        _refuse_without_neurons(prober, first)
        raise InputError(
            "The module takes a time axis, but has only ReLUs, which keep no state.",
            "Import a module that takes one step, as a batch of samples.",
        )
    return readable(prober, first, traces)


def _has_relus(seen: Trace) -> bool:
    return any(value.operation == "relu" or is_clip(value) for value in seen.tape.values)


def _refuse_without_neurons(prober: Prober, seen: Trace) -> None:
    if not _has_relus(seen):
        if found := [value for value in seen.tape.values if known_name(value)]:
            raise all_of([refusal_of(value, prober.parts) for value in found])
        others = named(nonlinear(seen.tape.values))
        kinds = dict.fromkeys(type(part).__name__ for part in prober.parts.values())
        raise InputError(
            "The module has no ReLU, and no neurons that compare a weighted input with a threshold, "
            f"only {others or ', '.join(kinds)}.",
            "Import a network that is built from those.",
        )


def _recorded_steps(module: nn.Module) -> int | None:
    """From an attribute such as num_steps or T, or from the default of such an argument."""
    defaults = {p.name: p.default for p in inspect.signature(module.forward).parameters.values()}
    parts = [*module.modules()]
    for values in (defaults, *map(vars, parts), *(vars(type(part)) for part in parts)):
        for name, value in values.items():
            is_count = type(value) is int and value > 1
            if is_count and STEP_NAMES.fullmatch(name) and name not in ("t", "step"):
                return int(value)
    return None


def _probes(prober: Prober, seen: Trace, transform: InputTransform) -> list[Trace]:
    """`seen`, a run on stronger input, and one with random spikes."""
    gain = min(1.0, float(transform.scaling[1].abs().median())) if transform.scaling else 1.0
    runs = [seen]
    for given, scramble in ((seen.given * _STRONG_PROBE / gain, None), (seen.given / gain, 0)):
        try:
            runs.append(prober.trace(seen.layout, given, scramble))
        except InputError:  # it may insist on values up to 1, as a chance must be
            runs.append(prober.trace(seen.layout, seen.given.sqrt(), scramble))
    return runs


def _fixed_steps(prober: Prober, seen: Trace, transform: InputTransform) -> int | None:
    if not seen.own_loop:
        return None
    longer = replace(seen.layout, length=seen.layout.length + 1)
    with suppress(InputError):
        if prober.trace(longer, prober.noise(longer)).steps == longer.length + transform.silence:
            return None
    return seen.steps


def _sum_or_mean(original: Original, form: OutputForm, seen: Trace, length: int) -> OutputForm:
    """A longer run tells a sum from a mean. Where the length is fixed, only the operations can."""
    if seen.steps == 1 or not (form.may_be_a_mean or original.translation.leak):
        return form
    prober, translation, mean = original.prober, original.translation, form.as_mean(seen.steps)

    def fitted(length: int) -> OutputForm | None:
        layout = replace(seen.layout, length=length)
        runs = _probes(prober, prober.trace(layout, prober.noise(layout)), original.transform)
        traces = last_layer(translation, runs)
        return form_of(runs, form.position, traces, translating.last_matrices(seen))

    if translation.leak:  # it may be divided by the sum of its weights, which grows with the length
        return form if original.fixed_steps else fitted(length) or form
    if original.fixed_steps or not (longer := fitted(seen.layout.length + 1)):
        return mean if translating.divides_by_steps(seen, form.position) else form
    for candidate in (form, mean):
        if candidate.agrees_with(longer, seen.steps + 1, translation.layers[-1].size):
            return candidate
    # What is neither, such as a sum with an offset on each step, holds for one length only.
    return fitted(length) or form


def _subclass_notes(prober: Prober, seen: Trace) -> Iterator[Note]:
    for name in (name for name in seen.tape.neurons if name in prober.models):
        part = prober.parts[name]
        _, known = kind_of(part) or ("", "")
        if type(part).__name__ != known:
            yield Note("subclass", name=name, own=type(part).__name__, known=known)
