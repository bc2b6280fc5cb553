"""The program as a whole: its commands, its help, and what bad input gets."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND
from typer.main import get_command

import cqp_deploy
from cqp_deploy.cli.app import app


def test_the_api_mirrors_the_commands():
    commands = {command.callback.__name__ for command in app.registered_commands}
    assert commands == {name for name in cqp_deploy.__all__ if name.islower()}
    assert all(callable(getattr(cqp_deploy, name)) for name in commands)


@pytest.mark.slow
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
    Path("newer").write_bytes(model_file.read_bytes().replace(b'version\\": 3', b'version\\": 9'))
    result = cli(
        *({"MODEL": model_file, "BUNDLE": exported}.get(word, word) for word in words.split()),
        "--json",
    )
    assert result.exit_code == json.loads(result.stdout)["exit_code"] == code
    (line,) = result.stderr.splitlines()
    assert re.search(f"^error: .*{message}", line)


@pytest.mark.slow
def test_the_shell_completes_commands_and_flags():
    def completed(line):
        asking = {
            "_CQP_DEPLOY_COMPLETE": "complete_bash",
            "COMP_WORDS": line,
            "COMP_CWORD": str(line.count(" ")),
        }
        return subprocess.run(
            COMMAND, env=os.environ | asking, capture_output=True, text=True
        ).stdout.split()

    assert completed("cqp-deploy pre") == ["predict"]
    assert completed("cqp-deploy run --spa") == ["--sparsity"]


def test_the_list_of_commands_cuts_no_summary_short(cli):
    listed = cli("--help").stdout.partition("Deploy a network:")[2]
    assert "Set up Lava if need be" in listed
    assert "..." not in listed


def test_the_panels_list_each_command_once(cli):
    listed = re.findall(r"^  ([a-z]+)  ", cli("--help").stdout, re.MULTILINE)
    assert sorted(listed) == sorted(get_command(app).commands)


@pytest.mark.parametrize("name", get_command(app).commands)
def test_the_panels_of_a_command_list_each_flag_once(cli, name):
    listed = re.findall(
        r"^  (?:-\w, )?(--[\w-]+)(?=[ ,\n])", cli(name, "--help").stdout, re.MULTILINE
    )
    flags = [max(flag.opts, key=len) for flag in get_command(app).commands[name].params]
    assert sorted(listed) == sorted(["--help", *(flag for flag in flags if flag.startswith("--"))])


def test_a_flag_stands_in_the_panel_of_its_topic(cli):
    panels = dict(
        panel.split(":\n", 1) for panel in cli("prune", "--help").stdout.split("\n\n")[2:]
    )
    assert "  --sparsity " in panels["Pruning"]
    assert "  --max-cores " in panels["Hardware"]
    assert "Verifying" not in panels
