"""How each argument of the API is spelt and explained on the command line.

Which arguments a command has, their order and their defaults come from its function's signature.
An entry here reads as its line in `--help`: the spellings, what follows them, and the explanation.
"""

import ast
import re
from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

import cqp_deploy

_FLAGS = {
    "model PATH": "Ours, an snnTorch checkpoint, NIR or netx. Default: the last one made here.",
    "bundle PATH": "A bundle, or the folder that `run` wrote. Default: the last one made here.",
    "folder PATH": "What `run` or `optimize` wrote. Default: the last one here.",
    "names TEXT": "Profiles or files to show in full.",
    "--data NAME|PATH": "digits, synthetic, mnist, fashion-mnist, or a path. "
    "Default: the model's own; for a new model, digits.",
    "--out -o PATH": "Where to write.",
    "--force": "Replace files that this command did not write.",
    "--json": "Print one JSON object, and all else on stderr.",
    "--verbose -v": "Print every table.",
    "--quiet -q": "Print the result alone: no progress, no notes.",
    # Training
    "--hidden LAYER,LAYER": "A new network's layers: 128 is dense, 128r recurrent, "
    "12c5 is 12 channels of 5×5 kernels, and p2 is 2×2 pooling. Default: 256,128.",
    "--neurons lif|adaptive|graded": "A new network's neurons. Adaptive ones learn time constants of "
    "their own, for series. Graded ones are ReLUs that answer in one step. Default: lif.",
    "--delays INTEGER": "Each synapse of a new network learns a delay of up to so many steps, for "
    "series. Lava allows 62. Default: 0.",
    "--recipe tuned|paper": "Our tuned schedule, or the paper's to the letter.",
    "--surrogate atan|sigmoid|linear": "The surrogate gradient.",
    # Pruning and the search
    "--sparsity FLOAT": "The share of inputs, or of each kernel's columns, to remove; with --layers, "
    "of those layers' weights. Default: 0.7, or 0 under a limit; `run` takes less if 0.7 costs accuracy.",
    "--method NAME": "cqp, magnitude, gradient, saliency, random, qp, l1 or random-synapses.",
    "--layers first|all|NAME,NAME": "Which layers --sparsity prunes. All, or named ones, lose single "
    "weights, and the more sensitive lose fewer.",
    "--alpha FLOAT": "The power of criticality in CQP's score.",
    "--tau FLOAT": "Protect inputs whose criticality is above this.",
    "--lambda FLOAT": "Use the QP's lambda form.",
    "--one-shot": "Prune all at once.",
    "--zombie-guard/--no-zombie-guard": "Keep pruned weights at zero in training.",
    "--epochs INTEGER": "Epochs of tuning after each round. The tuned recipe's last round still gets at "
    "least 8, unless this is 0. Default: the recipe's.",
    "--min-accuracy FLOAT": "The accuracy to keep, such as 0.975.",
    "--max-drop FLOAT": "Or the percentage points that may be lost.",
    "--time-budget SECONDS": "Stop searching after this long.",
    "--spiking-output": "Keep the output as spikes, not sums.",
    # The chip
    "--target NAME|FILE": "loihi2, loihi1, or a TOML profile.",
    "--chips INTEGER": "Chips on the board. Default: the profile's.",
    "--max-fan-in INTEGER": "The most synapses into any neuron.",
    "--max-cores INTEGER": "The most cores to use.",
    "--format lava|netx|nir|c": "What the bundle holds.",
    "--stream": "The bundle is never reset. It takes a series of any length, and answers on every step.",
    "--subtract auto|keep|convert": "Keep a reset by subtraction, or convert it to zero and tune.",
    "--keep WHAT,WHAT": "Keep more exact, for more energy or cores: steps, weights, input, decays "
    "or neurons.",
    "--headroom FLOAT": "The chip's ranges hold this many times what the training samples need.",
    "--objective dynamic|total|latency": "What to make least: dynamic energy, total energy or latency. "
    "The last two use more cores.",
    "--rate HZ": "Samples a second, or frames a second for a stream. It gives the watts, the delay of "
    "an answer, and a detector's faults in an hour.",
    "--profile NAME|FILE": "May be repeated. Default: all.",
    # Lava
    "--lava-python PATH": "A Python with Lava. Default: CQP_LAVA_PYTHON, or our own.",
    "--samples N|all": "How many test samples. Default: all; to verify netx, 200, or 16 with convolutions.",
    "--timeout SECONDS": "The time limit of the bundle's program. "
    "Default: for Lava, estimated from the network's size and the number of samples.",
    "--trust-program": "Run the bundle's program even if it was edited.",
    # Studies
    "--methods NAME,NAME": "As for `prune --method`.",
    "--sparsities S,S": "Shares to remove.",
    "--seeds --seed N,N": "Without a model, each trains its own.",
    "--quick": "One seed and few samples: minutes.",
    "--jobs INTEGER": "Cells to run at once here. Default: one a core, up to 8.",
    "--scheduler ADDRESS": "Run the jobs on this Dask scheduler.",
}

# What a function takes as `**options`.
_MODEL_FLAGS = {
    "--module FILE.py:NAME": "Run this file, and build your module from that class or function.",
    "--readout KIND": "How the answer is read: count, voltage, last-voltage, max-voltage, first-spike, "
    "population[:CLASSES], class-every-step, detector, regression or every-step. Default: from the model and "
    "the data.",
    "--steps INTEGER": "Time steps for one sample.",
    "--encoding direct|rate|spikes": "How a sample becomes input.",
    "--normalize MEAN,STD": "The input's normalisation, after pixels go to 0..1.",
    "--dt FLOAT": "A NIR graph's time step, in seconds.",
    "--beta FLOAT": "The membrane decay, where a checkpoint lacks it.",
    "--reset KIND": "zero, zero-delayed, subtract, subtract-immediate, soft or none.",
    "--threshold X[,X]": "A checkpoint's threshold: one, or one a layer.",
    "--input-gain X[,X]": "What a checkpoint's neurons multiply their input by.",
    "--events spikes|counts": "What a step holds of an event recording. Default: spikes.",
    "--event-origin first|zero": "Where a recording's first step begins: at its first event, or at time 0.",
    "--window MILLISECONDS": "One step of an event recording. Default: its length ÷ --steps.",
    "--label-column COLUMN": "A table's label column: its title, its number from 1, or none.",
    "--text-encoding NAME": "A table's, such as cp1251 or gbk. Default: detected.",
    "--gaps drop|fill": "Leave out samples that lack a value, or fill in the median.",
    "--seed INTEGER": "Seeds training, pruning and random input.",
    "--device DEVICE": "Where to train: cpu, cuda or mps.",
}

_MODEL_OR_NEW = {"model PATH": "Ours, an snnTorch checkpoint, NIR or netx. Default: train one."}
_MODEL_OR_BUNDLE = {"model PATH": "A model or a bundle. Default: the last model made here."}
_VERIFIED_SAMPLES = {"--samples N|all": "How many test samples to verify in Lava. Default: all."}

# Where a command means something of its own by a name.
_OWN_FLAGS = {
    "run": _MODEL_OR_NEW
    | _VERIFIED_SAMPLES
    | {"--epochs INTEGER": "For a new network, as in `train`. For a model, as in `prune`."},
    "optimize": _MODEL_OR_NEW
    | _VERIFIED_SAMPLES
    | {"--method NAME": "What ranks the synapses of a layer: any method of `prune` but qp."},
    "train": {"--epochs INTEGER": "Default: the recipe's."},
    "evaluate": _MODEL_OR_BUNDLE,
    "predict": _MODEL_OR_BUNDLE,
    "check": _MODEL_OR_BUNDLE
    | {"--target NAME|FILE": "The chip's profile. Default: a bundle's own, or else loihi2."},
    "export": {
        "model PATH": "Ours, an snnTorch checkpoint, NIR or netx; for C, also a bundle. "
        "Default: the last model made here.",
        "--max-cores INTEGER": "The most cores that it may take.",
    },
    "report": {"--out -o PATH": "Default: report.html there."},
    "sweep": _MODEL_OR_NEW,
    "reproduce": {
        "names TEXT": "parameters, references, criticality, cliff, kl, qp, lambda, methods, sensitivity, "
        "ablation, mnist, fashion-mnist, energy, surrogates. Default: all.",
        "--data PATH": "Holds mnist/ and fashion-mnist/. Default: download.",
    },
}

_OTHER_NAMES = {"lambda": "qp_lambda", "profile": "profiles", "json": "as_json"}
_REPEATED = ("names", "profiles")
# Typer has its own words for these types. Any other value is text, or a time.
_TYPES = {"": bool, "INTEGER": int, "FLOAT": float, "PATH": Path, "TEXT": str}
_LISTS: dict[str, Callable[[str], Any]] = {
    "normalize": float,
    "threshold": float,
    "input_gain": float,
    "methods": str,
    "sparsities": float,
    "seeds": int,
}


def api_functions() -> list[ast.FunctionDef]:
    """From their source: importing them would load PyTorch, which `--help` must not wait for."""
    files = sorted((Path(__file__).parents[1] / "api").glob("*.py"))
    statements = (each for file in files for each in ast.parse(file.read_bytes()).body)
    return [
        s for s in statements if isinstance(s, ast.FunctionDef) and s.name in cqp_deploy.__all__
    ]


def parameters(function: ast.FunctionDef) -> list[Parameter]:
    """The function's arguments, and the flags for output, as Typer reads them."""
    taken = function.args
    defaults: dict[str, Any] = {taken.vararg.arg: None} if taken.vararg else {}
    named = zip(taken.args + taken.kwonlyargs, [*taken.defaults, *taken.kw_defaults], strict=True)
    for argument, default in named:
        defaults[argument.arg] = default and _as_typed(ast.literal_eval(default))
    if taken.kwarg:
        defaults |= dict.fromkeys(map(_name, _MODEL_FLAGS)) | {"seed": 0, "device": "cpu"}
    if "seeds" in defaults:  # --seed is another spelling of it
        del defaults["seed"]
    defaults |= {"as_json": False, "verbose": False, "quiet": False}
    entries = _FLAGS | _MODEL_FLAGS | _OWN_FLAGS.get(function.name, {})
    declared = {_name(usage): _annotation(usage, text) for usage, text in entries.items()}
    return [
        Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=declared[name])
        for name, default in defaults.items()
    ]


def parsed(name: str, value: Any) -> Any:
    """A flag's value as the API takes it."""
    if name == "samples" and value is not None and value.isdecimal():
        return int(value)
    if name not in _LISTS or value is None:
        return value
    try:
        return tuple(_LISTS[name](part.strip()) for part in value.split(",") if part.strip())
    except ValueError:
        raise BadParameter(
            f"'{value}' is not numbers with commas between.", param_hint=f"--{name}"
        ) from None


def _name(usage: str) -> str:
    """The argument in Python: "--max-cores INTEGER" is max_cores."""
    name = re.split("[ /]", usage)[0].removeprefix("--").replace("-", "_")
    return _OTHER_NAMES.get(name, name)


def _annotation(usage: str, text: str) -> Any:
    spellings = [word for word in usage.split() if word.startswith("-")]
    value = "" if usage.split() == spellings else usage.split()[-1]
    kind: Any = _TYPES.get(value, float if value.endswith(("SECONDS", "HZ")) else str)
    kind = list[kind] if _name(usage) in _REPEATED else kind
    option = Option(*spellings, help=text, metavar=None if value in _TYPES else value)
    return Annotated[kind | None, option if spellings else Argument(help=text)]


def _as_typed(default: Any) -> Any:
    """A default as a user would type it: (0.0, 0.5) is 0,0.5."""
    if isinstance(default, tuple):
        return ",".join(str(part).removesuffix(".0") for part in default)
    return default
