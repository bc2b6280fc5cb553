"""The program: its commands, and how it ends."""

import atexit
import gc
import os
import signal
import sys
from typing import Annotated

import typer

from cqp_deploy.cli import bundle_commands, model_commands, study_commands
from cqp_deploy.support.version import __version__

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
        print(f"cqp-deploy {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


for _command in (*model_commands.COMMANDS, *bundle_commands.COMMANDS, *study_commands.COMMANDS):
    app.command()(_command)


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
        if (
            ending.code == 130
        ):  # a sweep's threads may still be inside PyTorch, which aborts at exit
            sys.stderr.flush()
            os._exit(130)
        raise
