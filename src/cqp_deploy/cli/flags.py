"""Flags that several commands have."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option


def text(help_text: str, metavar: str, *names: str) -> Any:
    return Option(*names, help=help_text, metavar=metavar)


Model = Annotated[
    Path | None,
    Argument(
        help="Ours, an snnTorch checkpoint, NIR or netx. Default: the last one made here.",
        show_default=False,
    ),
]
ModelOrTrain = Annotated[
    Path | None,
    Argument(
        help="Ours, an snnTorch checkpoint, NIR or netx. Default: train one.", show_default=False
    ),
]
ModelOrBundle = Annotated[
    Path | None,
    Argument(help="A model or a bundle. Default: the last model made here.", show_default=False),
]
Bundle = Annotated[
    Path | None,
    Argument(
        help="A bundle, or the folder that `run` wrote. Default: the last one made here.",
        show_default=False,
    ),
]
Force = Annotated[bool, Option("--force", help="Replace files that this command did not write.")]
Data = Annotated[
    str | None,
    text(
        "digits, synthetic, mnist, fashion-mnist, or a path. "
        "Default: the model's own; for a new model, digits.",
        "NAME|PATH",
    ),
]
Out = Annotated[Path, Option("--out", "-o", help="Where to write.")]
Target = Annotated[str, text("loihi2, loihi1, or a TOML profile.", "NAME|FILE")]
Chips = Annotated[int | None, Option(help="Chips on the board. Default: the profile's.")]
Sparsity = Annotated[
    float | None,
    Option(
        help="The share of inputs, or of each kernel's columns, to remove. Default: "
        "0.7, or 0 under a limit; `run` takes less if 0.7 costs accuracy."
    ),
]
MaxFanIn = Annotated[int | None, Option(help="The most synapses into any neuron.")]
MaxCores = Annotated[int | None, Option(help="The most cores to use.")]
Recipe = Annotated[str, text("Our tuned schedule, or the paper's to the letter.", "tuned|paper")]
Surrogate = Annotated[str, text("The surrogate gradient.", "atan|sigmoid|linear")]
Hidden = Annotated[
    str | None,
    text(
        "A new network's layers: 128 is dense, 128r recurrent, 12c5 is 12 channels of 5×5 kernels, "
        "and p2 is 2×2 pooling. Default: 256,128.",
        "LAYER,LAYER",
    ),
]
Subtract = Annotated[
    str, text("Keep a reset by subtraction, or convert it to zero and tune.", "auto|keep|convert")
]
Neurons = Annotated[
    str | None,
    text(
        "A new network's neurons. Graded ones are ReLUs that answer in one step. Default: lif.",
        "lif|graded",
    ),
]
Objective = Annotated[
    str,
    text(
        "What to make least: dynamic energy, total energy or latency. The last two use more cores.",
        "dynamic|total|latency",
    ),
]
Alpha = Annotated[float, Option(help="The power of criticality in CQP's score.")]
Tau = Annotated[float | None, Option(help="Protect inputs whose criticality is above this.")]
RoundEpochs = Annotated[int | None, Option(help="Epochs after each round. Default: the recipe's.")]
LavaPython = Annotated[
    Path | None, Option(help="A Python with Lava. Default: CQP_LAVA_PYTHON, or our own.")
]
Samples = Annotated[
    str | None,
    text(
        "How many test samples. Default: all; to verify netx, 200, or 16 with convolutions.",
        "N|all",
    ),
]
VerifiedSamples = Annotated[
    str | None, text("How many test samples to verify in Lava. Default: all.", "N|all")
]
Jobs = Annotated[
    int | None, Option(help="Cells to run at once here. Default: one a core, up to 8.")
]
Scheduler = Annotated[str | None, text("Run the cells on this Dask scheduler.", "ADDRESS")]

Shared = dict[str, tuple[Any, Any]]
"""Flags by name, each with its type and its default."""

DATA_FLAGS: Shared = {
    "label_column": (
        Annotated[
            str | None,
            text("A table's label column: its title, its number from 1, or none.", "COLUMN"),
        ],
        None,
    ),
    "text_encoding": (
        Annotated[str | None, text("A table's, such as cp1251 or gbk. Default: detected.", "NAME")],
        None,
    ),
    "gaps": (
        Annotated[
            str | None,
            text("Leave out samples that lack a value, or fill in the median.", "drop|fill"),
        ],
        None,
    ),
    "seed": (Annotated[int, Option(help="Seeds training, pruning and random input.")], 0),
}
MODEL_FLAGS: Shared = {
    "module": (
        Annotated[
            str | None,
            text(
                "Run this file, and build your module from that class or function.", "FILE.py:NAME"
            ),
        ],
        None,
    ),
    "readout": (
        Annotated[
            str | None,
            text(
                "How the answer is read: count, voltage, last-voltage, max-voltage, first-spike, "
                "population[:CLASSES], regression or every-step. Default: from the model and the data.",
                "KIND",
            ),
        ],
        None,
    ),
    "steps": (Annotated[int | None, Option(help="Time steps for one sample.")], None),
    "encoding": (
        Annotated[str | None, text("How a sample becomes input.", "direct|rate|spikes")],
        None,
    ),
    "normalize": (
        Annotated[
            str | None, text("The input's normalisation, after pixels go to 0..1.", "MEAN,STD")
        ],
        None,
    ),
    "dt": (Annotated[float | None, Option(help="A NIR graph's time step, in seconds.")], None),
    "beta": (
        Annotated[float | None, Option(help="The membrane decay, where a checkpoint lacks it.")],
        None,
    ),
    "reset": (
        Annotated[
            str | None,
            text("zero, zero-delayed, subtract, subtract-immediate, soft or none.", "KIND"),
        ],
        None,
    ),
    "threshold": (
        Annotated[str | None, text("A checkpoint's threshold: one, or one a layer.", "X[,X]")],
        None,
    ),
    "input_gain": (
        Annotated[
            str | None, text("What a checkpoint's neurons multiply their input by.", "X[,X]")
        ],
        None,
    ),
    "events": (
        Annotated[
            str | None,
            text("What a step holds of an event recording. Default: spikes.", "spikes|counts"),
        ],
        None,
    ),
    "window": (
        Annotated[
            float | None,
            text("One step of an event recording. Default: its length ÷ --steps.", "MILLISECONDS"),
        ],
        None,
    ),
    **DATA_FLAGS,
    "device": (Annotated[str, text("Where to train: cpu, cuda or mps.", "DEVICE")], "cpu"),
}

_LISTS: dict[str, Callable[[str], Any]] = {
    "normalize": float,
    "threshold": float,
    "input_gain": float,
    "methods": str,
    "sparsities": float,
    "seeds": int,
}


def parsed(name: str, value: Any) -> Any:
    """A flag's value as the API takes it."""
    if name == "samples" and value is not None and value.isdecimal():
        return int(value)
    if name not in _LISTS or value is None:
        return value
    try:
        return tuple(_LISTS[name](part.strip()) for part in value.split(",") if part.strip())
    except ValueError:
        raise typer.BadParameter(
            f"'{value}' is not numbers with commas between.", param_hint=f"--{name}"
        ) from None
