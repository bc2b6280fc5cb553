"""Whatever Lava or the user does, verification ends, and leaves nothing behind."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, processes_mentioning, wait_until

from cqp_deploy.backends.lava.verify import environment


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def with_temporary_folder(folder):
    """Lava's processes name their work folder, so they can be told from other tests'."""
    folder.mkdir()
    return os.environ | {"TMPDIR": str(folder)}


def test_a_child_that_dies_gives_exit_3_and_its_last_output(bundle, cli, tmp_path):
    result = cli(
        "verify", bundle, "--lava-python", script(tmp_path / "dies", "echo last words; exit 7")
    )
    assert result.exit_code == 3
    assert "exit code 7" in result.stderr
    assert "last words" in result.stderr


def test_a_child_that_hangs_is_ended_with_its_own_children(bundle, cli, tmp_path):
    hangs = script(tmp_path / "hangs", 'echo stuck; [ "$1" = inner ] || "$0" inner & sleep 600')
    result = cli("verify", bundle, "--lava-python", hangs, "--timeout", 1)
    assert result.exit_code == 3
    assert "time limit" in result.stderr
    assert "stuck" in result.stderr
    assert not processes_mentioning(str(hangs))


@pytest.mark.parametrize(
    "ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda s: s.name
)
def test_nothing_is_left_when_the_command_is_stopped(bundle, digits, tmp_path, ending):
    np.save(
        tmp_path / "many.npy", np.tile(digits.test.inputs, (300, 1))
    )  # so that Lava is still at work
    work = tmp_path / "work"
    command = subprocess.Popen(
        [*COMMAND, "verify", bundle, "--data", tmp_path / "many.npy"],
        env=with_temporary_folder(work),
        stderr=subprocess.PIPE,
        # A test run in the background would pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    job = wait_until(lambda: next(work.glob("*/*/input.bin"), None)).with_name("job.json")
    blocks = f"{json.loads(job.read_text())['memory_prefix']}*"
    assert processes_mentioning(str(work))
    assert list(Path("/dev/shm").glob(blocks)) or sys.platform != "linux"
    command.send_signal(ending)
    assert b"Traceback" not in command.communicate(timeout=60)[1]
    assert command.returncode == (-9 if ending == signal.SIGKILL else 130)
    wait_until(lambda: not processes_mentioning(str(work)), 20)
    assert not list(Path("/dev/shm").glob(blocks))
    assert not list(work.glob("cqp-*"))


@pytest.mark.parametrize("moment", ["verify.stage", "jobs.compare"])
def test_nothing_is_left_by_a_kill_before_or_after_lava_runs(bundle, tmp_path, moment):
    program = f"""
import os, sys, cqp_deploy
from cqp_deploy.backends.lava.verify import jobs, verify
{moment} = lambda *_: os.kill(os.getpid(), 9)
cqp_deploy.verify(sys.argv[1], samples=1)
"""
    work = tmp_path / "work"
    done = subprocess.run([sys.executable, "-c", program, bundle], env=with_temporary_folder(work))
    assert done.returncode == -9
    wait_until(lambda: not (processes_mentioning(str(work)) or list(work.glob("cqp-*"))), 20)


@pytest.mark.parametrize(
    ("ending", "cause"), [("os.kill(os.getpid(), 9)", "was killed"), ("1 / 0", "division by zero")]
)
def test_one_of_lavas_processes_that_dies_is_reported_at_once(bundle, cli, ending, cause):
    with (bundle / "lava_graph.py").open("a") as file:
        file.write("import os\nfrom lava.proc.lif import models\n")
        file.write(f"models.PyLifResetModelBitAcc.run_spk = lambda _: {ending}\n")
    result = cli("verify", bundle, "--samples", 1, "--trust-program")
    assert result.exit_code == 3
    assert cause in " ".join(result.stderr.split())


def test_verifications_under_spawn_in_a_thread_need_few_descriptors_and_leak_none(bundle, tmp_path):
    program = f"""
import multiprocessing, resource, secrets, sys
from concurrent.futures import ThreadPoolExecutor
import cqp_deploy, psutil

def verified(_):
    return cqp_deploy.verify(sys.argv[1], samples=2).passed, psutil.Process().num_fds()

resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
multiprocessing.set_start_method("spawn")
secrets.token_hex = lambda size: "{os.getpid():06x}"
with ThreadPoolExecutor(1) as notebook:
    passed, descriptors = zip(*notebook.map(verified, range(4)))
assert len(set(descriptors)) == 1, descriptors
print(sum(passed))
assert not any(name.partition(".")[0] == "lava" for name in sys.modules)
"""
    work = tmp_path / "work"
    done = subprocess.run(
        [sys.executable, "-c", program, bundle],
        env=with_temporary_folder(work),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout.strip()) == (0, "4"), done.stderr
    assert not processes_mentioning(str(work))
    assert not list(Path("/dev/shm").glob(f"c{os.getpid():06x}*"))


@pytest.fixture
def fresh_cache(tmp_path):
    if environment._installed_here("lava-nc"):
        pytest.skip("this interpreter has Lava, so no environment is ever made")
    environment.lava_python()  # fills uv's own cache
    variables = {key: value for key, value in os.environ.items() if key != "CQP_LAVA_PYTHON"}
    return variables | {"CQP_CACHE_DIR": str(tmp_path / "cache")}


@pytest.mark.slow
def test_a_killed_set_up_and_then_two_at_once_leave_one_sound_environment(fresh_cache, tmp_path):
    killed = subprocess.Popen([*COMMAND, "doctor"], env=fresh_cache, start_new_session=True)
    wait_until(lambda: list((tmp_path / "cache").glob("*.partial-*/new/bin")))
    os.killpg(killed.pid, signal.SIGKILL)
    killed.wait()
    assert not (tmp_path / "cache/lava-nc-0.10.0").exists()
    both = [
        subprocess.Popen([*COMMAND, "doctor"], env=fresh_cache, stderr=subprocess.PIPE)
        for _ in range(2)
    ]
    assert sum(b"Setting up Lava" in command.communicate(timeout=600)[1] for command in both) == 1
    assert [command.returncode for command in both] == [0, 0]
    assert [path.name for path in (tmp_path / "cache").iterdir() if path.is_dir()] == [
        "lava-nc-0.10.0"
    ]


def test_with_no_python_310_and_no_network_only_lava_is_missed(
    model_file, cli, tmp_path, monkeypatch
):
    (tmp_path / "bin").mkdir()
    script(tmp_path / "bin/python3.10", "exit 127")  # as a pyenv shim for an inactive version does
    for name in ("CQP_LAVA_PYTHON", "CONDA_EXE"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "PYENV_ROOT", "CQP_CACHE_DIR", "UV_PYTHON_INSTALL_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "empty"))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("UV_OFFLINE", "1")
    if sys.version_info[:2] == (3, 10):
        pytest.skip("this interpreter is a Python 3.10")
    for words in (
        ("export", model_file),
        ("check", model_file),
        ("energy",),
        ("evaluate", "bundle"),
    ):
        assert cli(*words).exit_code == 0
    for command in ("verify", "doctor", "run"):
        result = cli(command)
        assert result.exit_code == 3
        assert "Install Python 3.10" in " ".join(result.output.split())
