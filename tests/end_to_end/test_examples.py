import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import write_idx_folder

from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.backends.lava.verify.environment import lava_python
from cqp_deploy.simulation.integer_model import simulate_chip

EXAMPLES = Path(__file__).parents[2] / "examples"


def output_of(name, folder, *arguments, python=sys.executable):
    done = subprocess.run(
        [python, EXAMPLES / name, *arguments],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_mnist_to_loihi2_on_a_small_idx_folder(digits, tmp_path):
    assert "Mismatches in Lava: 0" in output_of(
        "mnist_to_loihi2.py", tmp_path, write_idx_folder(tmp_path / "idx", digits)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("own_snntorch_module.py", "Mismatches in Lava: 0"),
        ("nir_in_and_out.py", "recurrent1"),
        ("custom_profile.py", "on my-board: 5 cores on 2 chips"),
    ],
)
def test_example(name, expected, tmp_path):
    assert expected in output_of(name, tmp_path)


@pytest.mark.slow
def test_a_users_loop_gains_cqp_in_at_most_six_lines(tmp_path):
    lines = (EXAMPLES / "prune_in_own_loop.py").read_text().splitlines()
    assert len([line for line in lines if re.search("[Pp]runer|cqp_deploy", line)]) <= 6
    printed = output_of("prune_in_own_loop.py", tmp_path)
    assert "Weights that are zero: 80%" in printed
    assert float(re.search(r"Accuracy: ([\d.]+)%", printed)[1]) > 70


def test_the_graph_wired_into_a_lava_program(bundle, digits, tmp_path):
    raw = digits.test.inputs[:5]
    np.save(tmp_path / "samples.npy", raw)
    found = output_of("own_lava_program.py", tmp_path, bundle, "samples.npy", python=lava_python())
    assert found.split() == [
        str(int(n)) for n in simulate_chip(open_bundle(bundle).chip, raw).scores.argmax(dim=1)
    ]


def followed(name, tmp_path):
    """What each shell block of a tutorial prints."""
    page = (EXAMPLES.parent / "docs" / name).read_text("utf-8")
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = []
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            (tmp_path / code.split()[1]).write_text(code)
            continue
        done = subprocess.run(
            ["bash", "-ec", code],
            cwd=tmp_path,
            env=os.environ | path,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        printed.append(done.stdout)
    return printed


def test_the_guides_module_with_hand_written_neurons_is_imported(cli, tmp_path):
    page = (EXAMPLES.parent / "docs" / "deploy.md").read_text("utf-8")
    (tmp_path / "model.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    shown = cli("inspect", "--module", f"{tmp_path / 'model.py'}:Net").stdout
    assert re.search(r"hidden +zero +32 +2,048 +64 +0 +0.9 +1", shown)


@pytest.mark.slow
def test_the_tutorial_as_it_is_written(tmp_path):
    _, check, run, explain, predict, smaller = followed("tutorial.md", tmp_path)
    assert "fits on loihi2" in check
    assert re.search(r"Result +passed", run)
    assert float(re.search(r"Accuracy +([\d.]+)%", run)[1]) > 70
    assert "each decision was measured" in explain
    assert re.fullmatch(r"(\d\n){5}", predict)
    assert "with 0 mismatches\ntorch.Size([1, 10])" in smaller


@pytest.mark.slow
def test_the_detector_tutorial_as_it_is_written(tmp_path):
    _, run, listen, energy = (
        " ".join(x.split()) for x in followed("tutorial-detector.md", tmp_path)
    )
    assert "Result passed" in run
    assert "false alarms an hour" in run
    assert "Power 170 mW to 380 mW at 100 frames a second" in run
    assert "Real time yes" in run
    assert "Estimated at 10,000 frames a second" in energy
    found = json.loads((tmp_path / "out" / "report.json").read_text())["verify"]["detection"]
    assert found["events"] > 15
    assert found["misses"] + found["false_alarms"] < found["events"] / 2
    # Without a cut or a reset, nearly every alarm begins during a rattle.
    labels = np.loadtxt(tmp_path / "machine" / "test.csv", str, delimiter=",", skiprows=1)[:, 2]
    alarms = [round(100 * float(time)) for time in re.findall(r"at ([\d.]+) s", listen)]
    assert len(alarms) > 10
    assert (labels[alarms] == "rattle").mean() > 0.6
