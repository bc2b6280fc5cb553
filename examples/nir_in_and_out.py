"""Read a recurrent NIR graph, prove it in Lava on random input, and write it back as NIR."""

from pathlib import Path

import nir
import numpy as np

import cqp_deploy

random, ones = np.random.default_rng(0), np.ones(16)
nodes = {
    "input": nir.Input(np.array([8])),
    "fc": nir.Linear(random.normal(0, 0.6, (16, 8))),
    "lif": nir.LIF(tau=0.01 * ones, r=10 * ones, v_leak=0 * ones, v_threshold=ones),
    "loop": nir.Linear(random.normal(0, 0.1, (16, 16))),
    "output": nir.Output(np.array([16])),
}
edges = [("input", "fc"), ("fc", "lif"), ("lif", "loop"), ("loop", "lif"), ("lif", "output")]
Path("out").mkdir(exist_ok=True)
nir.write("out/mine.nir", nir.NIRGraph(nodes, edges))

exported = cqp_deploy.export("out/mine.nir", dt=1e-3, steps=15, out="out/as-lava")
print("\n".join(exported.notes))
print(f"Mismatches in Lava: {cqp_deploy.verify(exported.bundle).mismatches}")

back = cqp_deploy.export("out/mine.nir", dt=1e-3, steps=15, format="nir", out="out/as-nir")
print(list(nir.read(back.bundle / "model.nir").nodes))
