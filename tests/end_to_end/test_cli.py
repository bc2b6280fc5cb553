import errno
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from builders import SEED
from helpers import COMMAND, contents, wait_until

import cqp_deploy
from cqp_deploy.cli.app import app


def test_each_command_needs_few_flags_and_gives_its_keys(cli):
    def result(*words):
        done = cli(*words, "--json")
        assert done.exit_code == 0, done.stderr
        return json.loads(done.stdout)

    assert (
        result("train", "--hidden", "24", "--epochs", 5)["accuracy"]
        == result("evaluate")["accuracy"]
        > 0.9
    )
    pruned = result("prune", "model.safetensors", "--epochs", 1)
    assert (pruned["column_sparsity"], pruned["max_fan_in"]) == (44 / 64, 24)
    assert result("inspect")["inputs"] == 20
    assert {"fits": True, "cores": 2, "violations": []}.items() <= result(
        "check", "--target", "loihi2"
    ).items()
    exported, verified = (
        result("export", "--target", "loihi2"),
        result("verify", "--samples", "all"),
    )
    assert (verified["samples"], verified["mismatches"], verified["accuracy"]) == (
        360,
        0,
        exported["accuracy"],
    )
    assert verified["synops_torch"] == verified["synops_lava"] > 0 < verified["values_compared"]
    assert verified["backend"].startswith("lava-nc 0.10.0")
    energy = result("energy", "--profile", "loihi1", "--profile", "cmos45")["profiles"]
    assert list(energy) == ["loihi1", "cmos45"]
    assert {"synops", "neuron_updates", "dynamic_joules", "basis"} <= set(energy["loihi1"])
    report = result("run", "pruned.safetensors", "--sparsity", 0)
    assert [stage["name"] for stage in report["stages"]] == [
        "dense",
        "pruned",
        "adapted",
        "truncated",
        "quantized",
        "lava",
    ]
    assert report["energy_reduction"] == report["energy"]["profiles"]["loihi2"]["reduction"]
    assert result("report") == report
    assert result("check", "out")["cores"] == report["fit"]["cores"]
    assert result("doctor")["ok"]
    assert len(result("profiles")["profiles"]) == 6
    assert "derived" in cli("profiles", "loihi2").stdout


def test_the_api_mirrors_the_commands():
    commands = {command.callback.__name__ for command in app.registered_commands}
    assert commands == {name for name in cqp_deploy.__all__ if name.islower()}
    assert all(callable(getattr(cqp_deploy, name)) for name in commands)


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "run", "--help"],
        capture_output=True,
        text=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--sparsity" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"torch", "numpy", "matplotlib"}


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("run --sparsity 1.5", 2, "sparsity of 1.5 is out of range"),
        ("prune --sparsity nan", 2, "out of range"),
        ("run --target loihi3", 2, "'loihi3' is neither.*loihi2"),
        ("export MODEL --target truenorth", 2, "cannot be a target"),
        ("export MODEL --format onnx", 2, "lava, netx, nir"),
        ("export absent.pt", 2, "does not exist"),
        ("export", 2, "No model was given"),
        ("export MODEL --out .", 2, "current folder"),
        ("export MODEL --out wide.npz", 2, "already exists"),
        ("verify", 2, "not a bundle"),
        ("verify BUNDLE --samples none", 2, "number from 1 up"),
        ("verify BUNDLE --lava-python absent", 3, "not a program"),
        ("evaluate MODEL --data wide.npz", 2, "takes 64 inputs, but the data has 65"),
        ("evaluate MODEL --data nan.npz", 2, "NaN"),
        ("evaluate MODEL --data cifar", 2, "digits, synthetic"),
        ("evaluate MODEL --beta 0.5", 2, "--beta does not apply"),
        ("evaluate truncated", 2, "truncated or damaged"),
        ("evaluate newer", 2, "format version 9.*Upgrade"),
        ("train --steps 0", 2, "steps"),
        ("train --hidden 8,0", 2, "positive"),
        ("train --hidden 8x3", 2, "'8x3' is not a layer.*12c5"),
        ("train --hidden 8,4c3", 2, "'4c3' follows a layer that has no rows"),
        ("train --hidden 4c5,p2,4c5", 2, "'conv2' slides a 5×5 window over an input of 4×2×2"),
        ("train --events counts", 2, "--events does not apply"),
        ("train --events all", 2, "events.*spikes.*counts"),
        ("train --normalize 0,0", 2, "normalize"),
        ("train --device cuda:99", 3, "--device cpu"),
        ("train --out wide.npz/model", 2, "Cannot write"),
        ("prune MODEL --method best", 2, "cqp, magnitude"),
        ("optimize MODEL", 2, "exactly one goal"),
        ("optimize MODEL --min-accuracy 97.5", 2, "fraction"),
        ("reproduce table9", 2, "cliff"),
    ],
)
def test_bad_input_gets_one_message_and_its_exit_code(
    cli, model_file, exported, words, code, message
):
    np.savez("wide.npz", x=np.ones((20, 65)), y=np.arange(20) % 2)
    np.savez("nan.npz", x=np.full((20, 64), np.nan), y=np.arange(20) % 2)
    Path("truncated").write_bytes(model_file.read_bytes()[:-9])
    Path("newer").write_bytes(model_file.read_bytes().replace(b'version\\": 2', b'version\\": 9'))
    result = cli(
        *({"MODEL": model_file, "BUNDLE": exported}.get(word, word) for word in words.split()),
        "--json",
    )
    assert result.exit_code == json.loads(result.stdout)["exit_code"] == code
    (line,) = result.stderr.splitlines()
    assert re.search(f"^error: .*{message}", line)


@pytest.mark.parametrize(
    "words",
    [("export", "--out", "bundle"), ("prune", "--epochs", 0, "--out", "bundle/chip.safetensors")],
)
def test_a_full_disk_leaves_earlier_outputs_whole(
    cli, model_file, bundle, tmp_path, monkeypatch, words
):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(tmp_path)
    monkeypatch.setattr("os.fsync", full)
    result = cli(words[0], model_file, "--seed", 1, *words[1:])
    assert result.exit_code == 3
    assert "No space left" in result.stderr
    assert contents(tmp_path) == before


def test_a_kill_while_writing_leaves_earlier_outputs_whole_and_the_next_run_works(
    model_file, bundle, tmp_path
):
    (bundle / "mine.txt").write_text("keep me")
    before = contents(bundle)
    command = subprocess.Popen(
        [*COMMAND, "run", model_file, "--sparsity", "0", "--seed", "1", "--out", tmp_path]
    )
    wait_until(lambda: list(tmp_path.glob(".bundle.partial-*/new/parameters.npz")))
    command.kill()
    command.wait()
    assert contents(bundle) == before
    assert cqp_deploy.run(model_file, sparsity=0, seed=1, out=tmp_path).passed
    assert contents(bundle) != before
    assert (bundle / "mine.txt").read_text() == "keep me"
    assert not list(tmp_path.glob(".*"))


def test_a_new_network_that_will_not_fit_is_said_before_it_is_trained(cli, tmp_path):
    (tmp_path / "tiny.toml").write_text('extends = "loihi2"\n[core]\nfan_in = 20')
    result = cli("run", "--hidden", 8, "--sparsity", 0, "--target", tmp_path / "tiny.toml")
    assert result.exit_code == 1
    assert result.stderr.index("it will not fit. Layer 'fc1'") < result.stderr.index("Training")


def test_a_failed_verification_keeps_what_was_trained(cli):
    result = cli("run", "--hidden", 16, "--sparsity", 0, "--seed", SEED, "--lava-python", "false")
    assert result.exit_code == 3
    assert cqp_deploy.evaluate("out/unfinished.safetensors").accuracy > 0.6
