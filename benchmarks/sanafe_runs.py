"""Loihi 1's time in real SANA-FE beside ours, for a dense model packed and spread for latency.

Usage: python benchmarks/sanafe_runs.py MODEL

SANA-FE's neurons are not Lava's, so both times are worked out from SANA-FE's own spikes. Its timing
is the "detailed" one, which has congestion.
"""

import sys
import tempfile
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import sanafe
import torch

import cqp_deploy
from cqp_deploy.backends.bundle import open_bundle
from cqp_deploy.flow.sources import data_for
from cqp_deploy.hardware.costs.meter import Meter
from cqp_deploy.hardware.fit.placement import place
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.importers.options import Options
from cqp_deploy.ir.neurons.running import Activity
from cqp_deploy.ir.topology import Topology
from cqp_deploy.simulation.recording import Recording

SAMPLES = 12


def run_sanafe(chip, placement, sent):
    """SANA-FE's own simulation of the network, on our cores: its result, and its activity."""
    steps = len(sent)
    architecture = sanafe.load_arch(str(files("sanafe") / "examples/loihi.yaml"))
    cores = [core for tile in architecture.tiles for core in tile.cores]
    network = sanafe.Network()
    before = network.create_neuron_group("in", sent.shape[1], log_spikes=True)
    for index, neuron in enumerate(before):
        spikes = {"spikes": sent[:, index].int().tolist()}
        neuron.set_attributes(soma_hw_name=f"loihi_inputs[{index}]", model_attributes=spikes)
        neuron.map_to_core(cores[0])
    for index, (layer, placed) in enumerate(zip(chip.layers, placement.layers, strict=True)):
        connection = layer.incoming[0]
        storage = placed.storage(connection)
        group = network.create_neuron_group(
            f"layer{index}",
            layer.size,
            {
                "threshold": float(layer.neuron.threshold),
                "leak_decay": 1 - float(layer.neuron.dv[0]) / 4096,
                "reset_mode": "hard",
            },
            default_synapse_hw_name=f"loihi_{storage.lower()}_synapse",
            log_spikes=True,
            log_potential=True,
            soma_hw_name="loihi_lif",
        )
        synapses = connection.pattern.synapses(connection.weight).toarray()
        weight = torch.from_numpy(synapses) * 2.0**connection.exponent
        stored = (weight != 0) | (storage == "Dense")
        pairs = [(source, target) for target, source in stored.nonzero().tolist()]
        before.connect_neurons_sparse(group, {"weight": weight[stored].double().tolist()}, pairs)
        for core, tile in zip(placement.core_numbers(index), placed.tiles, strict=True):
            for neuron in tile.neurons(layer.shape).tolist():
                group[neuron].map_to_core(cores[core])
        before = group
    simulator = sanafe.SpikingChip(architecture)
    simulator.load(network)
    result = simulator.sim(steps, timing_model="detailed", spike_trace=True, potential_trace=True)
    spikes = {f"layer{i}": torch.zeros(steps, 1, x.size) for i, x in enumerate(chip.layers)}
    for step, fired in enumerate(result["spike_trace"]):
        for neuron in fired:
            if neuron.group_name != "in":
                spikes[neuron.group_name][step, 0, neuron.neuron_offset] = 1
    voltages = torch.tensor(result["potential_trace"])[:, None].split(
        [x.size for x in chip.layers], dim=-1
    )
    # A layer there runs one step behind the one before it. Our recordings are aligned.
    layers = tuple(
        Activity(fired.roll(-lag, 0), (voltage + fired).roll(-lag, 0))
        for lag, (fired, voltage) in enumerate(zip(spikes.values(), voltages, strict=True), start=1)
    )
    return result, Recording(sent[:, None], steps, steps, layers, chip.readout, chip.layers[-1])


def seconds(chip, sent):
    """Ours, and SANA-FE's."""
    target = load_target("loihi1")
    result, activity = run_sanafe(chip, place(Topology.of(chip), target), sent)
    meter = Meter(Topology.of(chip), target)
    meter.add(activity)
    return meter.cost().period_seconds, result["sim_time"]


def main():
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "bundle"
        done = cqp_deploy.export(sys.argv[1], target="loihi1", objective="latency", out=out)
        spread = open_bundle(out).chip
    packed = replace(spread, layers=tuple(replace(layer, parts=1) for layer in spread.layers))
    raw = data_for(spread, None, Options()).test.inputs[:SAMPLES]
    frames = torch.from_numpy(spread.coding.frames(raw, spread.steps)).transpose(0, 1).flatten(0, 1)
    sent = torch.cat([frames, 0 * frames[:8]])
    before, after = (torch.tensor(seconds(chip, sent)) for chip in (packed, spread))
    ours, theirs = before / after
    cores = f"{done.spreading.points[0].cores} cores to {done.fit.cores}"
    print(f"From {cores}, the speed-up is {ours:.2f}×, and {theirs:.2f}× in SANA-FE.")


if __name__ == "__main__":
    main()
