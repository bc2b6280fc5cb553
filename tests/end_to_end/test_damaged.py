"""Every reader, fed seeded damage: it reads the file or gives one of our errors, and it ends."""

import random
import shutil

import numpy as np
import pytest
import snntorch as snn
import torch
from builders import random_network, state
from helpers import write_idx_folder
from PIL import Image
from torch import nn

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify.staging import stage
from cqp_deploy.data import samples
from cqp_deploy.data.loading import load_dataset
from cqp_deploy.hardware import loading
from cqp_deploy.importers import detect
from cqp_deploy.ir.network import Layer
from cqp_deploy.ir.storage import save_network
from cqp_deploy.support.hdf5 import Tree, read_hdf5


def damaged(content, stream):
    content, place = bytearray(content), int(len(content) * stream.random() ** 2)
    kind = stream.choice(["cut", "flip", "zero", "drop", "repeat", "digits"])
    if kind == "cut":
        return content[:place]
    if kind == "digits":
        digits = [index for index, byte in enumerate(content[:4000]) if 48 <= byte <= 57]
        for index in stream.sample(digits, min(2, len(digits))):
            content[index] = stream.choice(b"09-e")
        return content
    size = stream.choice([1, 4, 64])
    replacement = {
        "flip": stream.randbytes(size),
        "zero": bytes(size),
        "drop": b"",
        "repeat": content[place : place + size] * 2,
    }
    content[place : place + size] = replacement[kind]
    return content


def refusals(path, read, rounds=60):
    """How many damaged forms were refused. Any other exception fails the test."""
    original, stream, refused = path.read_bytes(), random.Random(path.name), 0
    read()
    for _ in range(rounds):
        path.write_bytes(damaged(original, stream))
        try:
            read()
        except InputError as error:
            refused += bool(error.cause and error.remedy)
    path.write_bytes(original)
    return refused


def test_our_models_and_checkpoints(model_file, tmp_path):
    shutil.copy(model_file, tmp_path / "ours")
    torch.save(state(), tmp_path / "zip")
    torch.save(state(), tmp_path / "legacy", _use_new_zipfile_serialization=False)
    for path in sorted(tmp_path.iterdir()):
        assert refusals(path, lambda path=path: cqp_deploy.inspect(path), 150) > 30


@pytest.mark.slow
@pytest.mark.parametrize(("form", "name"), [("nir", "model.nir"), ("netx", "network.net")])
def test_hdf5_models(tmp_path, form, name):
    save_network(random_network(), tmp_path / "model")
    path = cqp_deploy.export(tmp_path / "model", format=form, out=tmp_path / "bundle").bundle / name
    assert refusals(path, lambda: cqp_deploy.inspect(path), 25) > 8


@pytest.mark.parametrize(
    "name",
    [
        "bundle.json",
        "chip.safetensors",
        "baseline.safetensors",
        "network.json",
        "parameters.npz",
        "lava_graph.py",
    ],
)
def test_bundles(bundle, tmp_path, digits, name):
    def read():
        shutil.rmtree(tmp_path / "staged", ignore_errors=True)
        stage(open_bundle(bundle), tmp_path / "staged", trust_program=False)
        cqp_deploy.energy(bundle, data=digits, samples=2)

    assert refusals(bundle / name, read) > 15


def test_profiles(tmp_path):
    path = shutil.copy(loading._FOLDER / "loihi2.toml", tmp_path / "chip.toml")
    save_network(random_network(), tmp_path / "model")
    assert refusals(path, lambda: cqp_deploy.check(tmp_path / "model", target=path), 150) > 50


def test_data_files(digits, tmp_path):
    few = digits.test.select(slice(40))
    table = np.column_stack([few.inputs, few.labels])
    np.savetxt(
        tmp_path / "a.csv", table, "%g", ",", header=",".join([*"x" * 64, "label"]), comments=""
    )
    np.savez_compressed(tmp_path / "a.npz", x=few.inputs, y=few.labels)
    np.save(tmp_path / "a.npy", few.inputs)
    for path in sorted(tmp_path.iterdir()):
        assert refusals(path, lambda path=path: load_dataset(path)) > 15


def test_data_folders(digits, tmp_path):
    for name in ("images/a", "events/a"):
        (tmp_path / name).mkdir(parents=True)
    Image.fromarray(np.uint8(digits.test.inputs[:20])).save(tmp_path / "images/a/1.png")
    (tmp_path / "events/a/1.bin").write_bytes(b"".join(bytes([n, n, 0, n, 0]) for n in range(30)))
    write_idx_folder(tmp_path / "plain", digits, "")
    write_idx_folder(tmp_path / "zipped", digits)
    for name in (
        "images/a/1.png",
        "events/a/1.bin",
        "plain/t10k-images-idx3-ubyte",
        "zipped/t10k-labels-idx1-ubyte.gz",
    ):
        assert (
            refusals(
                tmp_path / name, lambda name=name: load_dataset(tmp_path / name.partition("/")[0])
            )
            > 15
        )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["nir", "netx"])
def test_hdf5_models_with_one_field_missing_or_of_another_kind(tmp_path, form, monkeypatch):
    module = nn.Sequential(
        nn.Conv2d(1, 2, 3),
        snn.Leaky(0.5, init_hidden=True, reset_mechanism="zero"),
        nn.Flatten(),
        nn.Linear(8, 2),
        snn.Leaky(0.5, init_hidden=True, reset_mechanism="zero"),
    )
    bundle = cqp_deploy.export(
        module, data=torch.rand(8, 1, 4, 4), format=form, out=tmp_path / "b"
    ).bundle
    path = bundle / {"nir": "model.nir", "netx": "network.net"}[form]
    tree, refused = read_hdf5(path), 0
    monkeypatch.setattr(detect, "read_hdf5", lambda _: tree)
    others = (
        "text",
        -1,
        0,
        np.inf,
        1e12,
        np.zeros(0),
        np.ones(3),
        np.ones((2, 5)),
        np.array(["a", "b"]),
    )
    for group, key in list(fields_of(tree)):
        original = group.pop(key)
        for other in (None, Tree(path), *map(np.array, others)):
            group.update({} if other is None else {key: other})
            try:
                cqp_deploy.inspect(path)
            except InputError:
                refused += 1
        group[key] = original
    assert refused > 100


def fields_of(tree):
    for key, value in tree.items():
        yield tree, key
        yield from fields_of(value) if isinstance(value, Tree) else ()


@pytest.mark.parametrize("fault", [MemoryError, KeyError, ValueError, RuntimeError])
def test_a_fault_of_ours_is_not_blamed_on_the_file(
    model_file, digits, tmp_path, monkeypatch, fault
):
    torch.save(state(), tmp_path / "checkpoint")
    np.savez(tmp_path / "data.npz", x=digits.test.inputs, y=digits.test.labels)
    graph = (
        cqp_deploy.export(model_file, format="nir", out=tmp_path / "bundle").bundle / "model.nir"
    )

    def fail(*_):
        raise fault

    monkeypatch.setattr(Layer, "__post_init__", fail)
    monkeypatch.setattr(samples, "divide", fail)
    for path in (graph, model_file):  # our own files, which pass through no importer
        with pytest.raises(fault):
            cqp_deploy.inspect(path)
    (tmp_path / "foreign.nir").write_bytes(graph.read_bytes())
    explained = cqp_deploy.InputError, f"{fault.__name__}.*That is a fault of cqp-deploy"
    kind, words = (fault, None) if fault is MemoryError else explained
    for name in ("checkpoint", "foreign.nir"):
        with pytest.raises(kind, match=words):
            cqp_deploy.inspect(tmp_path / name)
    with pytest.raises(kind, match=words):
        load_dataset(tmp_path / "data.npz")


def test_a_parser_that_runs_out_of_memory_exits_3(cli, tmp_path, monkeypatch):
    torch.save(state(), tmp_path / "checkpoint")
    monkeypatch.setattr(torch, "load", lambda *_, **__: bytearray(2**60))
    done = cli("inspect", "checkpoint")
    assert (done.exit_code, "Memory ran out" in done.stderr) == (3, True)
