"""This bundle's network as a graph of stock Lava processes. It needs NumPy, SciPy and lava-nc.

    model = load()
    graph = model.build()
    source = RingBuffer(data=model.encode(samples))
    graph.connect_input(source.s_out)
    graph.output.connect(your_process.a_in)
    source.run(RunSteps(model.run_steps(len(samples))), Loihi2SimCfg(select_tag="fixed_pt"))

Samples follow each other with no gap, one `period` each. Layer l, counted from 0, answers
l + 1 steps after its input was sent, and clears its own state as each sample reaches it.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from input_coding import MESSAGE_BITS, InputCoding
from lava.proc.dense.process import Dense
from lava.proc.io.source import RingBuffer
from lava.proc.lif.process import LIFReset
from lava.proc.sparse.process import Sparse
from lava.utils.weightutils import SignMode
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass
class Population:
    """The `neurons` of a layer that share their decays, and so a process."""

    neurons: Array
    process: Any


@dataclass
class Connection:
    """The synapses of one role, from `sources` to `targets`."""

    role: str
    targets: Array
    sources: Array
    process: Any


@dataclass
class Layer:
    populations: list[Population]
    connections: list[Connection] = field(default_factory=list)
    control_lines: dict[str, Any] = field(default_factory=dict)


@dataclass
class Graph:
    layers: list[Layer]
    input_ports: list[Any]

    def connect_input(self, port: Any) -> None:
        port.connect(self.input_ports)

    @property
    def output(self) -> Any:
        """The last layer's spikes. A readout has none: read its process's `v` instead."""
        first, *others = self.layers[-1].populations
        if others:
            raise ValueError("The last layer has several processes: use layers[-1].populations.")
        return first.process.s_out


class Model:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.description = json.loads((folder / "network.json").read_text(encoding="utf-8"))
        with np.load(folder / "parameters.npz", allow_pickle=False) as arrays:
            self.parameters = dict(arrays)
        self.steps: int = self.description["steps"]
        self.period: int = self.description["period"]
        self.layers: list[dict[str, Any]] = self.description["layers"]
        given = self.description["input"]
        self.input_levels: float | None = given["levels"]
        self.input_bits: int = 0 if self.input_levels is None else MESSAGE_BITS
        arrays = (self.parameters[f"input.{name}"] for name in ("kept", "offset", "gain"))
        shape = tuple(given["sample_shape"])
        self.coding = InputCoding(
            given["encoding"], shape, *arrays, given["floor"], given["send_once"]
        )

    def messages(self, samples: Array) -> Array:
        """Whole, unscaled samples as the chip's input: period × samples × kept inputs."""
        sent: Array = self.coding.messages(samples, self.steps, self.period, self.input_levels)
        return sent

    def encode(self, samples: Array) -> Array:
        """The same, one sample after another, as kept inputs × time for a RingBuffer."""
        return self.messages(samples).transpose(2, 1, 0).reshape(len(self.coding.kept), -1)

    def run_steps(self, samples: int) -> int:
        """How long to run until the last sample has left the last layer."""
        return samples * self.period + len(self.layers)

    def decode(self, output: Array) -> Array:
        """Class scores, samples × classes, from the last layer's output as neurons × time."""
        periods = output[:, len(self.layers) :].reshape(len(output), -1, self.period)
        scores: Array = periods[:, :, : self.steps].sum(axis=2).T
        return scores

    def build(self, copies: int = 1, onto_chip: Callable[[Any], Any] = lambda port: port) -> Graph:
        """With `copies`, every port is that many times as wide, for as many samples side by side.

        `onto_chip` is put between each control line's source and its synapses.
        """
        if self.description["format"] == "netx":
            return self._build_netx()
        graph = Graph([], [])
        for index in range(len(self.layers)):
            layer = Layer(self._populations(index, copies))
            graph.layers.append(layer)
            for role in self.layers[index]["connections"]:
                for sources, port in self._senders(graph, role, onto_chip):
                    ports = self._connect(layer, index, role, sources, copies)
                    if port is None:
                        graph.input_ports += ports
                    elif ports:
                        port.connect(ports)
        return graph

    def _populations(self, index: int, copies: int) -> list[Population]:
        described = self.layers[index]
        du, dv, bias = (self.parameters[f"{index}.{name}"] for name in ("du", "dv", "bias_mant"))
        populations = []
        for shared_du, shared_dv in np.unique(np.stack([du, dv], axis=1), axis=0).tolist():
            neurons = np.flatnonzero((du == shared_du) & (dv == shared_dv))
            process = LIFReset(
                shape=(copies * len(neurons),),
                du=shared_du,
                dv=shared_dv,
                vth=described["vth"],
                bias_mant=np.tile(bias[neurons], copies),
                bias_exp=described["bias_exp"],
                reset_interval=self.period,
                reset_offset=index + 2,  # time starts at 1, and each connection takes a step
            )
            populations.append(Population(neurons, process))
        return populations

    def _senders(self, graph: Graph, role: str, onto_chip: Callable[[Any], Any]) -> list[Any]:
        """(source numbers, port) pairs for the newest layer. The network's input has no port yet."""
        index = len(graph.layers) - 1
        if role in ("bias", "flush"):
            time = np.arange(self.period)
            line = time < self.steps if role == "bias" else time == self.period - 1
            source = RingBuffer(data=np.roll(line, index)[None].astype(np.int32))
            graph.layers[index].control_lines[role] = source
            return [(np.arange(1), onto_chip(source.s_out))]
        if role == "input" and index == 0:
            return [(np.arange(len(self.coding.kept)), None)]
        sender = graph.layers[index - 1 if role == "input" else index]
        return [(group.neurons, group.process.s_out) for group in sender.populations]

    def _connect(
        self, layer: Layer, index: int, role: str, sources: Array, copies: int
    ) -> list[Any]:
        """Add the synapses from `sources` to each population, and return their input ports."""
        described = self.layers[index]["connections"][role]
        bits = self.input_bits if index == 0 and role == "input" else 0
        ports = []
        for group in layer.populations:
            weights = self.parameters[f"{index}.{role}"][np.ix_(group.neurons, sources)].astype(
                np.int32
            )
            if role != "input" and not weights.any():
                continue
            sparse = described["process"] == "Sparse" and weights.any()
            if role in layer.control_lines:
                weights = np.tile(weights, (copies, 1))
            elif copies > 1:
                # Plain spikes sent as graded ones give the same sums, and Lava adds those faster.
                weights = scipy.sparse.block_diag(
                    [scipy.sparse.csr_matrix(weights)] * copies, "csr"
                )
                sparse, bits = True, MESSAGE_BITS
            process = (Sparse if sparse else Dense)(
                weights=weights,
                weight_exp=described["weight_exp"],
                num_weight_bits=described["num_weight_bits"],
                sign_mode=SignMode.MIXED,
                num_message_bits=bits,
            )
            process.a_out.connect(group.process.a_in)
            layer.connections.append(Connection(role, group.neurons, sources, process))
            ports.append(process.s_in)
        return ports

    def _build_netx(self) -> Graph:
        from lava.lib.dl.netx.hdf5 import Network

        network = Network(
            net_config=str(self.folder / "network.net"),
            input_message_bits=self.input_bits,
            reset_interval=self.period,
            reset_offset=1,
            sparse_fc_layer=self.description["sparse_fc_layer"],
        )
        layers = []
        for block in network.layers:
            neurons, sources = np.arange(block.shape[0]), np.arange(block.inp.shape[0])
            connections = [Connection("input", neurons, sources, block.synapse)]
            if hasattr(block, "synapse_rec"):
                connections.append(Connection("recurrent", neurons, neurons, block.synapse_rec))
            layers.append(Layer([Population(neurons, block.neuron)], connections))
        return Graph(layers, [network.inp])


def load(folder: str | Path = Path(__file__).parent) -> Model:
    return Model(Path(folder))
