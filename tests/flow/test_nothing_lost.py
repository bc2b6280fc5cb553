"""The user's files stay, and so does what was trained."""

import errno
import json
import subprocess
from pathlib import Path

import pytest
import torch
from builders import SEED
from helpers import COMMAND, contents, wait_until

import cqp_deploy
from cqp_deploy.support import machine
from cqp_deploy.training import loop

SMALL = ("--hidden", 8)


@pytest.mark.parametrize(
    ("words", "theirs"),
    [
        ("train -o mine.csv", "mine.csv"),
        ("prune MODEL -o mine.csv", "mine.csv"),
        ("export MODEL", "bundle/bundle.json"),
        *(
            ("run MODEL", f"out/{name}")
            for name in ("report.html", "report.json", "deployed.safetensors")
        ),
        *(("optimize MODEL --max-drop 1", f"out/frontier.{kind}") for kind in ("csv", "png")),
        *(("sweep MODEL", f"sweep/{name}") for name in ("sweep.csv", "accuracy-energy.png")),
        *(("sweep MODEL", f"sweep/{name}") for name in ("sweep.tex", "integer-energy.pdf")),
        ("reproduce kl --quick", "reproduction/kl.md"),
    ],
)
def test_no_command_replaces_a_file_that_it_did_not_write(cli, model_file, tmp_path, words, theirs):
    Path(theirs).parent.mkdir(exist_ok=True)
    Path(theirs).write_text('{"mine": 1}')
    done = cli(*(model_file if word == "MODEL" else word for word in words.split()))
    assert (done.exit_code, "--force" in done.stderr) == (2, True)
    assert contents(tmp_path) == {theirs: b'{"mine": 1}'}


@pytest.mark.slow
def test_an_empty_file_our_own_or_a_forced_one_is_replaced(cli):
    Path("empty").touch()
    Path("mine").write_text("data")
    for name, *flags in (["empty"], ["empty"], ["mine", "--force"]):
        assert cli("train", *SMALL, "--epochs", 1, "-o", name, *flags).exit_code == 0
    assert Path("mine").read_bytes() == Path("empty").read_bytes()


def test_files_that_were_added_to_a_bundle_or_edited_survive_the_next_export(model_file, bundle):
    before = contents(bundle)
    for name in ("run.py", "README.md", "model.nir"):
        (bundle / name).write_text("mine")
    cqp_deploy.export(model_file, out=bundle)
    kept = dict.fromkeys(("run-kept.py", "README-kept.md", "model.nir"), b"mine")
    assert contents(bundle) == before | kept


def test_a_run_removes_what_an_earlier_search_left(cli, model_file):
    cli("optimize", model_file, "--max-drop", 5, "--time-budget", 0.01, "--samples", 2)
    assert Path("out/frontier.png").exists()
    assert cli("report", "-o", "out/deployed.safetensors").exit_code == 2
    Path("out/notes.txt").write_text("mine")
    assert cli("run", model_file, "--sparsity", 0, "--samples", 2).exit_code == 0
    assert {path.name for path in Path("out").iterdir()} == {
        *("bundle", "cache", "deployed.safetensors", "notes.txt", "report.html", "report.json")
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "updates", "kept"),
    [
        (["train"], 300, "unfinished.safetensors"),
        (["prune"], 820, "unfinished.safetensors"),
        (["run"], 300, "out/unfinished.safetensors"),
        (["run"], 820, "out/unfinished.safetensors"),
        (["optimize", "--max-drop", 1], 820, "out/unfinished.safetensors"),
    ],
)
def test_ctrl_c_keeps_the_trained_network(cli, easy_file, monkeypatch, words, updates, kept):
    """Training takes 800 updates. The later ones are for pruning."""
    count = iter(range(updates))

    def step(*arguments, real=loop._Adam.step):
        if next(count, None) is None:
            raise KeyboardInterrupt
        real(*arguments)

    monkeypatch.setattr(loop._Adam, "step", step)
    done = cli(*words, "--hidden", 24, "--data", easy_file, "--seed", SEED)
    assert (done.exit_code, f"kept in {kept}" in done.stderr) == (130, True)
    assert cqp_deploy.evaluate(kept).accuracy > 0.9


def test_training_that_cannot_fit_in_memory_is_refused_before_it_starts(cli, monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 10**9)
    done = cli("train", "--hidden", 4000, "--steps", 30_000, "--json")
    assert done.exit_code == 3
    assert "needs about 2.4 GB" in json.loads(done.stdout)["error"]


@pytest.mark.slow
def test_running_out_of_memory_exits_3_with_a_remedy(cli, monkeypatch):
    monkeypatch.setattr(loop._Adam, "step", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    done = cli("train", *SMALL)
    assert (done.exit_code, "Memory ran out. Use fewer --steps" in done.stderr) == (3, True)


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


@pytest.mark.slow
def test_a_new_network_that_will_not_fit_is_said_before_it_is_trained(cli, tmp_path):
    (tmp_path / "tiny.toml").write_text('extends = "loihi2"\n[core]\nfan_in = 20')
    result = cli("run", "--hidden", 8, "--sparsity", 0, "--target", tmp_path / "tiny.toml")
    assert result.exit_code == 1
    assert result.stderr.index("it will not fit. Layer 'fc1'") < result.stderr.index("Training")


@pytest.mark.slow
def test_a_failed_verification_keeps_what_was_trained(cli):
    result = cli("run", "--hidden", 16, "--sparsity", 0, "--seed", SEED, "--lava-python", "false")
    assert result.exit_code == 3
    assert cqp_deploy.evaluate("out/unfinished.safetensors").accuracy > 0.8
