"""The samples and results that a bundle's `run.py --check` compares with."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.graph import quiet_steps
from cqp_deploy.simulation.integer_model import run_reference, simulate_chip
from cqp_deploy.simulation.recording import Recording

CHECK_FILE = "check.npz"
_MOST_SAMPLES, _FEWEST_SAMPLES = 8, 2
_NEURON_UPDATES = 2_000_000  # about what Lava simulates in a minute, with kernels


def write_check(chip: ChipNetwork, candidates: NDArray[Any], folder: Path) -> None:
    affordable = _NEURON_UPDATES // (chip.period * sum(chip.sizes))
    samples = candidates[: min(_MOST_SAMPLES, max(_FEWEST_SAMPLES, affordable))]
    recording = _one_after_another(chip, samples)

    def counted(values: torch.Tensor) -> NDArray[np.int32]:
        return values[: chip.steps].transpose(0, 1).int().numpy()

    arrays: dict[str, Any] = {
        "samples": samples,
        "answers": recording.answers.numpy(),
        "output": counted(recording.output),
    }
    for index, layer in enumerate(recording.layers):
        spikes, voltage = counted(layer.spikes), counted(layer.voltage)
        if not layer.is_binary:
            arrays[f"{index}.values"] = spikes
            continue
        arrays[f"{index}.spikes"] = np.packbits(spikes, axis=-1)
        arrays[f"{index}.voltage_sums"] = (voltage * (1 - spikes)).sum(axis=1, dtype=np.int64)
    np.savez_compressed(folder / CHECK_FILE, **arrays)


def _one_after_another(chip: ChipNetwork, samples: NDArray[Any]) -> Recording:
    """Where nothing silences a layer's feedback, a sample's last spikes reach the next one."""
    recording = simulate_chip(chip, samples)
    under_way = [max(1, quiet_steps(chip.layers, index)) for index in range(len(chip.layers))]
    before: list[torch.Tensor] = []
    for _ in samples:
        last = (x.spikes[-steps:] for x, steps in zip(recording.layers, under_way, strict=True))
        passed_on = [torch.nn.functional.pad(spikes[:, :-1], (0, 0, 1, 0)) for spikes in last]
        if before and all(map(torch.equal, before, passed_on)):
            break
        before, (recording, _) = passed_on, run_reference(chip, samples, passed_on)
    return recording
