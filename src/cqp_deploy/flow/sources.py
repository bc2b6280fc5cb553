"""From what the user names to a network and data that fit each other."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cqp_deploy.data.builtin import BUILT_IN
from cqp_deploy.data.dataset import Dataset
from cqp_deploy.data.layout import check_same_layout, in_network_order
from cqp_deploy.data.loading import DataSource, load_dataset
from cqp_deploy.data.matching import match, random_dataset
from cqp_deploy.data.samples import Hints
from cqp_deploy.importers.detect import import_file, import_object
from cqp_deploy.importers.imported import Imported
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.graph import input_shape
from cqp_deploy.ir.history import History
from cqp_deploy.ir.input_coding import Encoding, InputCoding
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.storage import is_our_file, load_network
from cqp_deploy.support.errors import InputError
from cqp_deploy.support.limits import MAX_MODEL_BYTES, check_file
from cqp_deploy.training.architecture import Hidden
from cqp_deploy.training.new_network import new_network
from cqp_deploy.training.schedule import Recipe

DEFAULT_DATA = "digits"
_USUAL_STEPS = 25
_FLAGS_BY_FORMAT = {
    "checkpoint": ("beta", "reset"),
    "NIR": ("dt", "reset"),
    "netx": (),
    "module": (),
}


def open_untrained(
    data: Any, options: Options, recipe: Recipe, hidden: Hidden | None = None
) -> tuple[Network, Dataset]:
    refuse_flags(options, ("dt",), "a network that is trained here")
    dataset = load_dataset(DEFAULT_DATA if data is None else data, _hints(options, None, None))
    encoding = options.encoding or ("direct" if dataset.steps is None else "spikes")
    network = new_network(
        dataset,
        options.seed,
        recipe,
        hidden,
        options.steps,
        encoding,
        options.beta,
        options.reset,
        _coding(encoding, dataset, options) if options.normalize else None,
    )
    return _remembering(network, dataset, options), dataset


def open_model(
    model: Any, data: Any, options: Options, needs_data: bool = True
) -> tuple[Network, Dataset]:
    """Without `data`, the model's own is used; or, if it has none, seeded random input.

    Random input also stands in for the model's own data if that is not needed.
    """
    source = None if data is None else DataSource(data)
    if not isinstance(model, str | os.PathLike):

        def sample_shape(steps: int | None) -> tuple[int, ...] | None:
            return source.sample_shape(_hints(options, None, steps)) if source else None

        imported, form = import_object(model, options, sample_shape)
        return _attach(imported, form, type(model).__name__, source, options)
    path = Path(model)
    check_file(path, MAX_MODEL_BYTES, "model file")
    if not is_our_file(path):
        return _attach(*import_file(path, options), path.name, source, options)
    network = load_network(path)
    refuse_flags(options, ("dt", "beta", "reset", "normalize"), "a cqp-deploy model")
    if options.encoding not in (None, network.coding.encoding):
        refuse_flags(options, ("encoding",), f"a model whose input is '{network.coding.encoding}'")
    network = replace(network, steps=options.steps or network.steps)
    if data is None and not needs_data:
        return network, random_dataset(network.coding, network.steps, options.seed)
    dataset = data_for(network, data, options)
    return _remembering(network, dataset, options), dataset


def data_for(network: Network | ChipNetwork, data: Any, options: Options) -> Dataset:
    history, coding = network.history, network.coding
    if data is None and history.data is None:
        return random_dataset(coding, network.steps, options.seed)
    if data is None and history.data not in BUILT_IN and not Path(str(history.data)).exists():
        raise InputError(f"The model's data, {history.data}, is not there now.", "Pass --data.")
    label_column = options.label_column or history.label_column
    hints = Hints(
        coding.features,
        coding.encoding,
        history.data_steps or network.steps,
        label_column,
        history.input_names,
        options.binning(history.binning),
    )
    dataset = load_dataset(history.data if data is None else data, hints)
    matched = match(dataset, coding, history.class_names, network.layers[-1].size)
    check_same_layout(coding, input_shape(network.layers), dataset.sample_shape)
    return matched


def _hints(options: Options, features: int | None, recorded_steps: int | None) -> Hints:
    steps = options.steps or recorded_steps
    return Hints(features, options.encoding, steps, options.label_column, (), options.binning())


def _attach(
    imported: Imported, form: str, name: str, source: DataSource | None, options: Options
) -> tuple[Network, Dataset]:
    """Settle what a foreign model does not say: from the flags, then the data, then custom."""
    unused = [flag for flag in ("dt", "beta", "reset") if flag not in _FLAGS_BY_FORMAT[form]]
    refuse_flags(options, unused, f"this {form} import")
    if not imported.layers:
        raise InputError(f"{name} has no layers.", "Export it again.")
    notes, shape = list(imported.notes), input_shape(imported.layers)
    features = math.prod(shape)
    given = source.dataset(_hints(options, features, imported.steps)) if source else None
    encoding = _encoding(imported, given, options, notes)
    steps = options.steps or (given and given.steps) or imported.steps or _USUAL_STEPS
    if not options.steps:
        origin = "the model records" if imported.steps else "is usual"
        origin = "the data has" if given and given.steps else origin
        notes.append(f"The network is run for {steps} steps, as {origin}; --steps changes that.")
    shaped = given if given and np.prod(given.sample_shape) == features else None
    coding = in_network_order(_coding(encoding, shaped, options, shape), shape)
    if imported.scaling and form == "NIR" and not options.normalize:
        offset, gain = (np.full(features, v.numpy(), dtype=np.float32) for v in imported.scaling)
        coding = replace(coding, offset=offset, gain=gain)
    elif imported.scaling and form == "module":
        offset, gain = (values.numpy() for values in imported.scaling)
        coding = replace(
            coding, offset=coding.offset + offset / coding.gain, gain=coding.gain * gain
        )
    elif not options.normalize and encoding != "spikes":
        scaled = (
            f"divided by {given.full_scale:g}"
            if given and given.full_scale
            else "taken as they are"
        )
        notes.append(
            f"Inputs are {scaled}. --normalize MEAN,STD adds the normalisation that training used."
        )
    history = History(imported_from=f"{name} ({form})", built_dense=form == "netx")
    network = Network(coding, steps, imported.layers, history.noting(*notes))
    if given is None:
        dataset = random_dataset(coding, steps, options.seed)
    else:
        dataset = match(given, coding, (), network.sizes[-1])
    return _remembering(network, dataset, options), dataset


def _encoding(
    imported: Imported, data: Dataset | None, options: Options, notes: list[str]
) -> Encoding:
    if stated := options.encoding or imported.encoding:
        return stated
    temporal = any(x.is_recurrent or x.neurons.current_based for x in imported.layers)
    if data.steps if data else imported.takes_spikes or temporal:
        encoding: Encoding = "spikes"
    else:
        encoding = "rate" if imported.takes_spikes else "direct"
    notes.append(f"The input encoding is assumed to be '{encoding}'; --encoding changes that.")
    return encoding


def _coding(
    encoding: Encoding, data: Dataset | None, options: Options, shape: tuple[int, ...] = ()
) -> InputCoding:
    """As torchvision does it: pixels to 0..1, then (x − mean) / std."""
    full_scale = (data and data.full_scale) or 1.0
    mean, std = options.normalize or (0.0, 1.0)
    shape = data.sample_shape if data else shape
    return InputCoding.whole(encoding, shape, mean * full_scale, 1 / (std * full_scale))


def _remembering(network: Network, data: Dataset, options: Options) -> Network:
    if data.binning is None:
        refuse_flags(options, ("events", "window"), "data that is no event recordings")
    if data.is_random:
        return network
    found = {
        "data": data.source,
        "data_steps": data.steps,
        "binning": data.binning or network.history.binning,
        "label_column": options.label_column or network.history.label_column,
        "input_names": data.input_names or network.history.input_names,
        "class_names": data.class_names or network.history.class_names,
    }
    return replace(network, history=network.history.model_copy(update=found))


def refuse_flags(options: Options, flags: Sequence[str], what: str) -> None:
    for flag in flags:
        if getattr(options, flag) is not None:
            raise InputError(f"--{flag} does not apply to {what}.", "Leave it out.")
