"""Does this code make the same bundles as the last release, from the models that releases stored?

python benchmarks/same_bundles.py WORK RELEASE...    # checkouts of releases, the newest last

Each release stores models in WORK. The newest release and this code then export all of them, and
every array and every setting of the bundles is compared. Set CQP_TEST_DATA to add other people's
models. What the releases wrote is kept, so a second run only exports with this code.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
from safetensors.numpy import load_file

HERE = Path(__file__).parents[1]
TRAINED = {
    "dense": {"hidden": (32, 16)},
    "paper": {"hidden": (24,), "recipe": "paper"},
    "rate": {"hidden": (24,), "encoding": "rate", "reset": "zero"},
    "recurrent": {"hidden": "24r,16"},
    "conv": {"hidden": "4c3,p2,6c2"},
    "graded": {"hidden": (24, 16), "neurons": "graded"},
    "graded-conv": {"hidden": "4c3,p2,16", "neurons": "graded"},
}
IMPORTED = (
    *("snntorch/mnist_784_100_10.pth", "snntorch/SNN2_indy_20160622_01.pt"),
    *("snntorch/speech_commands.pt", "nir/braille_noDelay_bias_zero.nir", "nir/lif_norse.nir"),
    *("netx/trained_mnist_network.net", "netx/pilotnet_sdnn_small/network.net"),
)
EXPORTS = {
    "lava": {},
    "keep": {"subtract": "keep"},
    "loihi1": {"target": "loihi1"},
    "netx": {"format": "netx"},
    "nir": {"format": "nir"},
}
ONLY_FOR_WARNINGS = ("series_steps", "names")  # run.py checks its input by these, from format 3 on


def store(folder):
    """Runs in a release. What that release cannot make is left out."""
    import cqp_deploy

    def attempt(function, name, *model, **options):
        try:
            function(*model, out=folder / f"{name}.safetensors", **options)
        except (cqp_deploy.CqpError, TypeError) as error:
            print(f"  not stored, {name}: {str(error)[:80]}")

    for name, options in TRAINED.items():
        attempt(cqp_deploy.train, name, epochs=4, **options)
    for name in ("dense", "conv"):
        attempt(cqp_deploy.prune, f"{name}-pruned", folder / f"{name}.safetensors", epochs=1)
    for name in IMPORTED if "CQP_TEST_DATA" in os.environ else ():
        path = Path(os.environ["CQP_TEST_DATA"], "samples", name)
        attempt(cqp_deploy.prune, name.split("/")[1].split(".")[0], path, sparsity=0)
    if hasattr(cqp_deploy, "predict"):  # format 1 had no graphs
        from graphs import RandomGraph

        from cqp_deploy.ir.storage import save_network

        for seed in range(12):
            save_network(RandomGraph(seed).network, folder / f"graph-{seed}.safetensors")


def export(folder):
    import cqp_deploy

    for model in sorted(folder.parent.glob("models-*/*.safetensors")):
        for kind, options in EXPORTS.items():
            out = folder / f"{model.parent.name[7:]} {model.stem} {kind}"
            try:
                cqp_deploy.export(model, out=out, **options)
            except cqp_deploy.CqpError:
                out.mkdir(exist_ok=True)


def run_in(checkout, step, folder):
    if folder.exists():
        return
    folder.mkdir(parents=True)
    paths = os.pathsep.join(str(Path(checkout, part).resolve()) for part in ("src", "tests"))
    settings = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, __file__, step, folder], env=settings, check=True)


def contents(bundle):
    """Empty for an export that was refused."""
    found = {}
    for path in bundle.iterdir():
        if path.suffix == ".npz":
            found |= {(path.name, key): value for key, value in np.load(path).items()}
        elif path.suffix == ".safetensors":
            found |= {(path.name, key): value for key, value in load_file(path).items()}
        elif path.suffix in (".nir", ".net"):
            with h5py.File(path) as file:
                file.visit((keys := []).append)
                arrays = (key for key in keys if isinstance(file[key], h5py.Dataset))
                found |= {(path.name, key): file[key][()] for key in arrays}
        elif path.name == "network.json":
            fields = json.loads(path.read_bytes())
            fields["input"] = {
                k: v for k, v in fields["input"].items() if k not in ONLY_FOR_WARNINGS
            }
            found[path.name, ""] = json.dumps(fields, sort_keys=True)
    return found


def main(work, *releases):
    work = Path(work)
    for number, release in enumerate(releases, start=1):
        run_in(release, "store", work / f"models-{number}")
    run_in(releases[-1], "export", work / "before")
    shutil.rmtree(work / "after", ignore_errors=True)
    run_in(HERE, "export", work / "after")
    same = refused = 0
    for bundle in sorted((work / "before").iterdir()):
        before, after = contents(bundle), contents(work / "after" / bundle.name)
        differing = {
            key[0] for key in before | after if not np.array_equal(before.get(key), after.get(key))
        }
        same, refused = same + bool(before and not differing), refused + (not before and not after)
        if differing:
            what = ", ".join(sorted(differing)) if before and after else "refused by one of the two"
            print(f"  {bundle.name}: {what}")
    print(
        f"{same} bundles are the same, and {refused} exports are refused by both. Any others are above."
    )


if __name__ == "__main__":
    if sys.argv[1] in ("store", "export"):
        {"store": store, "export": export}[sys.argv[1]](Path(sys.argv[2]))
    else:
        main(*sys.argv[1:])
