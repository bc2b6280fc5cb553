"""Commands about the chip: fit, export, verification and energy."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cqp_deploy.cli import flags
from cqp_deploy.cli.flags import DATA_FLAGS, MODEL_FLAGS, text
from cqp_deploy.cli.forwarding import forwarded


@forwarded(MODEL_FLAGS)
def check(
    model: flags.ModelOrBundle = None,
    target: Annotated[
        str | None,
        text("The chip's profile. Default: a bundle's own, or else loihi2.", "NAME|FILE"),
    ] = None,
    chips: flags.Chips = None,
    data: flags.Data = None,
    max_cores: flags.MaxCores = None,
    max_fan_in: flags.MaxFanIn = None,
    subtract: flags.Subtract = "auto",
) -> None:
    """Estimate whether a model or a bundle fits."""


@forwarded(MODEL_FLAGS)
def export(
    model: flags.Model = None,
    target: flags.Target = "loihi2",
    chips: flags.Chips = None,
    data: flags.Data = None,
    format: Annotated[str, text("What the bundle holds.", "lava|netx|nir")] = "lava",
    out: flags.Out = Path("bundle"),
    subtract: flags.Subtract = "auto",
    objective: flags.Objective = "dynamic",
    max_cores: Annotated[int | None, Option(help="The most cores that it may take.")] = None,
    force: flags.Force = False,
) -> None:
    """Drop the time steps that barely change the answer, quantise, and write a bundle."""


@forwarded(DATA_FLAGS)
def verify(
    bundle: flags.Bundle = None,
    data: flags.Data = None,
    samples: flags.Samples = None,
    lava_python: flags.LavaPython = None,
    timeout: Annotated[
        float | None,
        text(
            "Lava's time limit. Default: estimated from the network's size and the number of samples.",
            "SECONDS",
        ),
    ] = None,
    trust_program: Annotated[
        bool, Option("--trust-program", help="Run the bundle's program even if it was edited.")
    ] = False,
) -> None:
    """Compare every spike in real Lava with PyTorch's."""


@forwarded(DATA_FLAGS)
def energy(
    bundle: flags.Bundle = None,
    data: flags.Data = None,
    profiles: Annotated[
        list[str] | None, text("May be repeated. Default: all.", "NAME|FILE", "--profile")
    ] = None,
    samples: flags.Samples = None,
) -> None:
    """Count a bundle's operations, and price them."""


@forwarded()
def report(
    folder: Annotated[
        Path | None, Argument(help="What `run` or `optimize` wrote. Default: the last one here.")
    ] = None,
    out: Annotated[Path | None, Option("--out", "-o", help="Default: report.html there.")] = None,
    force: flags.Force = False,
) -> None:
    """Show a report again, and rebuild its page."""


@forwarded()
def profiles(
    names: Annotated[list[str] | None, Argument(help="Profiles or files to show in full.")] = None,
) -> None:
    """List hardware profiles, or show their figures."""


@forwarded()
def doctor(lava_python: flags.LavaPython = None) -> None:
    """Set up Lava if need be, and check that it runs."""


COMMANDS = (check, export, verify, energy, report, profiles, doctor)
