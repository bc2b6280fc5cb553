"""The program: a command for each function of the API, and how it ends."""

import ast
import atexit
import gc
import os
import signal
import sys
from collections.abc import Callable
from inspect import Signature
from typing import Annotated, Any

import typer

import cqp_deploy
from cqp_deploy.cli import flags, panels
from cqp_deploy.reporting.document import Detail
from cqp_deploy.support.machine import offers_huge_pages

app = typer.Typer(
    cls=panels.Program,
    help="Take a spiking neural network to Loihi, and prove it spike for spike in Lava.\n\n"
    "To see it work, try `cqp-deploy run --data digits`.",
    epilog="Exit codes: 0 done, 1 a check failed, 2 bad input, 3 the environment is at fault.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"cqp-deploy {cqp_deploy.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


def _command_for(function: ast.FunctionDef) -> Callable[..., None]:
    def command(as_json: bool, verbose: bool, quiet: bool, **given: Any) -> None:
        arguments = {name: flags.parsed(name, value) for name, value in given.items()}
        from cqp_deploy.cli.execution import execute  # it loads PyTorch

        detail: Detail = "quiet" if quiet else "verbose" if verbose else "usual"
        raise typer.Exit(execute(getattr(cqp_deploy, function.name), arguments, as_json, detail))

    parameters = flags.parameters(function)
    command.__name__ = function.name
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


for _function in flags.api_functions():
    _summary = (ast.get_docstring(_function) or "").partition("\n\n")[0]
    app.command(cls=panels.Command, help=_summary)(_command_for(_function))


def main() -> None:
    # Read when the libraries load: their idle threads then sleep soon, and leave the core to others.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    if offers_huge_pages():  # a large network would spend much of its time on page faults
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # Full collections walk all of PyTorch's objects as it loads, and again at exit, for seconds.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    # As an exception, a request to stop runs the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="cqp-deploy")
    except SystemExit as ending:
        # A sweep's threads may still be inside PyTorch, which aborts at exit.
        if ending.code == 130:
            sys.stderr.flush()
            os._exit(130)
        raise
