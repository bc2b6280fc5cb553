"""Train on MNIST, prune 70% of the pixels, and prove the export in Lava.

python examples/mnist_to_loihi2.py [FOLDER_OF_IDX_FILES]
"""

import sys

import cqp_deploy

data = sys.argv[1] if len(sys.argv) > 1 else "mnist"
report = cqp_deploy.run(data=data, sparsity=0.7, target="loihi2", out="out/mnist")

for stage in report.stages:
    print(f"{stage.name:10} {stage.accuracy:.2%}  {stage.synapses:,} synapses")
print(f"Mismatches in Lava: {report.verify.mismatches}")
print(f"Cores: {report.fit.cores}. The dense net takes {report.energy_reduction:.1f}× the energy.")
