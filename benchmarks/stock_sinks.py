"""Runs in Lava's interpreter for verify_speed.py. Prints samples a second, start-up left out."""

import sys
import time

import numpy as np
from lava.magma.core.run_conditions import RunSteps
from lava.magma.core.run_configs import Loihi2SimCfg
from lava.proc.io import sink, source

sys.path.insert(0, sys.argv[1])
import lava_graph

model, samples = lava_graph.load(), np.load(sys.argv[2])
graph, steps = model.build(), model.run_steps(len(samples))
feed, sinks = source.RingBuffer(data=model.encode(samples)), []
graph.connect_input(feed.s_out)
recorded_layers = graph.layers if sys.argv[3] == "every" else graph.layers[-1:]
for population in (population for layer in recorded_layers for population in layer.populations):
    sinks.append(sink.RingBuffer(shape=population.neurons.shape, buffer=steps))
    population.process.s_out.connect(sinks[-1].a_in)

feed.run(RunSteps(1), Loihi2SimCfg(select_tag="fixed_pt"))
start = time.perf_counter()
feed.run(RunSteps(steps - 1))
recorded = [buffer.data.get() for buffer in sinks]
seconds = time.perf_counter() - start
feed.stop()
print(len(samples) / seconds)
