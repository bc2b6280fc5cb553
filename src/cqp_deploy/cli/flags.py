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

_A_MODEL = "A model file: a checkpoint, NIR, netx, ONNX, or one that cqp-deploy wrote."

_ARGUMENTS = {
    "model PATH": f"{_A_MODEL} Default: the last one made here.",
    "bundle PATH": "A bundle, or the folder that `run` wrote. Default: the last one made here.",
    "folder PATH": "The folder that `run` or `optimize` wrote. Default: the last one here.",
    "names TEXT": "Profiles or files to show in full.",
}
_DATA = {
    "--data NAME|PATH": "A file or a folder, or one of digits, synthetic, mnist and fashion-mnist. "
    "Default: the data that the model remembers, or digits for a new network.",
    "--samples N|all": "How many test samples to use. Default: all.",
}
_READING_A_MODEL = {
    "--module FILE.py:NAME": "Run this file, and build your module from that class or function.",
    "--readout KIND": "How the last layer gives the answer: count, voltage, last-voltage, max-voltage, "
    "first-spike, population[:CLASSES], class-every-step, detector, regression or every-step. "
    "Default: chosen from the model and the data.",
    "--steps INTEGER": "The number of time steps for one sample.",
    "--encoding direct|rate|spikes": "Send a sample's values on every step, send random spikes at those "
    "rates, or take the sample as a series with a frame for each step.",
    "--normalize MEAN,STD": "Subtract MEAN from the input, and divide by STD. Pixels go to 0..1 first.",
    "--dt FLOAT": "A NIR graph's time step, in seconds.",
    "--beta FLOAT": "The membrane decay of a new network, or of a checkpoint that lacks it.",
    "--reset KIND": "What a spike does to the voltage: zero, zero-delayed, subtract, "
    "subtract-immediate, soft or none.",
    "--threshold X[,X]": "A checkpoint's threshold. Give one value, or one for each layer.",
    "--input-gain X[,X]": "What a checkpoint's neurons multiply their input by.",
}
_READING_DATA = {
    "--label-column COLUMN": "A table's label column: its title, its number from 1, or none.",
    "--text-encoding NAME": "A table's character set, such as cp1251 or gbk. Default: detected.",
    "--gaps drop|fill": "Leave out samples that lack a value, or fill in the median.",
    "--events spikes|counts": "Whether a step of an event recording holds 0 or 1, or the number of "
    "events. Default: spikes.",
    "--event-origin first|zero": "Where a recording's first step begins: at its first event, or at time 0.",
    "--window MILLISECONDS": "The length of one step of an event recording or a sound.",
}
_TRAINING = {
    "--hidden LAYER,LAYER": "A new network's layers: 128 is dense, 128r recurrent, "
    "12c5 is 12 channels of 5×5 kernels, and p2 is 2×2 pooling. Default: 256,128.",
    "--neurons lif|adaptive|graded": "A new network's neurons. Adaptive ones learn time constants of "
    "their own, for series. Graded ones are ReLUs that answer in one step. Default: lif.",
    "--delays INTEGER": "Each synapse of a new network learns a delay of up to so many steps, for "
    "series. Lava allows 62. Default: 0.",
    "--recipe tuned|paper": "Train and prune on our tuned schedule, or exactly as the paper does.",
    "--surrogate atan|sigmoid|linear": "The function that stands in for a spike's gradient.",
    "--epochs INTEGER": "Epochs of tuning after each round of pruning. The tuned recipe's last round "
    "still gets at least 8, unless this is 0. Default: the recipe's.",
}
_PRUNING = {
    "--sparsity FLOAT": "The share of the inputs, or of each kernel's columns, to remove. With --layers, "
    "it is the share of those layers' weights. Default: 0.7, or 0 with --max-cores or --max-fan-in.",
    "--method NAME": "What ranks the weights: cqp, magnitude, gradient, saliency, random, qp, l1 or "
    "random-synapses.",
    "--layers first|all|NAME,NAME": "Which layers --sparsity prunes. With all or with names, single "
    "weights are removed, and sensitive layers lose fewer.",
    "--alpha FLOAT": "The exponent of criticality in CQP's score.",
    "--tau FLOAT": "Protect inputs whose criticality is above this.",
    "--lambda FLOAT": "For --method qp: solve the penalised form, with this penalty.",
    "--one-shot": "Prune everything in the first round.",
    "--zombie-guard/--no-zombie-guard": "Keep pruned weights at zero in training.",
}
_SEARCH = {
    "--min-accuracy FLOAT": "The accuracy to keep, such as 0.975. Give this or --max-drop.",
    "--max-drop FLOAT": "The percentage points of accuracy that may be lost.",
    "--time-budget SECONDS": "Stop searching after this long.",
    "--spiking-output": "Keep the last layer's spikes. Without this, that layer only sums its input.",
}
_STUDIES = {
    "--methods NAME,NAME": "The methods to compare, named as for `prune --method`.",
    "--sparsities S,S": "The sparsities to prune to.",
    "--seeds --seed N,N": "The seeds to repeat with. Without a model, each seed trains its own.",
    "--quick": "Use one seed and few samples, which takes minutes.",
}
_JOBS = {
    "--jobs INTEGER": "How many jobs run at once on this machine. Default: one a core, up to 8.",
    "--scheduler ADDRESS": "Run the jobs on this Dask scheduler.",
}
_CHIP = {
    "--target NAME|FILE": "The chip: loihi2, loihi1, or a TOML profile of your own.",
    "--chips INTEGER": "The number of chips on the board. Default: the profile's.",
    "--max-fan-in INTEGER": "The most synapses that any neuron may have.",
    "--max-cores INTEGER": "The most cores that the network may take.",
    "--objective dynamic|total|latency": "What to minimise: dynamic energy, total energy or latency. "
    "The last two use more cores.",
    "--rate HZ": "Your samples a second, or frames a second for a stream. With it, you get the watts, "
    "the delay of an answer, and a detector's faults in an hour.",
    "--profile NAME|FILE": "The hardware to estimate the energy for. May be repeated. Default: all.",
}
_BUNDLE = {
    "--format lava|netx|nir|c": "The format of the bundle.",
    "--stream": "Make a bundle that is never reset. It takes a series of any length, and answers on "
    "every step.",
    "--subtract auto|keep|convert": "Keep a reset by subtraction, or convert it to zero and tune.",
    "--keep WHAT,WHAT": "Spend energy or cores to keep these closer to your model: steps, weights, "
    "input, decays or neurons.",
    "--headroom FLOAT": "The chip's ranges hold this many times what the training samples need.",
}
_VERIFYING = {
    "--lava-python PATH": "A Python that has Lava. Default: CQP_LAVA_PYTHON, or one that is set up for you.",
    "--timeout SECONDS": "The time limit of the bundle's program. "
    "Default: for Lava, estimated from the network's size and the number of samples.",
    "--trust-program": "Run the bundle's program even if it was edited.",
}
_COMPUTING = {
    "--seed INTEGER": "The seed for training, pruning and random input.",
    "--device DEVICE": "Where to train: cpu, cuda or mps.",
}
_OUTPUT = {
    "--out -o PATH": "Where to write.",
    "--force": "Replace files that this command did not write.",
    "--json": "Print one JSON object on stdout, and all else on stderr.",
    "--verbose -v": "Print every table.",
    "--quiet -q": "Print only the result, without progress or notes.",
}

PANELS = {
    "Arguments": _ARGUMENTS,
    "Data": _DATA,
    "Goal of the search": _SEARCH,
    "Experiments": _STUDIES,
    "Pruning": _PRUNING,
    "Training": _TRAINING,
    "Hardware": _CHIP,
    "Bundle": _BUNDLE,
    "Verifying": _VERIFYING,
    "How the model works": _READING_A_MODEL,
    "Reading tables and recordings": _READING_DATA,
    "Computing": _COMPUTING | _JOBS,
    "Output": _OUTPUT,
}
_FLAGS = {usage: text for panel in PANELS.values() for usage, text in panel.items()}

# What a function takes as `**options`.
_MODEL_FLAGS = _READING_A_MODEL | _READING_DATA | _COMPUTING

_MODEL_OR_NEW = {"model PATH": f"{_A_MODEL} Default: train a new network."}
_MODEL_OR_BUNDLE = {"model PATH": "A model or a bundle. Default: the last model made here."}
_VERIFIED_SAMPLES = {"--samples N|all": "How many test samples to verify in Lava. Default: all."}

# Where a command means something of its own by a name.
_OWN_FLAGS = {
    "run": _MODEL_OR_NEW
    | _VERIFIED_SAMPLES
    | {
        "--epochs INTEGER": "The epochs that a new network trains for. If you give a model, the epochs "
        "of tuning after each round of pruning. Default: the recipe's.",
        "--sparsity FLOAT": "The share of the inputs, or of each kernel's columns, to remove. With "
        "--layers, it is the share of those layers' weights. 0 keeps every weight. Default: up to 0.7, "
        "as far as the accuracy holds, or 0 with --max-cores or --max-fan-in.",
    },
    "optimize": _MODEL_OR_NEW
    | _VERIFIED_SAMPLES
    | {"--method NAME": "What ranks the synapses of a layer: any method of `prune` but qp."},
    "train": {"--epochs INTEGER": "The epochs to train for. Default: the recipe's."},
    "evaluate": _MODEL_OR_BUNDLE,
    "predict": _MODEL_OR_BUNDLE,
    "check": _MODEL_OR_BUNDLE
    | {"--target NAME|FILE": "The chip's profile. Default: a bundle's own, or else loihi2."},
    "export": {
        "model PATH": f"{_A_MODEL} For C, it may also be a bundle. Default: the last model made here."
    },
    "verify": {
        "--samples N|all": "How many test samples to verify. Default: all. For netx it is 200, or 16 "
        "with convolutions."
    },
    "report": {"--out -o PATH": "Where to write the page. Default: report.html in that folder."},
    "sweep": _MODEL_OR_NEW,
    "reproduce": {
        "names TEXT": "The experiments: parameters, references, criticality, cliff, kl, qp, lambda, "
        "methods, sensitivity, ablation, mnist, fashion-mnist, energy, surrogates. Default: all.",
        "--data PATH": "A folder that holds mnist/ and fashion-mnist/. Default: download them.",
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
    entries = _FLAGS | _OWN_FLAGS.get(function.name, {})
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


_PANEL_OF = {_name(usage): title for title, panel in PANELS.items() for usage in panel}


def _annotation(usage: str, text: str) -> Any:
    spellings = [word for word in usage.split() if word.startswith("-")]
    value = "" if usage.split() == spellings else usage.split()[-1]
    kind: Any = _TYPES.get(value, float if value.endswith(("SECONDS", "HZ")) else str)
    kind = list[kind] if _name(usage) in _REPEATED else kind
    panel = _PANEL_OF[_name(usage)]
    if not spellings:
        return Annotated[kind | None, Argument(help=text, rich_help_panel=panel)]
    metavar = None if value in _TYPES else value
    return Annotated[
        kind | None, Option(*spellings, help=text, metavar=metavar, rich_help_panel=panel)
    ]


def _as_typed(default: Any) -> Any:
    """A default as a user would type it: (0.0, 0.5) is 0,0.5."""
    if isinstance(default, tuple):
        return ",".join(str(part).removesuffix(".0") for part in default)
    return default
