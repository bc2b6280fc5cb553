"""Modules that were pickled whole. Their parts state what a state dict cannot, and all of it counts."""

import inspect
import re
from typing import Any

from torch import Tensor, nn

from cqp_deploy.importers.checkpoint_file import StandIn, modules_in
from cqp_deploy.importers.leftovers import leftovers
from cqp_deploy.importers.parts import LIVE_MODULE, unsupported
from cqp_deploy.importers.state_dict import effective
from cqp_deploy.support import limits
from cqp_deploy.support.ledger import Ledger
from cqp_deploy.support.notes import Note

_CHAIN = ("Linear", "BatchNorm1d", "Flatten", "Dropout", "Identity")
_IMAGES = (
    *("Conv1d", "Conv2d", "BatchNorm2d", "Dropout2d", "Unflatten", "ZeroPad2d"),
    *("AvgPool1d", "AvgPool2d", "AdaptiveAvgPool1d", "AdaptiveAvgPool2d"),
    *("MaxPool1d", "MaxPool2d", "AdaptiveMaxPool1d", "AdaptiveMaxPool2d"),
)
_NEURONS = ("Leaky", "Synaptic", "RLeaky", "RSynaptic", "Lapicque")
_SIZES = ("in_features", "out_features", "in_channels", "out_channels", "num_features")
_OF_EVERY_MODULE = (
    *("training", "_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"),
    *("_*backward*", "_*state_dict*", "_forward_*_with_kwargs", "_forward_hooks_always_called"),
)
# They follow from the tensors or from other attributes, or act only on gradients.
_DERIVED = (
    *(*_SIZES, "weight", "bias", "transposed", "output_padding", "_reversed_padding_*", "value"),
    *("spike_grad", "state_function", "state_fn", "_reset_mechanism", "reset", "padding"),
)
_STATE = re.compile(r"(\w*_)?(mem|syn|spk|cur)\d*(_\w*)?")
_FACTOR = re.compile(r"gain|scale|factor|offset|shift|mult")
_WITH_PIECES = ("snntorch.", "spikingjelly.activation_based.neuron", "sinabs.layers.", "lava.")
_WEIGHT_HOOKS = ("torch.nn.utils.prune.", "torch.nn.utils.weight_norm.")


class Pickled:
    """`leaves` are the layers and neurons, in the order of the state dict."""

    def __init__(self, module: StandIn) -> None:
        self.parts = {prefix[:-1]: part for prefix, part in modules_in(module)}
        self.leaves = {n: part for n, part in self.parts.items() if not _is_container(n, part)}

    @property
    def states_order(self) -> bool:
        """Whether all that has tensors lies in one Sequential, so that no forward() orders it."""
        holders = {name for name, part in self.leaves.items() if part.tensors}
        for name, part in self.parts.items():
            if name not in self.leaves and not _is_piece(name) and not _is_sequential(part):
                inside = (
                    each.removeprefix(name).lstrip(".") for each in holders if each.startswith(name)
                )
                if len({each.partition(".")[0] for each in inside}) > 1:
                    return False
        return True

    def rebuilt(self) -> nn.Module | None:
        """A Sequential of known parts, built anew. None for a chain, which its state dict describes."""
        leaves = self.leaves
        others = {
            name: _title(p) for name, p in leaves.items() if not _is_from(p, _CHAIN + _NEURONS)
        }
        unknown = {
            name: kind for name, kind in others.items() if not _is_from(leaves[name], _IMAGES)
        }
        containers = (p for n, p in self.parts.items() if n not in leaves and not _is_piece(n))
        if unknown or (others and not all(map(_is_sequential, containers))):
            raise unsupported(
                unknown or others, f"No code in a pickle is run, nor its forward(). {LIVE_MODULE}"
            )
        if problems := {name: found for name in leaves if (found := self._problem(name))}:
            raise unsupported(problems, "Train the network without that: the chip cannot do it.")
        return nn.Sequential(*(_built(*each) for each in leaves.items())) if others else None

    def _problem(self, name: str) -> str | None:
        part = self.leaves[name]
        for option in ("inhibition", "state_quant"):
            if part.attributes.get(option) not in (None, False):
                return f"neurons with {option}"
        if part.attributes.get("track_running_stats") is False:
            return "a batch norm with track_running_stats=False"
        uses = sum(other is part for other in self.leaves.values())
        return "neurons that two layers share" if uses > 1 and part.kind in _NEURONS else None

    def warnings(self, source: str) -> list[Note]:
        """For each attribute that the import does not follow."""
        numbers = {
            round(float(value), 6)
            for part in self.leaves.values()
            for value in (*part.tensors.values(), *part.attributes.values())
            if type(value) is float or (isinstance(value, Tensor) and value.numel() == 1)
        }
        unread = {
            f"{name}.{key}".lstrip("."): None
            for name, part in self.parts.items()
            if not _is_loss(part)
            for key in _unread(part, numbers)
        }
        return leftovers(Ledger(unread), source, "attributes")

    def differences(self, module: nn.Module) -> list[str]:
        """The attributes that the file states, and that `module` has with another value."""
        own, free = (
            dict(module.named_modules()),
            ("training", "init_hidden", "output", "p", "inplace"),
        )
        return [
            f"{name}.{key}={value!r}"
            for name, part in self.leaves.items()
            for key, value in part.attributes.items()
            if _is_from(part, _CHAIN + _IMAGES + _NEURONS) and key not in (*free, "momentum")
            if _is_plain(value) and _is_plain(other := getattr(own.get(name), key, value))
            if other != value
        ]


_OTHER_FRAMEWORKS = ("spikingjelly", "sinabs", "norse", "rockpool", "lava", "brevitas")


def _unread(part: StandIn, numbers: set[float]) -> list[str]:
    """`numbers` are those that the layers and neurons hold."""
    buffers = {k: v for k, v in part.attributes["_buffers"].items() if k not in part.tensors}
    given = {str(k): v for k, v in (part.attributes | buffers).items() if v is not None}
    ledger = Ledger({key: v for key, v in given.items() if not _STATE.fullmatch(key)})
    ledger.dismiss(*_OF_EVERY_MODULE)
    for key in ("_forward_hooks", "_forward_pre_hooks"):
        hooks = given.get(key, {}).values()
        if all(getattr(hook, "origin", "").startswith(_WEIGHT_HOOKS) for hook in hooks):
            ledger.dismiss(key)
    if _is_from(part, _CHAIN + _IMAGES + _NEURONS):
        accepted = inspect.signature(_class_of(part)).parameters
        ledger.dismiss(*_DERIVED, *(key for key in accepted if _is_plain(given.get(key))))
        return list(ledger.unused())
    # A class of the user's own: its sizes and switches served its constructor.
    return [
        key
        for key in ledger.unused()
        if key.startswith(("_forward", "forward"))
        or isinstance(given[key], Tensor)
        or (type(given[key]) in (int, float) and given[key] != 1 and _FACTOR.search(key))
        or (
            type(given[key]) is float and round(given[key], 6) not in numbers and "slope" not in key
        )
    ]


def _is_piece(name: str) -> bool:
    """Of a neuron or of a weight. It is read with its owner."""
    return "parametrizations" in name or name.endswith(("spike_grad", ".recurrent"))


def _is_container(name: str, part: StandIn) -> bool:
    has_parts = bool(part.children) and not part.origin.startswith(_WITH_PIECES)
    return _is_piece(name) or has_parts or _is_loss(part)


def _is_loss(part: StandIn) -> bool:
    return part.origin.startswith("torch.nn.modules.loss.")


def _title(part: StandIn) -> str:
    """Other frameworks have classes with PyTorch's names."""
    package = part.origin.partition(".")[0]
    return f"{package}'s {part.kind}" if package in _OTHER_FRAMEWORKS else part.kind


def _is_sequential(part: StandIn) -> bool:
    return _is_from(part, ("Sequential",))


def _is_from(part: StandIn, kinds: tuple[str, ...]) -> bool:
    packages = ("torch.nn.modules.", "snntorch._neurons.")
    return part.kind in kinds and part.origin.startswith(packages)


def _class_of(part: StandIn) -> Any:
    import snntorch  # it is slow to load

    return getattr(snntorch if part.kind in _NEURONS else nn, part.kind)


def _built(name: str, part: StandIn) -> nn.Module:
    """By the class's own constructor, from plain numbers and tensors alone."""
    tensors = {prefix + k: v for prefix, each in modules_in(part) for k, v in each.tensors.items()}
    for key, values in tensors.items():
        limits.check_shape(values.shape, f"'{key}'")
    tensors = effective(tensors)
    given = {key: value for key, value in part.attributes.items() if _is_plain(value)}
    weight = tensors.get("weight")
    if part.kind in _NEURONS:
        given |= {key: values for key, values in tensors.items() if "." not in key}
        given |= {"reset_mechanism": given.get("_reset_mechanism"), "init_hidden": True}
    elif weight is not None and weight.ndim > 1:
        given |= {"bias": "bias" in tensors, "kernel_size": weight.shape[2:]}
        given |= {"out_features": len(weight), "in_features": weight.shape[1]}
    accepted = inspect.signature(kind := _class_of(part)).parameters
    sizes = (*_SIZES, *["linear_features", "conv2d_channels"] * 2)  # feedback is square
    limits.check_shape([given.get(key) or 1 for key in sizes if key in accepted], f"'{name}'")
    try:
        built: nn.Module = kind(**{key: value for key, value in given.items() if key in accepted})
        built.load_state_dict(tensors)
    except (TypeError, ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        problem = f"a {part.kind} that cannot be built from what was saved: {reason}"
        raise unsupported({name: problem}, LIVE_MODULE) from error
    return built


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(item is None or type(item) is int for item in value)
    return value is None or type(value) in (bool, int, float, str)
