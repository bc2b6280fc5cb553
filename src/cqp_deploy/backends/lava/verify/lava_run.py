"""What Lava recorded, read back a few samples at a time. Nothing here uses our own model."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class LavaBatch:
    """Arrays are period × samples × neurons. `before` is each layer's step before the period."""

    sent: Array
    spikes: list[Array]
    before: list[Array]
    voltage: Array | None


class LavaRun:
    def __init__(self, folder: Path, copies: int, inputs: int, period: int) -> None:
        self.copies = copies
        self._folder, self._inputs, self._period = folder, inputs, period
        result = json.loads((folder / "result.json").read_text())
        self.versions: dict[str, str] = result["versions"]
        self._layers: list[dict[str, Any]] = result["layers"]

    def weights(self) -> dict[str, Array]:
        """By "layer.role", each times 2^exponent. Only a single graph is asked for them."""
        with np.load(self._folder / "weights.npz") as arrays:
            return dict(arrays)

    def batch(self, start: int, count: int) -> LavaBatch:
        """`start` is a multiple of `copies`."""
        first_row, rounds = start // self.copies * self._period, -(-count // self.copies)
        rows = rounds * self._period

        def by_sample(values: Array) -> Array:
            periods = values.reshape(rounds, self._period, self.copies, -1)
            return periods.swapaxes(0, 1).reshape(self._period, rounds * self.copies, -1)[:, :count]

        # Layer l answers l + 1 steps after the input. No other shift is ever tried.
        layers = [
            self._layer("spikes", index, first_row + index, rows + 1)
            for index in range(len(self._layers))
        ]
        last = len(layers) - 1
        reads_voltage = (self._folder / f"voltage-{last}-0.bin").exists()
        return LavaBatch(
            sent=by_sample(self._rows("input.bin", self._inputs, first_row, rows)),
            spikes=[by_sample(spikes[1:]) for spikes in layers],
            before=[by_sample(spikes[:-1])[0] for spikes in layers],
            voltage=by_sample(self._layer("voltage", last, first_row + last + 1, rows))
            if reads_voltage
            else None,
        )

    def synaptic_operations(self, batch: LavaBatch, weights: dict[str, Array]) -> int:
        """Pairs of a recorded spike and a weight that is not zero."""
        total = 0
        for key, matrix in weights.items():
            number, role = key.split(".")
            index, fan_out = int(number), np.count_nonzero(matrix, axis=0)
            if (per_period := self._layers[index]["control_spikes"].get(role)) is not None:
                total += per_period * batch.sent.shape[1] * int(fan_out.sum())
                continue
            source = [batch.sent, *batch.spikes][index + (role != "input")]
            total += int(source.sum(axis=(0, 1), dtype=np.int64) @ fan_out)
        return total

    def _layer(self, kind: str, index: int, first: int, count: int) -> Array:
        populations = self._layers[index]["populations"]
        shape = (count, self.copies, sum(map(len, populations)))
        values = np.empty(shape, dtype=np.int32 if kind == "voltage" else np.uint8)
        for number, neurons in enumerate(populations):
            values[..., neurons] = self._rows(
                f"{kind}-{index}-{number}.bin", len(neurons), first, count
            )
        return values

    def _rows(self, name: str, size: int, first: int, count: int) -> Array:
        path, width = self._folder / name, self.copies * size
        if name.startswith("voltage"):
            values: Array = np.fromfile(path, np.int32, count * width, offset=4 * first * width)
        else:
            row_bytes = -(-width // 8)
            packed = np.fromfile(path, np.uint8, count * row_bytes, offset=first * row_bytes)
            values = np.unpackbits(packed.reshape(count, row_bytes), axis=1, count=width)
        return values.reshape(count, self.copies, size)
