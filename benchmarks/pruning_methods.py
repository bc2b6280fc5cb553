"""CQP against magnitude and random pruning, on all layers and with equal tuning.

python benchmarks/pruning_methods.py --mnist FOLDER --spoken FILE.npz --heart FILE.npz

These are the cells of `cqp-deploy sweep --layers all`, in floats, without its exports.
Give any of the three. Finished cells are kept in --out, so the same command resumes.
"""

import argparse
from pathlib import Path
from statistics import mean, stdev

import numpy as np

from cqp_deploy.data.loading import load_dataset
from cqp_deploy.flow import subjects
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.ir.surgery import remembering_original, with_unit_thresholds
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.studies.jobs import Runner
from cqp_deploy.studies.measurements import pruning_job
from cqp_deploy.training.new_network import train_dense

METHODS, SPARSITIES, SEEDS = ("cqp", "magnitude", "random"), (0.5, 0.8, 0.95), (0, 1, 2)
NETWORKS = {
    "mnist": ("MNIST", "256,128", {}),
    "spoken": ("Spoken digits", "256,128", {"encoding": "spikes"}),
    "heart": ("Heart", "64r", {"encoding": "spikes"}),
}


def tiny(path: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A few samples, and of a long series every fortieth step."""
    data, splits = load_dataset(path), {}
    for name in ("train", "test"):
        few = getattr(data, name).spread(100)
        inputs, labels = few.inputs[:], few.labels
        if labels.ndim > 1:
            splits[name] = inputs[:, ::40], labels[:, ::40]
        else:
            splits[name] = inputs.reshape(len(few), *data.sample_shape), labels
    return splits


def cells_of(source: object, hidden: str, options: dict, runner: Runner, small: bool) -> list[dict]:
    seeds, sparsities = ((0,), (0.8,)) if small else (SEEDS, SPARSITIES)
    epochs, target, training = 0 if small else None, load_target("loihi2"), []
    for seed in seeds:
        subject = subjects.model_or_new(None, source, options | {"seed": seed})
        untrained, data = subject.open("tuned", "8r" if small else hidden, None)
        training.append((untrained, subject.settings(), None))
    dense = runner.run(train_dense, data, training, "Training")
    cases = [
        (with_unit_thresholds(remembering_original(network)), settings, plan, target)
        for sparsity in (0.0, *sparsities)
        for method in METHODS
        for plan in [PruningPlan(sparsity, method, epochs=epochs, layers="all")]
        for network, (_, settings, _) in zip(dense, training, strict=True)
    ]
    results = runner.run(pruning_job, data, cases, "Pruning")
    return [
        {"method": plan.method, "sparsity": plan.sparsity} | result
        for (_, _, plan, _), result in zip(cases, results, strict=True)
    ]


def entry(cells: list[dict], key: str) -> str:
    if failed := [cell["status"] for cell in cells if cell["status"] != "done"]:
        return failed[0]
    values = [100 * cell[key] for cell in cells]
    return f"{mean(values):.1f}" + (f" ± {stdev(values):.1f}" if values[1:] else "")


def rows(title: str, cells: list[dict]) -> list[list[str]]:
    def of(method: str, sparsity: float) -> list[dict]:
        return [x for x in cells if (x["method"], x["sparsity"]) == (method, sparsity)]

    found = []
    for sparsity in sorted({cell["sparsity"] for cell in cells}):
        accuracies = [entry(of(method, sparsity), "accuracy") for method in METHODS]
        shares = [
            " / ".join(entry(of(method, sparsity), key).split()[0] for method in METHODS)
            for key in ("weights_removed", "operations_removed")
        ]
        found.append([title, f"{sparsity:.0%}", *accuracies, *shares])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in NETWORKS:
        parser.add_argument(f"--{name}", type=Path)
    parser.add_argument("--out", type=Path, default=Path("pruning-methods"))
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--tiny", action="store_true", help="only to see that it runs")
    given = parser.parse_args()
    if not any(getattr(given, name) for name in NETWORKS):
        parser.error("give at least one data set")
    print("| Data | Sparsity | CQP | Magnitude | Random | Weights removed | Operations removed |")
    print("| --- |" + " ---: |" * 6)
    for name, (title, hidden, options) in NETWORKS.items():
        if not (path := getattr(given, name)):
            continue
        with Runner(given.out / name / "cache", given.jobs) as runner:
            cells = cells_of(
                tiny(path) if given.tiny else path, hidden, options, runner, given.tiny
            )
        for row in rows(title, cells):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
