"""netx files for tests."""

import h5py
import numpy as np

CUBA = {"type": "CUBA", "iDecay": 4096, "vDecay": 512, "vThMant": 40, "refDelay": 1}


def written(path, *blocks):
    with h5py.File(path, "w") as file:
        for number, (kind, shape, fields) in enumerate(blocks):
            neuron = {f"neuron/{key}": value for key, value in CUBA.items() if fields}
            for key, value in (
                {"type": np.array([kind], "S10"), "shape": shape} | neuron | fields
            ).items():
                file[f"layer/{number}/{key}"] = value
    return path
