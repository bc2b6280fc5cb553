"""From a function's result or error to what is printed, and the exit code."""

import json

import pytest

from cqp_deploy import CheckError, InputError, SetupError
from cqp_deploy.cli.execution import execute
from cqp_deploy.reporting.results import Diagnosis, Finding
from cqp_deploy.support.progress import log


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (CheckError("Too large.", "Prune."), 1),
        (InputError("No file.", "Name one."), 2),
        (SetupError("No Lava.", "Install it."), 3),
        (RuntimeError("CUDA out of memory"), 3),
    ],
)
def test_an_error_is_one_line_and_one_object_with_its_exit_code(capsys, error, code):
    def train():
        raise error

    assert execute(train, {}, True, "usual") == code
    printed = capsys.readouterr()
    fields = json.loads(printed.out)
    assert fields["exit_code"] == code
    assert printed.err == f"error: {fields['error']} {fields['remedy']}\n"


def test_a_fault_of_ours_keeps_its_traceback():
    with pytest.raises(ZeroDivisionError):
        execute(lambda: 1 / 0, {}, False, "usual")


@pytest.mark.parametrize(("ok", "code"), [(True, 0), (False, 3)])
@pytest.mark.parametrize("detail", ["usual", "quiet"])
def test_with_json_all_else_goes_to_stderr_and_quiet_drops_the_progress(capsys, ok, code, detail):
    def doctor():
        print("a library's chatter")
        log.info("our progress")
        return Diagnosis(ok=ok, findings=[Finding(name="Lava", ok=ok, detail="somewhere")])

    assert execute(doctor, {}, True, detail) == code
    printed = capsys.readouterr()
    assert json.loads(printed.out)["ok"] == ok
    assert "chatter" in printed.err
    assert ("our progress" in printed.err) == ("somewhere" in printed.err) == (detail == "usual")
