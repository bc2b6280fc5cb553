"""Turn a signature into a command that calls the API function of the same name."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from cqp_deploy.cli.flags import Shared, parsed

Declaration = Callable[..., None]

_OUTPUT_FLAGS: Shared = {
    "as_json": (
        Annotated[
            bool, typer.Option("--json", help="Print one JSON object, and all else on stderr.")
        ],
        False,
    ),
    "verbose": (Annotated[bool, typer.Option("--verbose", "-v", help="Print every table.")], False),
    "quiet": (
        Annotated[
            bool,
            typer.Option("--quiet", "-q", help="Print the result alone: no progress, no notes."),
        ],
        False,
    ),
}


def forwarded(shared: Shared | None = None) -> Callable[[Declaration], Declaration]:
    """The declaration gives the command's own flags and its help. `shared` flags are added."""

    def decorate(declaration: Declaration) -> Declaration:
        @functools.wraps(declaration)
        def command(as_json: bool, verbose: bool, quiet: bool, **given: Any) -> None:
            from cqp_deploy.cli.execution import execute

            arguments = {name: parsed(name, value) for name, value in given.items()}
            detail: Literal["quiet", "usual", "verbose"] = (
                "quiet" if quiet else "verbose" if verbose else "usual"
            )
            raise typer.Exit(execute(declaration.__name__, arguments, as_json, detail))

        signature = inspect.signature(declaration)
        added = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
            )
            for name, (kind, default) in ((shared or {}) | _OUTPUT_FLAGS).items()
        ]
        parameters = [*signature.parameters.values(), *added]
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate
