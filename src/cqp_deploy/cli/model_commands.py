"""Commands that make a model, or take one all the way."""

from pathlib import Path
from typing import Annotated

from typer import Option

from cqp_deploy.cli import flags
from cqp_deploy.cli.flags import MODEL_FLAGS, text
from cqp_deploy.cli.forwarding import forwarded


@forwarded(MODEL_FLAGS)
def run(
    model: flags.ModelOrTrain = None,
    data: flags.Data = None,
    sparsity: flags.Sparsity = None,
    target: flags.Target = "loihi2",
    chips: flags.Chips = None,
    out: flags.Out = Path("out"),
    recipe: flags.Recipe = "tuned",
    max_fan_in: flags.MaxFanIn = None,
    max_cores: flags.MaxCores = None,
    subtract: flags.Subtract = "auto",
    objective: flags.Objective = "dynamic",
    hidden: flags.Hidden = None,
    neurons: flags.Neurons = None,
    lava_python: flags.LavaPython = None,
    samples: flags.VerifiedSamples = None,
    force: flags.Force = False,
) -> None:
    """Every stage, to a verified bundle and its report."""


@forwarded(MODEL_FLAGS)
def optimize(
    model: flags.ModelOrTrain = None,
    data: flags.Data = None,
    min_accuracy: Annotated[
        float | None, Option(help="The accuracy to keep, such as 0.975.")
    ] = None,
    max_drop: Annotated[
        float | None, Option(help="Or the percentage points that may be lost.")
    ] = None,
    target: flags.Target = "loihi2",
    chips: flags.Chips = None,
    max_cores: flags.MaxCores = None,
    time_budget: Annotated[float | None, text("Stop searching after this long.", "SECONDS")] = None,
    spiking_output: Annotated[
        bool, Option("--spiking-output", help="Keep the output as spikes, not sums.")
    ] = False,
    objective: flags.Objective = "dynamic",
    out: flags.Out = Path("out"),
    hidden: flags.Hidden = None,
    neurons: flags.Neurons = None,
    lava_python: flags.LavaPython = None,
    samples: flags.VerifiedSamples = None,
    force: flags.Force = False,
) -> None:
    """Find the least energy at a given accuracy. Run it again to resume."""


@forwarded(MODEL_FLAGS)
def train(
    data: flags.Data = None,
    out: flags.Out = Path("model.safetensors"),
    hidden: flags.Hidden = None,
    neurons: flags.Neurons = None,
    epochs: Annotated[int | None, Option(help="Default: the recipe's.")] = None,
    recipe: flags.Recipe = "tuned",
    surrogate: flags.Surrogate = "atan",
    force: flags.Force = False,
) -> None:
    """Train a spiking network."""


@forwarded(MODEL_FLAGS)
def prune(
    model: flags.Model = None,
    data: flags.Data = None,
    sparsity: flags.Sparsity = None,
    out: flags.Out = Path("pruned.safetensors"),
    method: Annotated[
        str, text("cqp, magnitude, gradient, saliency, random, qp, l1 or random-synapses.", "NAME")
    ] = "cqp",
    recipe: flags.Recipe = "tuned",
    max_fan_in: flags.MaxFanIn = None,
    max_cores: flags.MaxCores = None,
    target: flags.Target = "loihi2",
    chips: flags.Chips = None,
    alpha: flags.Alpha = 1.0,
    tau: flags.Tau = None,
    qp_lambda: Annotated[float | None, Option("--lambda", help="Use the QP's lambda form.")] = None,
    one_shot: Annotated[bool, Option("--one-shot", help="Prune all at once.")] = False,
    zombie_guard: Annotated[bool, Option(help="Keep pruned weights at zero in training.")] = True,
    surrogate: flags.Surrogate = "atan",
    epochs: flags.RoundEpochs = None,
    hidden: flags.Hidden = None,
    force: flags.Force = False,
) -> None:
    """Prune by criticality, to a sparsity or to a fit. If there is no model yet, train one first."""


@forwarded(MODEL_FLAGS)
def evaluate(model: flags.ModelOrBundle = None, data: flags.Data = None) -> None:
    """Score a model or a bundle on test data."""


@forwarded(MODEL_FLAGS)
def predict(model: flags.ModelOrBundle = None, data: flags.Data = None) -> None:
    """Print a model's or a bundle's answer for every sample."""


@forwarded(MODEL_FLAGS)
def inspect(model: flags.Model = None) -> None:
    """Show a model's layers, and what was assumed."""


COMMANDS = (run, optimize, train, prune, evaluate, predict, inspect)
