"""All the calls of a run that no chip layer can make, each by the name that people know it by."""

from collections import Counter, defaultdict

import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from cqp_deploy.importers.live.clipping import is_clip
from cqp_deploy.importers.live.contraction import Contraction
from cqp_deploy.importers.live.lineage import ancestors, nonlinear
from cqp_deploy.importers.live.tape import PRODUCTS, WEIGHTS, Value
from cqp_deploy.importers.live.trace import Trace
from cqp_deploy.importers.live.written.flow import behind, is_weighted
from cqp_deploy.importers.parts import UnsupportedError, unsupported

_NAMES = {
    "layer_norm": "LayerNorm",
    "group_norm": "GroupNorm",
    "instance_norm": "InstanceNorm",
    "rms_norm": "RMSNorm",
    "scaled_dot_product_attention": "attention",
    "multi_head_attention_forward": "attention",
    "native_multi_head_attention": "attention",
    "transformer_encoder_layer_fwd": "attention",
}


def known_name(value: Value) -> str | None:
    if value.operation in PRODUCTS and len(value.operands) > 1:
        return "a matrix product of two signals, as in attention"
    if value.operation in ("mul", "div") and nonlinear([value]):
        return "a product of two signals" if value.operation == "mul" else "a division by a signal"
    if (product := Contraction.of(value)) and product.mixes_steps:
        return "weights between the steps, as parallel spiking neurons have"
    return _NAMES.get(value.operation)


def refusal_of(
    value: Value, parts: dict[str, nn.Module], what: str | None = None
) -> UnsupportedError:
    part = parts.get(value.scope)
    is_pytorchs = type(part).__module__.startswith("torch.")
    kind = type(part).__name__ if is_pytorchs else f"the function {value.operation}"
    return unsupported({value.name: (what or known_name(value) or kind) + value.place})


def obstacles(seen: Trace) -> list[Value]:
    """Those that come before weights or neurons. What comes after the last of these is a readout."""
    tape, written = seen.tape, seen.written
    entering = [calls.last_input for calls in tape.neurons.values()]
    used = ancestors([*seen.results, *entering])
    found = set(ancestors([*entering, *(x for x in used if x.operation in WEIGHTS)]))
    for firing in written.groups.values():  # their elementwise calls are judged by what they do
        inside = behind(firing.thresholds[-1:], lambda value: not is_weighted(value))
        found.update(written.outer(value) for value in inside if value.operation in _NAMES)
    candidates = (x for x in tape.values if x in found and (not x.raw or x.operation in _NAMES))
    calls = (x for x in candidates if known_name(x) or nonlinear([x]))
    return list({x.site: x for x in calls if not _may_be_a_layer(x, seen)}.values())


def layers_by_step(seen: Trace) -> UnsupportedError | None:
    """The refusal of a list of layers, of which the same line of code takes another on each step."""
    weighted = [x for x in seen.tape.values if x.operation in WEIGHTS and x.operands and x.scope]
    calls, lists = Counter(value.scope for value in weighted), defaultdict(list)
    for value in (value for value in weighted if calls[value.scope] == 1):
        source = value.operands[0]
        lists[value.site, value.shape, source.site, source.scope].append(value)
    parts = {}
    for first, *others in lists.values():
        is_each_step = len({x.operands[0] for x in (first, *others)}) >= seen.steps > 1
        if is_each_step and not all(_has_same_constants(first, other) for other in others):
            what = "a batch norm" if first.operation == "batch_norm" else "a layer"
            name = first.scope.rpartition(".")[0] or first.scope
            parts[name] = f"{what} with other constants for each step{first.place}"
    remedy = "The chip's weights are the same on every step. Share one layer, and train again."
    return unsupported(parts, remedy) if parts else None


def _has_same_constants(one: Value, other: Value) -> bool:
    own, others = (
        [x for x in tree_leaves((value.arguments, value.keywords)) if torch.is_tensor(x)]
        for value in (one, other)
    )
    return len(own) == len(others) and all(map(torch.equal, own, others))


def _may_be_a_layer(value: Value, seen: Trace) -> bool:
    return value.operation == "relu" if seen.tape.neurons else is_clip(value)
