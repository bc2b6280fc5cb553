"""A live PyTorch module. Each import is checked beside the original, from its input to its answer."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor, nn

from cqp_deploy.importers.imported import Imported, ShapeOfData, unsupported
from cqp_deploy.importers.live.calling import STEP_NAMES, parts_of
from cqp_deploy.importers.live.checking import check_import, run_beside
from cqp_deploy.importers.live.endings import Axes, Ending, ending_of
from cqp_deploy.importers.live.frameworks import kind_of, problem_with
from cqp_deploy.importers.live.input_handling import (
    Handling,
    guessed_shapes,
    images_in,
    input_handling,
)
from cqp_deploy.importers.live.original import Original
from cqp_deploy.importers.live.probing import Prober, Trace
from cqp_deploy.importers.live.relu import ReluTranslation
from cqp_deploy.importers.live.translation import (
    Translation,
    divides_by_steps,
    last_matrices,
    possible_outputs,
)
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.geometry import shape_text
from cqp_deploy.ir.readout import Readout, Source
from cqp_deploy.support.errors import InputError

_KERNELS = (nn.Conv1d, nn.Conv2d)
_STRONG_PROBE = 8.0  # it reaches layers that the first probe leaves silent
_PROBE_STEPS = 25


def import_module(module: nn.Module, options: Options, sample_shape: ShapeOfData) -> Imported:
    parts = dict(parts_of(module))
    if problems := {
        name: problem for name, part in parts.items() if (problem := problem_with(part))
    }:
        raise unsupported(problems)
    prober = Prober(module)
    steps = _recorded_steps(module) if prober.models else None
    raw = sample_shape(steps)
    lengths = [
        steps or options.steps or _PROBE_STEPS,
        *(raw[:1] + raw[-1:] if raw and raw[1:] else ()),
    ]
    seen, handling = _first_trace(prober, list(_input_shapes(parts, raw)), lengths)
    runs = _probes(prober, seen, handling)
    translation: Translation | ReluTranslation
    translation, endings = (_translated if prober.models else _as_graded)(prober, runs, options)
    fixed_steps, used = _fixed_steps(prober, seen), [prober.models[n] for n in seen.tape.neurons]
    if isinstance(translation, Translation):
        spiking = translation

        @cache
        def fitted(length: int) -> dict[int, Ending]:
            layout = replace(seen.layout, length=length)
            again = _probes(prober, prober.trace(layout, prober.noise(layout)), handling)
            return {e.position: e for e in _endings(spiking, again, last_matrices(seen))}

        of_data = math.prod(raw or ()) // math.prod(seen.layout.shape)
        length = options.steps or (of_data if of_data > 1 else seen.steps)
        neurons, follows = translation.layers[-1].size, seen.own_loop and not fixed_steps
        endings = [
            _sum_or_mean(e, seen, fitted if follows else None, length, neurons) for e in endings
        ]
    layers, notes = translation.layers, [*translation.graph.notes, *_subclass_notes(prober, seen)]
    if raw is None and any(isinstance(part, _KERNELS) for part in parts.values()):
        shape = shape_text(seen.layout.shape)
        notes.insert(
            0, f"The module runs on samples of {shape}, so those are assumed; --data settles it."
        )
    return Imported(
        layers,
        notes,
        fixed_steps or steps,
        handling.encoding,
        handling.scaling,
        order=handling.order,
        is_module=True,
        nearest_forms=list(
            dict.fromkeys(change for model in used for _, change in model.nearest.values())
        ),
        original=Original(
            prober,
            seen.layout,
            handling,
            layers,
            translation.fed,
            endings,
            seen.own_loop,
            fixed_steps,
        ),
    )


def _recorded_steps(module: nn.Module) -> int | None:
    """From an attribute such as num_steps or T, or from the default of such an argument."""
    defaults = {p.name: p.default for p in inspect.signature(module.forward).parameters.values()}
    for named in (defaults, *map(vars, module.modules())):
        for name, value in named.items():
            if (
                type(value) is int
                and value > 1
                and STEP_NAMES.fullmatch(name)
                and name not in ("t", "step")
            ):
                return value
    return None


def _input_shapes(
    parts: dict[str, nn.Module], raw: tuple[int, ...] | None
) -> Iterator[tuple[int, ...]]:
    kernels = [part for part in parts.values() if isinstance(part, _KERNELS)]
    if not kernels:
        widths = (getattr(p, "in_features", getattr(p, "input_size", 0)) for p in parts.values())
        yield from dict.fromkeys((int(width),) for width in widths if width)
    # The kernel with the fewest source channels is the likeliest to be the first.
    kernels.sort(key=lambda kernel: kernel.in_channels)
    if raw is not None:
        fitting = (shape for first in kernels for shape in images_in(raw, first))
        yield from dict.fromkeys([*fitting, *(raw[-axes:] for axes in (3, 2, 1))])
    elif kernels:
        yield from guessed_shapes(kernels[0])


def _first_trace(
    prober: Prober, shapes: Sequence[tuple[int, ...]], lengths: Sequence[int]
) -> tuple[Trace, Handling]:
    """Where sizes happen to be equal a module also runs on a layout that it then misreads."""
    refusals: list[InputError] = []
    try:
        for seen in prober.traces(shapes, lengths):
            try:
                return seen, input_handling(seen)
            except InputError as refusal:
                refusals.append(refusal)
                if len(refusals) > 3:
                    break
    except InputError as refusal:
        refusals.append(refusal)
    raise refusals[0]


def _probes(prober: Prober, seen: Trace, handling: Handling) -> list[Trace]:
    """`seen`, a run on stronger input, and one with random spikes."""
    gain = 1.0 if handling.scaling is None else min(1.0, float(handling.scaling[1].abs().median()))
    strong = prober.trace(seen.layout, seen.given * _STRONG_PROBE / gain)
    return [seen, strong, prober.trace(seen.layout, seen.given / gain, scrambled=True)]


def _sum_or_mean(
    ending: Ending,
    seen: Trace,
    fitted: Callable[[int], dict[int, Ending]] | None,
    length: int,
    neurons: int,
) -> Ending:
    """A longer run tells a sum from a mean. Where the length is fixed, only the operations can."""
    if not ending.may_be_a_mean:
        return ending
    mean, steps = ending.as_mean(seen.steps), seen.steps + 1
    if not (fitted and (longer := fitted(seen.layout.length + 1).get(ending.position))):
        return mean if divides_by_steps(seen, ending.position) else ending
    agreeing = (each for each in (ending, mean) if each.agrees_with(longer, steps, neurons))
    # What is neither, such as a sum with an offset on each step, holds for one length only.
    return next(agreeing, None) or fitted(length).get(ending.position, ending)


def _fixed_steps(prober: Prober, seen: Trace) -> int | None:
    if not seen.own_loop:
        return None
    longer = replace(seen.layout, length=seen.layout.length + 1)
    try:
        follows = prober.trace(longer, prober.noise(longer)).steps == longer.length
    except InputError:
        follows = False
    return None if follows else seen.steps


def _translated(
    prober: Prober, runs: list[Trace], options: Options
) -> tuple[Translation, list[Ending]]:
    refusals, unread = [], []
    for output in possible_outputs(runs[0]):
        try:
            translation = Translation(prober, runs[0], output)
            for seen in runs[:2]:
                check_import(translation.layers, translation.fed, seen)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if endings := _endings(
            translation, runs, last_matrices(runs[0]) if output == "neurons" else []
        ):
            return translation, endings
        unread.append(translation)
    if unread and options.readout and runs[0].returned[0][0].shape[:1] == (runs[0].layout.batch,):
        as_it_is = Readout.usual(unread[0].layers[-1])
        return unread[0], [Ending(0, Axes(0, None), "order", as_it_is)]
    if refusals and (not unread or last_matrices(runs[0])):
        raise refusals[0]
    raise InputError(
        "What forward() returns is none of the readouts that a bundle has: a sum, a mean, a peak, the "
        "last step or every step of the last layer's spikes or voltage, or its first spike.",
        "Return one of those, scaled or pooled as you like. Or name the nearest with --readout, and "
        "the verdict shows what that costs.",
    )


def _as_graded(
    prober: Prober, runs: list[Trace], options: Options
) -> tuple[ReluTranslation, list[Ending]]:
    translation, first = ReluTranslation(prober, runs[0]), runs[0]
    ours = [run_beside(translation.layers, [], seen).layers[-1].voltage for seen in runs]
    theirs = [returned[0] for seen in runs for returned in seen.returned]
    traces: dict[Source, Tensor] = {"voltage": torch.cat(ours, dim=1)}
    tolerance = max(1e-3, 30 * first.precision)
    if ending := ending_of(0, theirs, first.layout.batch, traces, [], tolerance):
        return translation, [ending]
    raise InputError(
        "Run side by side, the module and its import give other outputs.",
        "Return the last layer's values, scaled or through a softmax if you like.",
    )


def _endings(translation: Translation, runs: list[Trace], matrices: list[Tensor]) -> list[Ending]:
    """Empty if no returned tensor can be read, or if the likeliest answer cannot."""
    first, traces = runs[0], _last_layer(translation, runs)
    tolerance = max(1e-3, 30 * first.precision)
    found: list[Ending] = []
    unread: list[Tensor] = []
    for position, value in enumerate(first.results):
        batches = [returned[position] for seen in runs for returned in seen.returned]
        if ending := ending_of(position, batches, first.layout.batch, traces, matrices, tolerance):
            found.append(ending)
        elif not found and value and translation.fed[-1].name in value.neurons:
            unread += [batches[-1]] if batches[-1].ndim and (batches[-1] % 1).any() else []
    neurons = translation.layers[-1].size
    if found and any(values.shape[-1] == found[0].readout.outputs(neurons) for values in unread):
        return []
    # A total is an answer. A trace or a last state may be there only to be looked at.
    return sorted(found, key=lambda ending: ending.readout.over_time in ("each", "last"))


def _last_layer(translation: Translation, runs: list[Trace]) -> dict[Source, Tensor]:
    """Its spikes and voltages in all runs. Random spikes spoil the voltage if they are fed back."""
    layers, group = translation.layers, translation.fed[-1]
    last = layers[-1]
    ours = [run_beside(layers, translation.fed, seen).layers[-1] for seen in runs]
    ours = ours[:-1] if last.is_recurrent else ours
    voltage = torch.cat([recorded.voltage for recorded in ours], dim=1)
    if last.sends == "nothing":
        return {"voltage": voltage}
    own = torch.cat([recorded.spikes for recorded in ours], dim=1)
    theirs = torch.cat([(seen.outputs(group.name) != 0).float() for seen in runs], dim=1)
    return {
        "spikes": theirs if group.layer == len(layers) - 1 else own,
        "voltage": voltage,
        "voltage after reset": last.after_reset(own, voltage),
    }


def _subclass_notes(prober: Prober, seen: Trace) -> Iterator[str]:
    for name in seen.tape.neurons:
        part = prober.parts[name]
        _, known = kind_of(part) or ("", "")
        if type(part).__name__ != known:
            yield f"'{name}' is a {type(part).__name__}. It ran as a {known} does, and is read as one."
