"""What Lava recorded, read back a few samples at a time. Nothing here uses our own model."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqp_deploy.ir.chip import ChipNetwork

Array = NDArray[Any]
Held = dict[str, Array]


@dataclass(frozen=True, eq=False)
class LavaBatch:
    """Arrays are period × samples × neurons. `before` has each layer's last steps before that."""

    sent: Array
    spikes: list[Array]
    before: list[Array]
    voltage: Array | None


class LavaRun:
    """`chip` gives only the graph's outline: which layer feeds which, and so when each answers."""

    def __init__(self, folder: Path, copies: int, samples: range, chip: ChipNetwork) -> None:
        self.copies, self.samples = copies, samples
        self._folder, self._chip, self._depths = folder, chip, chip.depths
        names = (folder / f"result-{index}.json" for index in range(len(chip.layers)))
        groups = [json.loads(name.read_text()) for name in names if name.exists()]
        self.versions: dict[str, str] = groups[0]["versions"]
        self.miswired: list[int] = [index for group in groups for index in group["miswired"]]
        self.control_spikes: list[dict[str, int]] = [
            layer for group in groups for layer in group["control_spikes"]
        ]

    def synapses(self, layer: int, key: str) -> list[Held]:
        """What each process of a connection held, in the deployed graph."""
        return list(map(_arrays, self._folder.glob(f"synapses-{layer}-{key}-*.npz")))

    def batch(self, start: int, count: int) -> LavaBatch:
        """`start` counts from this run's first sample, and is a multiple of `copies`."""
        chip, period = self._chip, self._chip.period
        first_row, rounds = start // self.copies * period, -(-count // self.copies)
        rows = rounds * period

        def by_sample(values: Array) -> Array:
            periods = values[:rows].reshape(rounds, period, self.copies, -1)
            return periods.swapaxes(0, 1).reshape(period, rounds * self.copies, -1)[:, :count]

        spikes, before = [], []
        for index, depth in enumerate(self._depths):
            # A layer answers `depth` steps after the input. No other shift is ever tried.
            earlier = chip.flush_steps(index)
            kind = "values" if chip.layers[index].sends == "value" else "spikes"
            recorded = self._layer(kind, index, first_row + depth - earlier, rows + earlier)
            spikes.append(by_sample(recorded[earlier:]))
            before.append(by_sample(recorded)[:earlier])
        voltage = None
        if (self._folder / f"voltage-{len(spikes) - 1}-0.bin").exists():
            voltage = self._layer("voltage", len(spikes) - 1, first_row + self._depths[-1], rows)
        sent = by_sample(self._rows("input.bin", chip.sizes[0], first_row, rows))
        return LavaBatch(sent, spikes, before, None if voltage is None else by_sample(voltage))

    def _layer(self, kind: str, index: int, first: int, count: int) -> Array:
        populations = _arrays(self._folder / f"neurons-{index}.npz").values()
        shape = (count, self.copies, sum(map(len, populations)))
        values = np.zeros(shape, dtype=np.uint8 if kind == "spikes" else np.int32)
        unborn = max(0, -first)  # the steps before the run began
        for number, neurons in enumerate(populations):
            name = f"{kind}-{index}-{number}.bin"
            recorded = self._rows(name, len(neurons), first + unborn, count - unborn)
            in_order = np.array_equal(neurons, np.arange(shape[-1]))
            values[unborn:, :, slice(None) if in_order else neurons] = recorded
        return values

    def _rows(self, name: str, size: int, first: int, count: int) -> Array:
        path, width = self._folder / name, self.copies * size
        if name.startswith(("voltage", "values")):
            values: Array = np.fromfile(path, np.int32, count * width, offset=4 * first * width)
        else:
            row_bytes = -(-width // 8)
            packed = np.fromfile(path, np.uint8, count * row_bytes, offset=first * row_bytes)
            values = np.unpackbits(packed.reshape(count, row_bytes), axis=1, count=width)
        return values.reshape(count, self.copies, size)


def _arrays(path: Path) -> dict[str, Array]:
    with np.load(path) as arrays:
        return dict(arrays)
