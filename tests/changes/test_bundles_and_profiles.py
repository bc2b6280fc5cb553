"""One seeded change to a bundle or a profile: the results stay, or a message names what changed."""

import json
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from builders import random_chip, random_inputs
from helpers import bundled

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.hardware.loading import _FOLDER
from cqp_deploy.simulation.integer_model import simulate_chip

CHIP = random_chip(seed=1)
X = random_inputs(CHIP)
ANSWERS = simulate_chip(CHIP, X).answers.numpy()
COMMANDS = {
    "predict": lambda bundle: cqp_deploy.predict(bundle, data=X),
    "evaluate": lambda bundle: cqp_deploy.evaluate(bundle, data={"test": (X, ANSWERS)}),
    "check": cqp_deploy.check,
    "energy": lambda bundle: cqp_deploy.energy(bundle, data=X, profiles="cmos45"),
}


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = bundled(CHIP, tmp_path_factory.mktemp("intact")).folder
    return folder, {name: command(folder).model_dump() for name, command in COMMANDS.items()}


def with_one_changed(arrays, stream):
    name = stream.choice([name for name, values in sorted(arrays.items()) if values.ndim > 1])
    values = arrays[name]
    reordered, rescaled = values[::-1].copy(), values // 4 * 2
    return arrays | {name: stream.choice([reordered, rescaled]).astype(values.dtype)}


def change(path, stream):
    if stream.random() < 0.15:
        path.rename(path.with_name(f"{path.name}.old"))
    elif path.suffix == ".safetensors":
        with safetensors.safe_open(path, "np") as file:
            header = file.metadata()
        arrays = with_one_changed(safetensors.numpy.load(path.read_bytes()), stream)
        safetensors.numpy.save_file(arrays, path, header)
    elif path.suffix == ".npz":
        with np.load(path) as arrays:
            changed = with_one_changed(dict(arrays), stream)
        np.savez(path, **changed)
    elif path.name == "bundle.json":
        manifest = json.loads(path.read_text())
        edits = [{"format_version": 1}, {"sha256": manifest["sha256"] | {"../other": "0"}}]
        path.write_text(json.dumps(manifest | stream.choice([*edits, {"sha256": {}}])))
    else:
        text = path.read_text()
        digit = stream.choice(list(re.finditer(r"\d", text)))
        path.write_text(f"{text[: digit.end()]}0{text[digit.end() :]}")


FILES = (
    *("chip.safetensors", "baseline.safetensors", "parameters.npz", "network.json"),
    *("check.npz", "bundle.json", "run.py", "input_coding.py"),
)


@pytest.mark.parametrize("seed", range(24))
def test_every_command_names_the_file_that_changed(intact, tmp_path, seed):
    folder, name = shutil.copytree(intact[0], tmp_path / "copy"), FILES[seed % len(FILES)]
    change(folder / name, random.Random(seed))
    for command in COMMANDS.values():
        try:
            result = command(folder)
        except InputError as error:
            result = error
        if isinstance(result, InputError):
            assert name in result.cause
            continue
        said = [w.text for w in result.warnings] if hasattr(result, "warnings") else result.notes
        assert any(text.startswith(name) for text in said)
        assert getattr(result, "predictions", list(ANSWERS)) == list(ANSWERS)
        assert getattr(result, "accuracy", 1) == 1


@pytest.mark.parametrize("added", ["notes.txt", "README.md", "chip.safetensors.bak", "numpy.py"])
def test_a_file_that_nothing_reads_changes_nothing(intact, tmp_path, added):
    folder = shutil.copytree(intact[0], tmp_path / "copy")
    (folder / added).write_text("mine")
    assert {name: command(folder).model_dump() for name, command in COMMANDS.items()} == intact[1]
    assert "has changed" not in str(intact[1])


def priced(bundle, profile):
    (cost,) = cqp_deploy.energy(bundle, data=X, profiles=profile).profiles.values()
    return cost


@pytest.mark.parametrize("seed", range(18))
def test_a_profile_is_read_whole_or_the_key_is_named(intact, tmp_path, seed):
    stream, lines = random.Random(seed), (_FOLDER / "loihi1.toml").read_text().splitlines()
    place = stream.choice([n for n, line in enumerate(lines) if "{ value" in line])
    key, _, figure = lines[place].partition(" = ")
    named, edited = [
        (f"{key}s", [f"{key}s = {figure}"]),
        ("unit", [f'{key} = {figure[:-1]}, unit = "nJ" }}']),
        (f"my_{key}", [lines[place], f"my_{key} = 1"]),
        (key, [f'{key} = "{stream.randint(1, 9)} k"']),
        (f"line {place + 2}", [lines[place], lines[place]]),
        (None, ["# a remark", "", lines[place]]),
    ][seed % 6]
    (tmp_path / "mine.toml").write_text("\n".join([*lines[:place], *edited, *lines[place + 1 :]]))
    if named is None:
        assert priced(intact[0], tmp_path / "mine.toml") == priced(intact[0], "loihi1")
        return
    with pytest.raises(InputError, match=named):
        priced(intact[0], tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("key", "count"),
    [("synop_dense", "synops_executed"), ("firing", "spikes"), ("message", "messages")],
)
def test_a_rescaled_price_changes_the_energy_by_its_count(intact, tmp_path, key, count):
    before = getattr(cqp_deploy.profiles("loihi1")[0].energy_pj, key).value
    Path(tmp_path / "mine.toml").write_text(
        f'extends = "loihi1"\n[energy_pj]\n{key} = {3 * before}'
    )
    usual, mine = (priced(intact[0], name) for name in ("loihi1", tmp_path / "mine.toml"))
    added = 1e12 * (mine.dynamic_joules - usual.dynamic_joules)
    assert added == pytest.approx(2 * before * getattr(usual, count))
    assert added > 0
