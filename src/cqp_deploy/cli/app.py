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
from cqp_deploy.cli import flags
from cqp_deploy.reporting.document import Detail

_COMMANDS = {
    "run": "Every stage, to a verified bundle and its report.",
    "optimize": "Find the least energy at a given accuracy. Run it again to resume.",
    "train": "Train a spiking network.",
    "prune": "Prune by criticality, to a sparsity or to a fit. "
    "If there is no model yet, train one first.",
    "evaluate": "Score a model or a bundle on test data.",
    "predict": "Print a model's or a bundle's answer for every sample.",
    "inspect": "Show a model's layers, and what was assumed.",
    "check": "Estimate whether a model or a bundle fits.",
    "export": "Drop the time steps that barely change the answer, quantise, and write a bundle.",
    "verify": "Compare every spike in real Lava with PyTorch's.",
    "energy": "Count a bundle's operations, and price them.",
    "report": "Show a report again, and rebuild its page.",
    "profiles": "List hardware profiles, or show their figures.",
    "doctor": "Set up Lava if need be, and check that it runs.",
    "sweep": "Compare methods over sparsities and seeds. Run it again to resume.",
    "reproduce": "Repeat the paper's experiments.",
}

app = typer.Typer(
    help="Take a spiking neural network to Loihi, and prove it spike for spike in Lava.",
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


_functions = flags.api_functions()
for _name, _summary in _COMMANDS.items():
    app.command(help=_summary)(_command_for(_functions[_name]))


def main() -> None:
    # Read when the libraries load: their idle threads then sleep soon, and leave the core to others.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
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
