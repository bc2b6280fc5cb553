# /// script
# requires-python = "==3.10.*"
# dependencies = ["lava-nc==0.10.0", "numpy<2", "scipy"]
# ///
"""Run samples through this bundle's network in Lava, and print one answer a line."""

import argparse
import sys
from typing import Any

import numpy as np
from lava.magma.core.run_conditions import RunSteps
from lava.magma.core.run_configs import Loihi2HwCfg, Loihi2SimCfg
from lava.proc.io import sink, source
from lava_graph import Array, Model, load


def simulate(model: Model, samples: Array) -> Array:
    """Scores from Lava's fixed-point simulation on the CPU."""
    graph, steps = model.build(), model.run_steps(len(samples))
    feed = source.RingBuffer(data=model.encode(samples))
    graph.connect_input(feed.s_out)
    sinks = []
    for population in graph.layers[-1].populations:
        if model.readout["source"] == "spikes":
            sinks.append([sink.RingBuffer(shape=population.neurons.shape, buffer=steps)])
            population.process.s_out.connect(sinks[-1][0].a_in)
        else:
            sinks.append([sink.Read(buffer=steps), sink.Read(buffer=steps)])
            sinks[-1][0].connect_var(population.process.u)
            sinks[-1][1].connect_var(population.process.v)
    return _run(model, graph, feed, sinks, steps, Loihi2SimCfg(select_tag="fixed_pt"))


def run_on_chip(model: Model, samples: Array) -> Array:
    """Scores from a Loihi 2. UNTRIED ON HARDWARE: it follows Intel's tutorials."""
    try:
        from lava.proc.embedded_io.spike import NxToPyAdapter, PyToNxAdapter
    except ImportError:
        print(
            "Running on a chip needs Intel's Lava extension for Loihi, which this Python lacks. "
            "Members of Intel's research community get it from Intel. "
            "Without --hardware, this program runs the simulation.",
            file=sys.stderr,
        )
        sys.exit(3)
    if model.readout["source"] != "spikes":
        raise ValueError(
            "This network's answer is a voltage: read it with a state probe of your own."
        )

    def onto_chip(port: Any, bits: int = 0) -> Any:
        adapter = PyToNxAdapter(shape=port.shape, num_message_bits=bits)
        port.connect(adapter.inp)
        return adapter.out

    graph, steps = model.build(onto_chip=onto_chip), model.run_steps(len(samples))
    feed = source.RingBuffer(data=model.encode(samples))
    graph.connect_input(onto_chip(feed.s_out, model.input_bits))
    sinks = []
    for population in graph.layers[-1].populations:
        adapter = NxToPyAdapter(shape=population.neurons.shape)
        sinks.append([sink.RingBuffer(shape=population.neurons.shape, buffer=steps)])
        population.process.s_out.connect(adapter.inp)
        adapter.out.connect(sinks[-1][0].a_in)
    return _run(model, graph, feed, sinks, steps, Loihi2HwCfg(select_tag="fixed_pt"))


def _run(model: Model, graph: Any, feed: Any, sinks: list[Any], steps: int, config: Any) -> Array:
    """`sinks` has, for each population, one for its spikes, or two for its u and v."""
    traces = np.zeros((len(sinks[0]), model.layers[-1]["size"], steps))
    feed.run(RunSteps(steps), config)
    try:
        for population, recorded in zip(graph.layers[-1].populations, sinks, strict=True):
            traces[:, population.neurons] = [each.data.get() for each in recorded]
    finally:
        feed.stop()
    return model.decode(traces[0] if len(traces) == 1 else model.voltage(*traces))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", nargs="?", help="a .npy file of whole, unscaled samples")
    parser.add_argument(
        "--hardware", action="store_true", help="use a Loihi 2 (untried on hardware)"
    )
    arguments = parser.parse_args()
    model = load()
    try:
        if arguments.samples:
            samples = np.load(arguments.samples, allow_pickle=False)
            if model.description["input"]["time_last"]:
                samples = np.moveaxis(samples, -1, 1)
        else:
            print("No samples were given, so one blank sample is run.", file=sys.stderr)
            time = (model.steps,) if model.coding.encoding == "spikes" else ()
            samples = np.zeros((1, *time, model.coding.features))
        scores = (run_on_chip if arguments.hardware else simulate)(model, samples)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    names = model.description["class_names"]
    for answer in model.answers(scores):
        if model.readout["regression"]:
            print(*(f"{value:.7g}" for value in answer.ravel()))
        else:
            print(names[answer] if names else answer)


if __name__ == "__main__":
    main()
