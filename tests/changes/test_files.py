"""One seeded change to a right model file. Its spikes stay right and no warning appears, or a
warning or a refusal names the thing that was changed."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

import h5py
import nir
import numpy as np
import pytest
import safetensors.torch
import torch
from model_files import (
    blocks,
    drawn_weights,
    edited,
    expected,
    leaky,
    linear,
    module_flag,
    netx_file,
    nir_file,
    read,
    saved,
    sequential,
    spikes_of,
)
from torch import nn
from torch.nn.utils import prune

from cqp_deploy import InputError


@dataclass
class Changed:
    """Either `named` must be in a message, or the spikes must be `right`: by default the original's."""

    model: Any
    named: str | None = None
    right: Any = None
    options: dict = field(default_factory=dict)


class Draw:
    def __init__(self, seed, folder):
        self.stream, self.folder = np.random.default_rng(seed), folder
        self.weights = drawn_weights(seed)
        self.layer = int(self.stream.integers(3))
        self.word = "q" + "".join(self.stream.choice(list("bcdfgjkpvz"), 5))

    def one_of(self, *choices):
        return choices[self.stream.integers(len(choices))]

    def shuffled(self, named):
        return {key: named[key] for key in self.stream.permutation(list(named)).tolist()}

    def state(self):
        return sequential(self.weights).state_dict()

    def scaled(self, factor):
        return [w * factor if n == self.layer else w for n, w in enumerate(self.weights)]

    def with_module(self, content, named=None, more=""):
        options = {"module": module_flag(self.folder, more)}
        return Changed(saved(self.folder, content), named, options=options)

    def whole(self):
        return {f"{n}.{k}": v for n, part in blocks(self.weights).items() for k, v in part.items()}


CHANGES = []


def change(slow=False):
    def listed(function):
        CHANGES.append(
            pytest.param(function, marks=[pytest.mark.slow] * slow, id=function.__name__)
        )
        return function

    return listed


@change()
def checkpoint_gains_a_tensor_in_a_part(d):
    key = f"{d.one_of('fc', 'lif')}{d.layer + 1}.{d.one_of(d.word, 'eps')}"
    return Changed(d.state() | {key: torch.ones(())}, key.split(".")[1])


@change()
def checkpoint_gains_a_tensor_beside_its_weights(d):
    extra = d.one_of(torch.rand(6), np.ones(6), [torch.rand(2)], {"w": torch.rand(4, 4)})
    return Changed(saved(d.folder, {"model": d.state(), d.word: extra}), d.word)


@change()
def checkpoint_gains_a_value_that_is_no_tensor(d):
    key = f"fc{d.layer + 1}.bias"
    return Changed(d.state() | {key: d.one_of(np.ones(8), [1.0] * 8, 2.0)}, key)


@change()
def checkpoint_gains_a_second_network(d):
    other = sequential(d.scaled(2)).state_dict()
    return Changed(d.shuffled({"state_dict": d.state(), d.word: other}), d.word)


@change()
def checkpoint_gains_records_of_training(d):
    adam = {"state": {0: {"step": torch.ones(()), "exp_avg": torch.rand(8, 6)}}, "param_groups": []}
    records = {"optimizer": adam, "val_acc": torch.rand(3), "loss_hist": np.ones(2)}
    return Changed(saved(d.folder, d.shuffled({"net": d.state(), "copy": d.state(), **records})))


@change()
def checkpoint_is_split(d):
    parts = blocks(d.weights)
    parts[d.word] = parts.pop(d.one_of(*parts))
    return Changed(parts, d.word)


@change()
def checkpoint_has_a_dict_for_each_layer(d):
    return Changed(
        {name: part.state_dict() for name, part in sequential(d.weights).named_children()}
    )


@change()
def checkpoint_is_reordered_and_renamed(d):
    state = {key.replace("fc", d.word): value for key, value in d.shuffled(d.state()).items()}
    safetensors.torch.save_file(state, d.folder / "model")
    return Changed(d.one_of(state, d.folder / "model"))


@change()
def checkpoint_gains_a_setting(d):
    setting = d.one_of("inhibition", "state_quant")
    return Changed({"model": d.state(), d.word: {setting: True}}, setting)


@change()
def checkpoint_scales_one_output(d):
    factor = torch.ones(4).index_fill(0, torch.tensor(d.layer), 3)
    return Changed(d.state() | {"lif3.graded_spikes_factor": factor}, "scales the outputs")


@change(slow=True)
def weights_come_in_parts(d):
    return d.with_module(d.shuffled(blocks(d.weights)))


@change(slow=True)
def weights_come_in_parts_of_other_names(d):
    return d.with_module(d.shuffled({d.word + k[0]: v for k, v in blocks(d.weights).items()}))


@change()
def weights_lose_a_part(d):
    parts = blocks(d.weights)
    del parts[name := d.one_of(*parts)]
    return d.with_module(parts, f"'{name}.0.weight'")


@change()
def weights_have_one_tensor_renamed(d):
    state = d.whole()
    state[d.word] = state.pop(d.one_of(*state))
    return d.with_module(state, d.word)


@change(slow=True)
def weights_gain_a_part(d):
    return d.with_module({**blocks(d.weights), d.word: nn.Linear(4, 2).state_dict()}, d.word)


@change()
def weights_are_lengthened(d):
    key = f"{d.one_of('encoder', 'middle', 'head')}.0.weight"
    return d.with_module(d.whole() | {key: d.whole()[key].repeat(2, 1)}, key)


@change(slow=True)
def module_gains_a_random_tensor(d):
    added = d.one_of(
        "net.{} = nn.Parameter(torch.rand(4, 4), requires_grad=False)",
        "net.register_buffer('{}', torch.rand(4))",
        "net.register_buffer('{}', torch.rand(4), persistent=False)",
        "net.{} = torch.rand(4)",
    ).format(d.word)
    more = f"plain = Net\ndef Net():\n    net = plain()\n    {added}\n    return net"
    return d.with_module(d.whole(), d.word, more)


@change()
def pickle_gains_an_option(d):
    module, option = sequential(d.weights), d.one_of("inhibition", "state_quant")
    setattr(module[2 * d.layer + 1], option, True if option == "inhibition" else torch.floor)
    return Changed(saved(d.folder, module), option)


def doubling(_, inputs, *output):
    return 2 * (output or inputs)[0]


@change()
def pickle_gains_a_hook(d):
    module, name = sequential(d.weights), f"fc{d.layer + 1}"
    part = module.get_submodule(name)
    d.one_of(part.register_forward_hook, part.register_forward_pre_hook)(doubling)
    return Changed(saved(d.folder, module), f"{name}._forward")


@change()
def pickle_gains_an_attribute(d):
    module = sequential(d.weights)
    setattr(d.one_of(module, *module), d.word, d.one_of(0.37, torch.rand(3)))
    return Changed(saved(d.folder, module), d.word)


@change()
def pickle_has_its_parts_renamed_and_one_factorised(d):
    parts = list(sequential(d.weights))
    parts.insert(2 * d.layer, linear(np.eye(d.weights[d.layer].shape[1], dtype=np.float32)))
    names = (f"part{n}" for n in d.stream.permutation(len(parts)))
    return Changed(saved(d.folder, nn.Sequential(OrderedDict(zip(names, parts, strict=True)))))


@change()
def pickle_gains_a_batch_norm_with_a_large_eps(d):
    parts, factor = list(sequential(d.weights)), d.one_of(2, 4)
    parts[2 * d.layer] = linear(d.scaled(factor)[d.layer])
    parts.insert(2 * d.layer + 1, nn.BatchNorm1d(len(d.weights[d.layer]), eps=factor**2 - 1.0))
    return Changed(saved(d.folder, nn.Sequential(*parts).eval()))


@change()
def pickle_is_pruned(d):
    module = sequential(d.weights)
    mask = d.stream.random(d.weights[d.layer].shape) < 0.8
    with torch.no_grad():
        prune.custom_from_mask(module[2 * d.layer], "weight", torch.tensor(mask))
    return Changed(saved(d.folder, module), right=expected(d.scaled(mask)))


@change()
def pickle_gains_its_own_state_dict(d):
    module = sequential(d.weights)
    module[2 * d.layer + 1].inhibition = True
    return Changed(saved(d.folder, {"state_dict": d.state(), d.word: module}), "inhibition")


@change()
def pickle_gains_a_second_module(d):
    head = nn.Sequential(nn.Linear(4, 2), leaky())
    return Changed(
        saved(d.folder, {d.one_of("model", "body"): sequential(d.weights), d.word: head}), d.word
    )


def _neurons(d):
    return "node/nodes/" + ("lif", "lif_1", "lif_2")[d.layer]


@change(slow=True)
def nir_gains_a_field(d):
    place = d.one_of(_neurons(d), f"{_neurons(d)}/metadata", "node/nodes/linear", "node", "")
    return Changed(edited(nir_file(d.folder, d.weights), {f"{place}/{d.word}": 2.0}), d.word)


@change(slow=True)
def nir_gains_an_attribute(d):
    place = d.one_of(_neurons(d), "")
    return Changed(edited(nir_file(d.folder, d.weights), {f"{place}@{d.word}": "yes"}), d.word)


@change(slow=True)
def nir_gains_a_description(d):
    fields = {"node/metadata/author": d.word, f"{_neurons(d)}@description": d.word}
    return Changed(edited(nir_file(d.folder, d.weights), fields))


@change(slow=True)
def nir_gains_a_node(d):
    path, kind = nir_file(d.folder, d.weights), d.one_of("Output", "Scale")
    with h5py.File(path) as file:
        edges = [*file["node/edges"][()].tolist(), [b"lif", d.word.encode()]]
    node = {f"node/nodes/{d.word}/{key}": value for key, value in (("type", kind), ("scale", 2))}
    return Changed(edited(path, node | {"node/edges": np.array(edges)}), d.word)


@change(slow=True)
def nir_states_another_time_step(d):
    dt, place = d.one_of(1e-3, 0.25, 1.0), d.one_of("node/metadata/dt", "@dt")
    return Changed(edited(nir_file(d.folder, d.weights, dt=dt), {place: dt}))


@change(slow=True)
def nir_has_its_time_constants_rescaled(d):
    return Changed(nir_file(d.folder, d.weights, dt=d.one_of(1e-3, 1e-2, 1.0)), "time step")


@change(slow=True)
def nir_states_a_v_reset(d):
    floor = d.one_of(0.25, -0.5)

    def neurons(one):
        return nir.LIF(2e-4 * one, 2 * one, 0 * one, one, floor * one)

    return Changed(nir_file(d.folder, d.weights, neurons), right=expected(d.weights, floor=floor))


@change(slow=True)
def netx_gains_a_field(d):
    place = d.one_of(
        f"layer/{d.layer}/", f"layer/{d.layer}/neuron/", f"layer/{d.layer}@", "simulation/"
    )
    return Changed(edited(netx_file(d.folder, d.weights), {place + d.word: 3}), d.word)


@change(slow=True)
def netx_gains_a_field_of_another_block(d):
    key = d.one_of("weight_rec", "delay_rec", "stride", "neuron/messageBits")
    path = edited(netx_file(d.folder, d.weights), {f"layer/{d.layer}/{key}": 8})
    return Changed(path, key.removeprefix("neuron/"))


@change(slow=True)
def netx_is_rescaled_by_an_exponent(d):
    (key, sign), exponent = d.one_of(("weight_exp", -1), ("wgtExp", 1)), d.one_of(-1, 1, 2)
    path = edited(
        netx_file(d.folder, d.weights), {f"layer/{d.layer}/neuron/{key}": [sign * exponent]}
    )
    return Changed(path, right=expected(d.scaled(2.0**exponent)))


@change(slow=True)
def netx_has_its_weights_rescaled_to_fractions(d):
    return Changed(netx_file(d.folder, d.scaled(1 / 64)), f"layer/{d.layer}/weight")


@change(slow=True)
def netx_gains_delayed_feedback(d):
    feedback, delay = d.stream.integers(-6, 5, (8, 8)) / 8, d.one_of(1, 2, 3)
    fields = {"type": "dense_rec", "weight_rec": 64 * feedback, "delay_rec": np.full((8, 8), delay)}
    path = edited(netx_file(d.folder, d.weights), {f"layer/0/{k}": v for k, v in fields.items()})
    return Changed(path, right=expected(d.weights, feedback=feedback, delay=delay))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("changing", CHANGES)
def test_the_answers_stay_or_the_change_is_named(changing, seed, tmp_path):
    draw = Draw(100 * seed + len(changing.__name__), tmp_path)
    changed = changing(draw)
    try:
        network = read(changed.model, **changed.options)
        said = " ".join(network.history.doubts)
    except InputError as refusal:
        network, said = None, refusal.cause
    if changed.named:
        assert changed.named in said
        assert "cqp-deploy failed" not in said
        return
    right = expected(draw.weights) if changed.right is None else changed.right
    assert not said
    assert 0 < right.mean() < 1
    assert np.array_equal(spikes_of(network), right)
