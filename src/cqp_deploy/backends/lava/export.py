"""The files of a Lava bundle: its program, the parameters that it loads, and its own check."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import pad

from cqp_deploy.backends.backend import Format
from cqp_deploy.hardware.fit.placement import LayerPlacement, Placement
from cqp_deploy.ir import input_coding, output_coding, unrolling
from cqp_deploy.ir.chip import ChipLayer, ChipNetwork, weight_bits
from cqp_deploy.ir.connections import INPUT
from cqp_deploy.ir.graph import aligned, outgoing
from cqp_deploy.ir.patterns import OneToOne
from cqp_deploy.ir.storage import describe_chip
from cqp_deploy.simulation.integer_model import run_reference, simulate_chip
from cqp_deploy.simulation.recording import Recording

_PROGRAM = Path(__file__).parent / "program"
MANUAL = _PROGRAM / "README.md"
PROGRAM_FILES = {
    "run.py": _PROGRAM / "run.py",
    "lava_graph.py": _PROGRAM / "lava_graph.py",
    "lava_running.py": _PROGRAM / "lava_running.py",
    "lava_synapses.py": _PROGRAM / "lava_synapses.py",
    "self_check.py": _PROGRAM / "self_check.py",
    "output_coding.py": Path(output_coding.__file__),
    "input_coding.py": Path(input_coding.__file__),
    "unrolling.py": Path(unrolling.__file__),
}
CHECK_FILE = "check.npz"
_MOST_SAMPLES, _FEWEST_SAMPLES = 8, 2
_NEURON_UPDATES = 2_000_000  # about what Lava simulates in a minute, with kernels

Json = dict[str, Any]


def has_input_block(chip: ChipNetwork) -> bool:
    """Whether the first layer is neurons that each take one input, all at one weight and bias."""
    layer = chip.layers[0]
    first, *others = layer.incoming
    alike = all(len(values.unique()) == 1 for values in (first.weight, layer.registers.bias))
    return isinstance(first.pattern, OneToOne) and alike and not (others or first.delay.longest)


def describe(
    chip: ChipNetwork, form: Format, placement: Placement | None
) -> tuple[Json, dict[str, Any]]:
    """network.json and parameters.npz: the stored description, under the names that Lava uses.

    Without `placement`, which process holds a connection is left open.
    """
    chip = chip.wired
    stored, tensors = describe_chip(chip)
    header = stored.model_dump(mode="json")
    arrays = {name: tensors[name].numpy() for name in ("input.kept", "input.offset", "input.gain")}
    # Our program builds the first `built` layers. Of a netx file it builds only an input block's
    # weights, and lava-dl builds the rest.
    built = len(chip.layers) if form == "lava" else int(has_input_block(chip))
    layers = []
    waiting = aligned(chip.layers, chip.stream)
    for index, (layer, own) in enumerate(zip(waiting, header["layers"], strict=True)):
        described = _picked(own, "name", "shape", "fires", "graded", "parts")
        timing = {"depth": chip.depths[index], "flush_steps": chip.flush_steps(index)}
        layers.append(described | {"size": layer.size} | timing)
        if index < built:
            layers[-1] |= _processes(layer, own, placement.layers[index] if placement else None)
            for name in (name for name in tensors if name.startswith(f"{index}.")):
                arrays[name.replace("mantissa", "mant")] = tensors[name].int().numpy()
    arrays |= {f"{index}.v": voltage.numpy() for index, voltage in chip.first_voltages.items()}
    given = {"levels": chip.input_levels, "message_bits": _message_bits(chip)}
    description = _picked(header, "steps", "period") | {
        "format": form,
        "rounding_proof": chip.rounding_proof,
        "class_names": chip.history.class_names,
        "readout": chip.readout.model_dump(mode="json"),
        "input": header["coding"] | given | {"time_last": chip.history.time_last},
        "layers": layers,
    }
    if form == "netx":
        description["sparse_fc_layer"] = placement and placement.sparse
    return description, arrays


def _processes(layer: ChipLayer, stored: Json, placed: LayerPlacement | None) -> Json:
    connections = {
        key: _picked(stored["connections"][key], "role", "source", "pattern", "delay")
        | {
            "wait": connection.wait,
            "process": placed and placed.storage(connection),
            "weight_exp": connection.exponent,
            "num_weight_bits": weight_bits(connection),
        }
        | ({"into_factor": True} if connection.into_factor else {})
        for key, connection in zip(
            layer.keys, (placed.node if placed else layer).incoming, strict=True
        )
    }
    neurons = {"vth": stored["threshold"], "bias_exp": stored["bias_exponent"]}
    neurons |= {key: stored[key] for key in ("signed", "product_exponent") if key in stored}
    return neurons | {"connections": connections}


def _picked(fields: Json, *keys: str) -> Json:
    return {key: fields[key] for key in keys}


def _message_bits(chip: ChipNetwork) -> int:
    """Intel's examples send graded input in 24 bits, and in 16 through the adapter for a Conv."""
    if chip.input_levels is None:
        return 0
    return 16 if any(c.shared for _, c in outgoing(chip.layers, INPUT)) else 24


def write_program(chip: ChipNetwork, form: Format, placement: Placement, folder: Path) -> None:
    description, arrays = describe(chip, form, placement)
    # No process reads these, so `verify` need not find them in older bundles.
    covered = chip.frames
    description["input"]["series_steps"] = chip.history.series_steps(covered)
    description["input"]["longest_series"] = chip.history.longest_series(covered)
    description["input"]["names"] = chip.history.input_names
    if chip.stream:
        description["may_overflow"] = chip.history.may_overflow
    (folder / "network.json").write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")
    np.savez_compressed(folder / "parameters.npz", **arrays)
    for name, source in PROGRAM_FILES.items():
        (folder / name).write_bytes(source.read_bytes())


def write_check(chip: ChipNetwork, candidates: NDArray[Any], folder: Path) -> None:
    """The samples and results that the bundle's `run.py --check` compares with."""
    affordable = _NEURON_UPDATES // (chip.period * sum(chip.wired.sizes))
    samples = candidates[: min(_MOST_SAMPLES, max(_FEWEST_SAMPLES, affordable))]
    if chip.stream:  # only one series can start from rest
        merged = chip.coding.frames_a_step
        steps = max(1, min(candidates.shape[1] // merged, _NEURON_UPDATES // sum(chip.sizes)))
        samples = candidates[:1, : steps * merged]
        chip = chip.lasting(samples.shape[1])
    recording = _one_after_another(chip, samples)

    def counted(values: torch.Tensor) -> NDArray[np.int32]:
        return values[: chip.steps].transpose(0, 1).int().numpy()

    arrays: dict[str, Any] = {
        "samples": samples,
        "answers": _answers(chip, recording),
        "output": counted(recording.output),
    }
    for index, layer in enumerate(recording.wired.layers):
        if not layer.is_binary:
            arrays[f"{index}.values"] = counted(layer.spikes)
            continue
        fired, voltage = counted(layer.spikes) != 0, counted(layer.voltage)
        arrays[f"{index}.spikes"] = np.packbits(fired, axis=-1)
        arrays[f"{index}.voltage_sums"] = voltage.sum(axis=1, dtype=np.int64, where=~fired)
    np.savez_compressed(folder / CHECK_FILE, **arrays)


def _answers(chip: ChipNetwork, recording: Recording) -> NDArray[Any]:
    if not chip.stream:
        return recording.answers.numpy()
    readout = chip.readout.model_dump()
    trace = chip.readout.by_frame(recording.output).transpose(0, 1).numpy()
    return output_coding.answers(readout, output_coding.StepScores(readout).of(trace))


def _one_after_another(chip: ChipNetwork, samples: NDArray[Any]) -> Recording:
    """Where nothing silences a layer's feedback, a sample's last spikes reach the next one."""
    recording = simulate_chip(chip, samples)
    before: list[torch.Tensor] = []
    for _ in samples:
        passed_on = [
            pad(layer.spikes[-chip.wired.flush_steps(index) :, :-1], (0, 0, 1, 0))
            for index, layer in enumerate(recording.wired.layers)
        ]
        if before and all(map(torch.equal, before, passed_on)):
            break
        del recording  # two recordings of a large network are too much
        before, (recording, _) = passed_on, run_reference(chip, samples, passed_on)
    return recording
