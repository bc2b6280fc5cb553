"""Commands that compare pruning methods."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cqp_deploy.cli import flags
from cqp_deploy.cli.flags import MODEL_FLAGS, text
from cqp_deploy.cli.forwarding import forwarded

_EXPERIMENTS = (
    "parameters, references, criticality, cliff, kl, qp, lambda, methods, sensitivity, ablation, "
    "mnist, fashion-mnist, energy, surrogates. Default: all."
)


@forwarded({name: flag for name, flag in MODEL_FLAGS.items() if name != "seed"})
def sweep(
    model: flags.ModelOrTrain = None,
    data: flags.Data = None,
    methods: Annotated[str, text("As for `prune --method`.", "NAME,NAME")] = "cqp,magnitude,random",
    sparsities: Annotated[str, text("Shares to remove.", "S,S")] = "0,0.5,0.7,0.9",
    seeds: Annotated[
        str, text("Without a model, each trains its own.", "N,N", "--seeds", "--seed")
    ] = "0,1,2",
    out: flags.Out = Path("sweep"),
    recipe: flags.Recipe = "tuned",
    alpha: flags.Alpha = 1.0,
    tau: flags.Tau = None,
    epochs: flags.RoundEpochs = None,
    surrogate: flags.Surrogate = "atan",
    hidden: flags.Hidden = None,
    target: flags.Target = "loihi2",
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
) -> None:
    """Compare methods over sparsities and seeds. Run it again to resume."""


@forwarded()
def reproduce(
    names: Annotated[list[str] | None, Argument(help=_EXPERIMENTS)] = None,
    quick: Annotated[bool, Option("--quick", help="One seed and few samples: minutes.")] = False,
    data: Annotated[
        Path | None, Option(help="Holds mnist/ and fashion-mnist/. Default: download.")
    ] = None,
    out: flags.Out = Path("reproduction"),
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
) -> None:
    """Repeat the paper's experiments."""


COMMANDS = (sweep, reproduce)
