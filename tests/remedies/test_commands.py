"""Follow the advice on flags, on files to write and on what a command needs from the machine."""

import errno
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import nir
import numpy as np
import pytest
import torch
from advice import assert_mended
from builders import random_inputs, random_network
from helpers import run_program, write_idx_folder

from cqp_deploy import check, doctor, energy, evaluate, export, predict, verify
from cqp_deploy.api import making
from cqp_deploy.backends.lava.verify import environment
from cqp_deploy.data.builtin import DownloadError
from cqp_deploy.ir.storage import save_network
from cqp_deploy.studies import paper_setup
from cqp_deploy.support.ownership import MANIFEST, is_ours

NETWORK = random_network((6, 5, 2), steps=2)
X = random_inputs(NETWORK, 24)
LABELLED = X, np.arange(24) % 2


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network(NETWORK, Path("model"))


@pytest.fixture
def small_bundle():
    return export("model", data=X).bundle


def test_scoring_and_answering_need_data():
    scored = assert_mended(
        "no labels to score",
        "--data",
        lambda: evaluate("model", data=X),
        lambda: evaluate("model", data=LABELLED),
    )
    answered = assert_mended(
        "nothing to answer", "--data", lambda: predict("model"), lambda: predict("model", data=X)
    )
    assert scored.accuracy == np.mean(answered.predictions == LABELLED[1])


def test_numbers_out_of_range(small_bundle):
    priced = partial(energy, small_bundle, data=X, profiles="cmos45")
    found = assert_mended(
        "--samples is", "--samples", lambda: priced(samples=0), lambda: priced(samples="all")
    )
    assert found.samples == len(X)
    fit = assert_mended(
        "--chips is", "--chips", lambda: check("model", chips=0), lambda: check("model", chips=2)
    )
    assert fit.cores_available == 240


def test_a_scaling_that_is_not_finite(tmp_path):
    module = torch.nn.Sequential(torch.nn.Linear(6, 4), torch.nn.ReLU(), torch.nn.Linear(4, 2))
    found = assert_mended(
        "its scaling is not finite",
        "--normalize --encoding",
        lambda: predict(module, data=X, normalize=(0, 1e-60), encoding="direct"),
        lambda: predict(module, data=X, normalize=(0, 1), encoding="direct"),
    )
    assert len(found.predictions) == len(X)


def test_a_profile_with_no_cores(small_bundle):
    found = assert_mended(
        "describes no cores",
        "--target --profile",
        lambda: export("model", target="cmos45"),
        lambda: energy(export("model", target="loihi1"), profiles="cmos45"),
    )
    assert list(found.profiles) == ["cmos45"]


def test_a_profile_with_no_times():
    from cqp_deploy.hardware.loading import _FOLDER

    before, _, after = (_FOLDER / "loihi2.toml").read_text().partition("[timing]")
    Path("timeless.toml").write_text(before + after[after.index("[chip]") :])
    Path("timed.toml").write_text('extends = "loihi2"\n[energy_pj]\nfiring = 40')
    done = assert_mended(
        "needs times",
        "--objective",
        lambda: export("model", target="timeless.toml", objective="latency"),
        lambda: export("model", target="timed.toml", objective="latency"),
    )
    assert done.spreading


@pytest.mark.slow
def test_a_format_that_cannot_express_a_reset():
    save_network(random_network((6, 5, 2), steps=2, reset="subtract"), Path("model"))
    exported = partial(export, "model", data=X)
    refused = partial(exported, format="netx", subtract="keep")
    assert_mended("Use --format lava. For a", "--format", refused, lambda: exported(format="lava"))
    assert_mended(
        "Use --format lava. For a", "--subtract", refused, lambda: refused(subtract="convert")
    )


@pytest.mark.slow
def test_a_delay_that_is_long_only_under_the_wrong_time_step():
    one = np.ones(2)
    neurons = nir.LIF(tau=0.01 * one, r=10 * one, v_leak=0 * one, v_threshold=one, v_reset=0 * one)
    graph = nir.NIRGraph.from_list(nir.Delay(np.full(6, 0.08)), nir.Linear(X[:2]), neurons)
    nir.write("late.nir", graph)
    checked = partial(check, "late.nir", steps=100)
    fit = assert_mended("Shorten the delay", "--dt", checked, lambda: checked(dt=5e-3))
    assert fit.layers[0].incoming[0].delay == 16


def test_places_where_no_bundle_can_go():
    def to(out, **flags):
        return lambda: export("model", out=out, **flags).bundle

    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("mine")
    written = [
        assert_mended("current folder cannot be replaced", "--out", to("."), to("a")),
        assert_mended("and is no folder", "--out", to("model"), to("b")),
        assert_mended("was not written by this command", "--out", to("mine"), to("c")),
        assert_mended(
            "was not written by this command", "--force", to("mine"), to("mine", force=True)
        ),
    ]
    assert all(is_ours(folder / "bundle.json", MANIFEST) for folder in written)
    assert Path("mine/notes.txt").read_text() == "mine"


def test_a_path_that_leads_through_a_file():
    assert_mended(
        "Choose another --out, as that path",
        "--out",
        lambda: export("model", out="model/bundle"),
        lambda: export("model", out="bundle"),
    )


def test_a_full_disk(monkeypatch):
    make = tempfile.TemporaryDirectory

    def unless_full(**place):
        if Path(place.get("dir", "")).name == "full":
            raise OSError(errno.ENOSPC, "No space left on device")
        return make(**place)

    monkeypatch.setattr(tempfile, "TemporaryDirectory", unless_full)
    assert_mended(
        "Free some space or choose",
        "--out",
        lambda: export("model", out="full/bundle"),
        lambda: export("model", out="roomy/bundle"),
    )


def test_a_device_that_is_not_there():
    assert_mended(
        "cannot use the device",
        "--device",
        lambda: predict("model", data=X, device="cuda:99"),
        lambda: predict("model", data=X, device="cpu"),
    )


@pytest.mark.slow
def test_too_little_time_for_lava(small_bundle):
    verified = partial(verify, small_bundle, data=X)
    assert_mended(
        "did not finish within the time limit",
        "--timeout --samples",
        lambda: verified(timeout=0.01),
        lambda: assert_mended(
            "--timeout is",
            "--timeout",
            lambda: verified(timeout=0),
            lambda: verified(timeout=600, samples=2),
        ),
    )


@pytest.mark.slow
def test_a_program_that_is_not_ours(small_bundle):
    with (small_bundle / "run.py").open("a") as program:
        program.write("# mine\n")
    verified = partial(verify, small_bundle, data=X, samples=1)
    found = assert_mended(
        "is not a program that cqp-deploy wrote",
        "--trust-program",
        verified,
        lambda: verified(trust_program=True),
    )
    assert (found.mismatches, found.changed_files) == (0, ["run.py"])


@pytest.mark.slow
def test_no_extension_for_a_chip(small_bundle):
    def printed(*flags):
        done = run_program(small_bundle.absolute(), *flags)
        return done.stdout + done.stderr

    said = assert_mended(
        "needs Intel's Lava extension", "--hardware", lambda: printed("--hardware"), printed
    )
    assert said.split()[0] in ("0", "1")


@pytest.mark.slow
def test_no_lava_and_no_way_to_install_it(monkeypatch, tmp_path):
    python = environment.lava_python()
    monkeypatch.delenv("CQP_LAVA_PYTHON", raising=False)
    monkeypatch.setattr(environment, "_installed_here", lambda _: False)
    for name in ("CQP_CACHE_DIR", "UV_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("UV_OFFLINE", "1")

    def findings(**flags):
        return [finding.detail for finding in doctor(**flags).findings]

    given = findings(lava_python=python)
    assert any("lava-nc 0.10.0 in" in finding for finding in given)
    missing = partial(findings, lava_python="nowhere")
    assert_mended("is not a program that can run", "--lava-python", missing, lambda: given)
    assert_mended("). Install Python 3.10", "--lava-python", findings, lambda: given)
    monkeypatch.setattr(environment, "_INSTALL_SECONDS", 0)
    assert_mended("within an hour", "--lava-python", findings, lambda: given)


@pytest.mark.slow
def test_experiments_whose_data_cannot_be_downloaded(cli, monkeypatch, digits):
    load = paper_setup.load_dataset

    def offline(source):
        if source in ("mnist", "fashion-mnist"):
            raise DownloadError(f"{source} cannot be downloaded.", "Connect to the network.")
        return load(source)

    monkeypatch.setattr(paper_setup, "load_dataset", offline)
    tiny = replace(paper_setup.QUICK, samples=40, hidden=(8,), dense_epochs=1)
    monkeypatch.setattr(making, "QUICK", tiny)
    few = replace(digits, train=digits.train.select(slice(100)))
    for name in ("mnist", "fashion-mnist"):
        write_idx_folder(Path("data") / name, few)
    command = partial(cli, "reproduce", "kl", "--quick")
    done = assert_mended(
        "Pass --data with a folder", "--data", command, lambda: command("--data", "data")
    )
    assert done.exit_code == 0
