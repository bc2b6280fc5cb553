"""Call an API function, print its result or its error, and give the exit code."""

import json
import logging
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

from rich.console import Console
from rich.text import Text

from cqp_deploy.flow import command_line
from cqp_deploy.reporting.document import Detail, Section, at_detail
from cqp_deploy.reporting.report_views import terminal_report
from cqp_deploy.reporting.terminal import show
from cqp_deploy.reporting.views import prediction_lines, profile_sections, sections
from cqp_deploy.support.errors import CheckError, CqpError, SetupError
from cqp_deploy.support.machine import LESS_MEMORY, is_out_of_memory
from cqp_deploy.support.progress import log, showing_bars
from cqp_deploy.support.text import printable

_PIPED_WIDTH = 100


def execute(
    function: Callable[..., Any], arguments: dict[str, Any], as_json: bool, detail: Detail
) -> int:
    command = function.__name__
    out, err, quiet = _console(sys.stdout), _console(sys.stderr), detail == "quiet"
    command_line.set(shlex.join(["cqp-deploy", *sys.argv[1:]]))
    names = arguments.pop("names", None) or ()
    bars = nullcontext() if quiet else showing_bars(err)
    try:
        with _logging_to(err, quiet), bars, redirect_stdout(sys.stderr):
            result = function(*names, **arguments)
    except Exception as raised:
        error = SetupError("Memory ran out.", LESS_MEMORY) if is_out_of_memory(raised) else raised
        if not isinstance(error, CqpError):
            raise
        err.print(Text.assemble(("error: ", "bold red"), printable(str(error))), soft_wrap=True)
        if as_json:
            fields = {"error": error.cause, "remedy": error.remedy, "exit_code": error.exit_code}
            print(json.dumps(fields))
        return error.exit_code
    if as_json:
        print(json.dumps(_as_json(result)))
    elif command == "predict":
        sys.stdout.writelines(f"{line}\n" for line in prediction_lines(result))
    if not (as_json and quiet):
        shown = at_detail(_sections(command, result, arguments, bool(names)), detail)
        show(shown, err if as_json or command == "predict" else out)
    return _exit_code(command, result)


def _as_json(result: Any) -> Any:
    if isinstance(result, list):
        return {"profiles": {profile.name: profile.model_dump(mode="json") for profile in result}}
    return result.model_dump(mode="json")


def _sections(command: str, result: Any, arguments: dict[str, Any], named: bool) -> list[Section]:
    if command == "profiles":
        return profile_sections(result, detailed=named)
    if command in ("sweep", "reproduce"):
        return list(result.sections())
    if command in ("run", "optimize"):
        return terminal_report(result, Path(arguments["out"]))
    return sections(result)


def _exit_code(command: str, result: Any) -> int:
    if command == "doctor":
        return 0 if result.ok else SetupError.exit_code
    if command == "reproduce":
        return SetupError.exit_code if result.skipped else 0
    if command in ("run", "optimize", "export", "verify"):
        return 0 if result.passed else CheckError.exit_code
    if command == "report":  # it only shows a result, unless the bundle is no longer that result
        return CheckError.exit_code if result.verify.changed_files else 0
    return CheckError.exit_code if command == "check" and not result.fits else 0


def _console(file: TextIO) -> Console:
    if hasattr(file, "reconfigure"):
        file.reconfigure(errors="replace")  # a terminal without Unicode
    width = None if file.isatty() else shutil.get_terminal_size((_PIPED_WIDTH, 24)).columns
    return Console(file=file, width=width, markup=False, highlight=False, emoji=False)


@contextmanager
def _logging_to(console: Console, quiet: bool) -> Iterator[None]:
    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            console.print(Text(printable(record.getMessage()), style="dim"), soft_wrap=True)

    handler, level = Handler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
