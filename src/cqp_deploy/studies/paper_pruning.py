"""The paper's comparisons of pruning methods. Columns marked "paper" hold its own figures."""

from typing import Any

from cqp_deploy.simulation.dynamics import SURROGATES
from cqp_deploy.studies import measurements
from cqp_deploy.studies.paper_setup import PaperSetup
from cqp_deploy.studies.table import Entry, Mean, Table, over_seeds

ACCURACY = "Test accuracy (%)"
UNTUNED_L1: dict[str, Any] = {"method": "l1", "epochs": 0, "one_shot": True}


def accuracies(
    setup: PaperSetup, name: str, sparsities: list[float], **changes: Any
) -> list[Entry]:
    results = setup.prune(name, [setup.plan(sparsity, **changes) for sparsity in sparsities])
    return [over_seeds(row, "accuracy") for row in results]


def by_sparsity(title: str, sparsities: list[float], columns: dict[str, list[Any]]) -> Table:
    percents = [round(100 * sparsity) for sparsity in sparsities]
    return Table(
        title=title,
        columns=["Sparsity (%)", *columns],
        rows=[list(row) for row in zip(percents, *columns.values(), strict=True)],
        plotted=list(columns),
        y_label=ACCURACY,
    )


def methods(setup: PaperSetup) -> list[Table]:
    sparsities = [step / 10 for step in range(10)]
    untuned = {"epochs": 0, "one_shot": True}

    def ours(**changes: Any) -> list[Entry]:
        return accuracies(setup, "synthetic", sparsities, **changes)

    as_published: dict[str, list[Any]] = {
        "Random, paper": [92.25, 90.5, 88.5, 88.2, 84.3, 81.4, 74.1, 58.3, 34.2, 18.2],
        "Random, untuned": ours(method="random-synapses", **untuned),
        "ℓ1, paper": [92.25, 92.1, 92.0, 91.8, 91.7, 91.7, 89.9, 82.4, 80.1, 76.3],
        "ℓ1, untuned": ours(**UNTUNED_L1),
        "Gradient, paper": [92.25, 91.8, 91.2, 91.0, 88.1, 85.3, 74.2, 11.1, 10.9, 10.8],
        "Gradient, untuned": ours(method="gradient", **untuned),
        "CQP, paper": [92.25, 92.6, 92.4, 92.2, 92.0, 91.8, 91.6, 87.2, 87.0, 86.8],
        "CQP": ours(),
    }
    high = [0.3, 0.5, 0.7, 0.9]
    equal_budget = {
        title: accuracies(setup, "synthetic", high, method=method)
        for title, method in {
            "CQP": "cqp",
            "Column magnitude": "magnitude",
            "Saliency": "saliency",
            "Gradient": "gradient",
            "Random columns": "random",
            "ℓ1 (unstructured)": "l1",
        }.items()
    }
    return [
        by_sparsity("The four-method sweep, synthetic data", sparsities, as_published),
        by_sparsity("Every method with CQP's fine-tuning, synthetic data", high, equal_budget),
    ]


def ablation(setup: PaperSetup) -> list[Table]:
    variants: dict[str, tuple[float, dict[str, Any]]] = {
        "Full CQP": (87.2, {}),
        "One shot": (57.5, {"one_shot": True}),
        "No zombie guard": (53.2, {"zombie_guard": False}),
        "Magnitude only": (82.4, {"method": "magnitude"}),
        "Gradient only": (11.1, {"method": "gradient"}),
    }
    results = setup.prune(
        "synthetic", [setup.plan(0.7, **changes) for _, changes in variants.values()]
    )
    rows: list[list[Entry]] = [
        [title, paper, over_seeds(row, "accuracy"), over_seeds(row, "zombie_weights", 1)]
        for (title, (paper, _)), row in zip(variants.items(), results, strict=True)
    ]
    return [
        Table(
            title="Ablation at 70% sparsity, synthetic data",
            columns=["Configuration", "Paper", "Ours", "Zombie weights"],
            rows=rows,
            plotted=["Paper", "Ours"],
            y_label=ACCURACY,
            chart="bars",
        )
    ]


def sensitivity(setup: PaperSetup) -> list[Table]:
    paper = ([91.8, 91.5, 89.3], [92.1, 92.2, 91.7], [91.9, 91.0, 86.4])
    sparsities = [0.3, 0.5, 0.7]
    columns: dict[str, list[Any]] = {}
    for layer, published in enumerate(paper):
        variants = [lambda n, _, s=s, layer=layer: (n, layer, s) for s in sparsities]
        results = setup.measure(measurements.measure_sensitivity, "synthetic", variants)
        ours: list[Any] = [over_seeds(row, "accuracy") for row in results]
        columns |= {f"f{layer + 1}, paper": published, f"f{layer + 1}": ours}
    return [by_sparsity("ℓ1 pruning of one layer, untuned, synthetic data", sparsities, columns)]


def mnist(setup: PaperSetup) -> list[Table]:
    paper = ([98.1, 97.8, 97.5, 96.1, 93.4], [98.1, 98.0, 97.9, 97.0, 95.6])
    return [_transfer(setup, "mnist", "MNIST", *paper)]


def fashion_mnist(setup: PaperSetup) -> list[Table]:
    paper = ([89.2, 88.1, 87.0, 83.4, 74.1], [89.2, 87.8, 85.9, 84.8, 73.7])
    return [_transfer(setup, "fashion-mnist", "Fashion-MNIST", *paper)]


def _transfer(setup: PaperSetup, name: str, title: str, l1: list[float], cqp: list[float]) -> Table:
    sparsities = [0, 0.3, 0.5, 0.7, 0.9]
    columns: dict[str, list[Any]] = {
        "ℓ1, paper": l1,
        "ℓ1, untuned": accuracies(setup, name, sparsities, **UNTUNED_L1),
        "CQP, paper": cqp,
        "CQP": accuracies(setup, name, sparsities),
    }
    # With the same fine-tuning as CQP, where pruning is hardest and scores differ most.
    columns["Column magnitude"] = [None] * 4 + accuracies(setup, name, [0.9], method="magnitude")
    return by_sparsity(title, sparsities, columns)


def energy(setup: PaperSetup) -> list[Table]:
    rows: list[list[Entry]] = []
    for name in ("synthetic", "mnist", "fashion-mnist"):
        dense, pruned = setup.prune(name, [setup.plan(0), setup.plan(0.7)])
        steps = setup.untrained(name, 0).steps
        nominal = [100 * (1 - (1 - r["column_sparsity"]) * r["kl_steps"] / steps) for r in pruned]
        counted = [
            Mean.of([100 * (1 - b[after] / a[before]) for a, b in zip(dense, pruned, strict=True)])
            for before, after in (
                ("synops", "synops"),
                ("synops", "synops_at_kl_steps"),
                ("dynamic_joules", "dynamic_joules_at_kl_steps"),
            )
        ]
        rows.append([name, 73, Mean.of(nominal), *counted])
    columns = ["Paper", "Nominal", "Operations, pruned", "Operations, and T*", "Energy, and T*"]
    return [
        Table(
            title="The saving at 70% sparsity (%), before padding; dynamic energy on loihi2",
            columns=["Data", *columns],
            rows=rows,
            plotted=columns,
            y_label="Saving against the dense network (%)",
            chart="bars",
        )
    ]


def surrogates(setup: PaperSetup) -> list[Table]:
    sparsities = [0, 0.7, 0.9]
    plans = [setup.plan(sparsity) for sparsity in sparsities]
    columns: dict[str, list[Any]] = {
        surrogate: [
            over_seeds(row, "accuracy") for row in setup.prune("synthetic", plans, surrogate)
        ]
        for surrogate in SURROGATES
    }
    return [by_sparsity("CQP under each surrogate, synthetic data", sparsities, columns)]
