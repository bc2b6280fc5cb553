"""`verify --scheduler` on a real Dask cluster, whose workers are processes with folders of their own."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from advice import assert_mended
from distributed import Client, LocalCluster
from helpers import COMMAND, processes_mentioning, wait_until

import cqp_deploy
from cqp_deploy import SetupError
from cqp_deploy.backends.lava.verify import jobs, sizing

pytestmark = pytest.mark.slow
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Its address, and the workers' temporary folder."""
    folder = tmp_path_factory.mktemp("workers")
    with LocalCluster(n_workers=0, **LOCAL) as made, Client(made, set_as_default=False) as client:
        start = [sys.executable, "-m", "distributed.cli.dask_worker", made.scheduler_address]
        start += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        settings = {"cwd": folder.anchor, "env": os.environ | {"TMPDIR": str(folder)}}
        workers = [subprocess.Popen(start, **settings) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield made.scheduler_address, folder
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.parametrize("is_damaged", [False, True], ids=["sound", "damaged"])
def test_a_cluster_gives_the_local_result(is_damaged, cluster, bundle, monkeypatch):
    if is_damaged:
        arrays = dict(np.load(bundle / "parameters.npz"))
        np.savez(bundle / "parameters.npz", **arrays | {"0.input": arrays["0.input"][::-1]})
    monkeypatch.setattr(sizing, "usable_cores", lambda: 1)
    local = cqp_deploy.verify(bundle, samples=150)
    monkeypatch.setattr(sizing, "_STEPS_WORTH_A_START", 1)  # so that both workers get a share
    monkeypatch.setenv("CQP_LAVA_PYTHON", "none on this machine")
    shares = set()
    monkeypatch.setattr(
        jobs, "track_share", lambda done, _, total: shares.update(x / total for x in done)
    )
    assert cqp_deploy.verify(bundle, samples=150, scheduler=cluster[0]) == local
    assert len(shares) > 3  # the workers report more than the end of each job
    assert (local.passed, local.mismatches > 0) == (not is_damaged, is_damaged)
    assert not list(cluster[1].glob("cqp-*"))


def test_a_cluster_without_workers_is_not_waited_for(bundle, monkeypatch):
    monkeypatch.setattr("cqp_deploy.support.cluster._CONNECT_SECONDS", 2)
    with (
        LocalCluster(n_workers=0, **LOCAL) as empty,
        pytest.raises(SetupError, match="workers are up"),
    ):
        cqp_deploy.verify(bundle, scheduler=empty.scheduler_address)


def test_a_workers_failure_is_told_as_it_would_be_here(cluster, bundle, cli):
    result = cli("verify", bundle, "--scheduler", cluster[0], "--lava-python", "false")
    assert result.exit_code == 3
    assert "stopped with exit code 1" in " ".join(result.stderr.split())


def test_the_workers_stop_and_leave_nothing_when_the_command_is_killed(cluster, bundle, tmp_path):
    address, folder = cluster
    (hangs := tmp_path / "hangs").write_text("#!/bin/sh\nsleep 600\n")
    hangs.chmod(0o755)
    command = subprocess.Popen(
        [*COMMAND, "verify", bundle, "--scheduler", address, "--lava-python", hangs]
    )
    wait_until(lambda: processes_mentioning(str(folder / "cqp-")))
    command.kill()
    command.wait()
    wait_until(lambda: not (processes_mentioning(str(hangs)) or list(folder.glob("cqp-*"))), 60)


def test_a_bundle_in_c_needs_no_cluster(cluster, bundle, tmp_path):
    in_c = cqp_deploy.export(bundle, format="c", out=tmp_path / "c").bundle
    here = partial(cqp_deploy.verify, in_c, samples=2)
    assert_mended(
        "is verified on this machine", "--scheduler", partial(here, scheduler=cluster[0]), here
    )
