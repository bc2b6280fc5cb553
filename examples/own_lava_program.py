# /// script
# requires-python = "==3.10.*"
# dependencies = ["lava-nc==0.10.0", "numpy<2", "scipy"]
# ///
"""Wire an exported graph between Lava processes of your own. cqp-deploy is not needed.

uv run examples/own_lava_program.py BUNDLE SAMPLES.npy
"""

import sys

import numpy as np
from lava.magma.core.run_conditions import RunSteps
from lava.magma.core.run_configs import Loihi2SimCfg
from lava.proc.io import sink, source

sys.path.insert(0, sys.argv[1])
import lava_graph

model = lava_graph.load()
samples = np.load(sys.argv[2])
steps = model.run_steps(len(samples))

graph = model.build()
camera = source.RingBuffer(data=model.encode(samples))  # or any process with an output port
logger = sink.RingBuffer(shape=graph.output.shape, buffer=steps)
graph.connect_input(camera.s_out)
graph.output.connect(logger.a_in)

camera.run(RunSteps(steps), Loihi2SimCfg(select_tag="fixed_pt"))
spikes = logger.data.get()
camera.stop()
print(*model.decode(spikes).argmax(axis=1))
