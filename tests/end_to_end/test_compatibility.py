"""What each release stored must open in every later one. Add a fixture for each new format."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import cqp_deploy

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*.zip"))


def keys(value, path=""):
    if isinstance(value, dict):
        return {
            path,
            *(key for name, item in value.items() for key in keys(item, f"{path}/{name}")),
        }
    return keys(value[0], path) if isinstance(value, list) and value else {path}


@pytest.mark.slow
@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.stem)
def test_a_stored_model_bundle_profile_and_report_open_whole(fixture, tmp_path):
    with zipfile.ZipFile(fixture) as archive:
        archive.extractall(tmp_path)
    then = json.loads((tmp_path / "report.json").read_text())
    accuracy = {stage["name"]: stage["accuracy"] for stage in then["stages"]}

    assert cqp_deploy.evaluate(tmp_path / "pruned.safetensors").accuracy == pytest.approx(
        accuracy["pruned"], abs=0.003
    )
    verified = cqp_deploy.verify(tmp_path / "bundle")
    assert (verified.passed, verified.accuracy, verified.synops_lava) == (
        True,
        accuracy["lava"],
        then["verify"]["synops_lava"],
    )
    priced = cqp_deploy.energy(tmp_path / "bundle", profiles=tmp_path / "board.toml").profiles[
        "board"
    ]
    assert priced.dynamic_joules / then["energy"]["profiles"]["board"][
        "dynamic_joules"
    ] == pytest.approx(1)
    assert keys(cqp_deploy.report(tmp_path).model_dump(mode="json")) >= keys(then)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stream", "stream-in-c", "convolution", "convolution-in-c"])
def test_the_newer_kinds_of_bundle_verify_and_answer_as_they_did(name, tmp_path):
    """A stream of adaptive neurons with delays; and a convolution with a pooling."""
    with zipfile.ZipFile(FIXTURES[0].with_name("kinds-of-format-3.zip")) as archive:
        archive.extractall(tmp_path)
    kind = name.removesuffix("-in-c")
    samples, answers = (np.load(tmp_path / f"{kind}-{part}.npy") for part in ("samples", "answers"))
    verified = cqp_deploy.verify(tmp_path / name, data=samples)
    assert (verified.is_exact, verified.changed_files) == (True, [])
    assert cqp_deploy.predict(tmp_path / name, data=samples).predictions == answers.tolist()
