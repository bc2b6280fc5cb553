"""The paper's references, and its analyses of criticality, time and the QP."""

from itertools import accumulate
from typing import Any

import numpy as np

from cqp_deploy.studies import measurements
from cqp_deploy.studies.paper_pruning import ACCURACY, UNTUNED_L1, accuracies, by_sparsity
from cqp_deploy.studies.paper_setup import PaperSetup
from cqp_deploy.studies.table import Entry, Mean, Table, over_seeds

_DATA_SETS = ("synthetic", "mnist", "fashion-mnist")
_CLIFF_TAU = 0.9


def _bars(
    title: str, first: str, rows: list[list[Entry]], y_label: str, decimals: int = 1
) -> Table:
    return Table(
        title=title,
        columns=[first, "Paper", "Ours"],
        rows=rows,
        plotted=["Paper", "Ours"],
        y_label=y_label,
        chart="bars",
        decimals=decimals,
    )


def parameters(setup: PaperSetup) -> list[Table]:
    layers = setup.untrained("synthetic", 0).layers
    ours = [*(layer.matrix.numel() for layer in layers), sum(layer.size for layer in layers)]
    titles, paper = ("f1", "f2", "f3", "Biases", "Total"), (200_704, 32_768, 1_280, 394, 235_146)
    rows: list[list[Any]] = [
        list(row) for row in zip(titles, paper, [*ours, sum(ours)], strict=True)
    ]
    return [_bars("Parameter counts", "Layer", rows, "Parameters (count)")]


def references(setup: PaperSetup) -> list[Table]:
    unpruned = [setup.plan(0)]
    measured = [
        (
            "Logistic regression, synthetic",
            91.0,
            setup.once(measurements.measure_logistic, "synthetic"),
        ),
        ("Poisson SNN, synthetic", 12.6, setup.prune("synthetic", unpruned, encoding="rate")[0]),
    ]
    for name, snn, ann in zip(_DATA_SETS, (92.25, 98.1, 89.2), (90.45, 97.6, 88.5), strict=True):
        measured.append((f"SNN, {name}", snn, setup.prune(name, unpruned)[0]))
        measured.append((f"ANN, {name}", ann, setup.ann(name)))
    rows: list[list[Entry]] = [[t, paper, over_seeds(r, "accuracy")] for t, paper, r in measured]
    return [_bars("Unpruned references", "Model", rows, ACCURACY)]


def criticality(setup: PaperSetup) -> list[Table]:
    (synthetic,), (mnist,) = (
        setup.measure(
            measurements.measure_criticality, name, [lambda network, settings: (network, settings)]
        )
        for name in _DATA_SETS[:2]
    )
    summaries: dict[str, tuple[float, Any]] = {
        "Minimum": (0.649, np.min),
        "Mean": (0.841, np.mean),
        "Median": (0.847, np.median),
        "Maximum": (1.0, np.max),
    }
    rows: list[list[Entry]] = [
        [title, paper, Mean.of([float(summary(seed["criticality"])) for seed in synthetic])]
        for title, (paper, summary) in summaries.items()
    ]
    dark: list[list[Entry]] = [
        ["Always zero", 144, over_seeds(mnist, "always_zero", 1)],
        ["Criticality 0", 144, Mean.of([seed["criticality"].count(0) for seed in mnist])],
    ]
    return [
        _bars("Criticality, synthetic data", "Statistic", rows, "Criticality (0 to 1)", 3),
        _bars("Unused MNIST pixels", "Pixels", dark, "Pixels (count)"),
    ]


def cliff(setup: PaperSetup) -> list[Table]:
    taus = [0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9]
    paper = zip(
        [784, 777, 712, 412, 198, 112, 65], [87.8, 87.5, 87.6, 87.4, 87.1, 87.0, 14.4], strict=True
    )
    lesions = setup.measure(
        measurements.measure_lesion, "synthetic", [lambda n, c, t=t: (n, c, t) for t in taus]
    )
    pruned = setup.prune("synthetic", [setup.plan(0.7, tau=tau) for tau in taus])
    rows: list[list[Entry]] = [
        [
            tau,
            count,
            over_seeds(lesion, "protected", 1),
            published,
            over_seeds(row, "accuracy"),
            over_seeds(lesion, "without_hubs"),
            over_seeds(lesion, "without_random"),
        ]
        for tau, (count, published), lesion, row in zip(taus, paper, lesions, pruned, strict=True)
    ]
    plotted = ["CQP, paper", "CQP", "Those above τ removed", "As many random removed"]
    return [
        Table(
            title="The τ sweep at 70% sparsity, and lesions without fine-tuning, synthetic data",
            columns=["τ (criticality)", "Protected, paper", "Protected", *plotted],
            rows=rows,
            plotted=plotted,
            y_label=ACCURACY,
        )
    ]


def kl(setup: PaperSetup) -> list[Table]:
    results = [
        setup.measure(measurements.measure_divergence, name, [lambda network, _: (network,)])[0]
        for name in _DATA_SETS
    ]

    def shares(divergence: list[float]) -> list[float]:
        return [100 * running / (sum(divergence) or 1) for running in accumulate(divergence)]

    curves = [
        [
            Mean.of(step)
            for step in zip(*(shares(seed["divergence"]) for seed in seeds), strict=True)
        ]
        for seeds in results
    ]
    decisions: list[list[Entry]] = [
        [name, 9, over_seeds(seeds, "kl_steps", 1), over_seeds(seeds, "lost")]
        for name, seeds in zip(_DATA_SETS, results, strict=True)
    ]
    decision_table = _bars("The decision step t*", "Data", decisions, "t* (steps)", 2)
    return [
        Table(
            title="Running share of the KL divergence (%)",
            columns=["Time (steps)", *_DATA_SETS],
            rows=[[step, *row] for step, row in enumerate(zip(*curves, strict=True), start=2)],
            plotted=list(_DATA_SETS),
            y_label="Running share (%)",
        ),
        decision_table.model_copy(update={"columns": [*decision_table.columns, "Points lost"]}),
    ]


def qp(setup: PaperSetup) -> list[Table]:
    sparsities = [0.1, 0.2, 0.5]
    plans = [setup.plan(sparsity, method="qp") for sparsity in sparsities]
    masks = setup.measure(
        measurements.measure_qp, "synthetic", [lambda n, c, p=p: (n, p, c) for p in plans]
    )
    columns: dict[str, list[Any]] = {
        "ℓ1, paper": [92.1, 92.0, 91.7],
        "ℓ1, untuned": accuracies(setup, "synthetic", sparsities, **UNTUNED_L1),
        "QP, paper": [92.6, 92.3, 48.0],
        "QP, τ = 0.3": accuracies(setup, "synthetic", sparsities, method="qp"),
        "Sparsity reached (%)": [over_seeds(row, "sparsity") for row in masks],
    }
    table = by_sparsity("The constrained QP, synthetic data", sparsities, columns)
    return [table.model_copy(update={"plotted": table.plotted[:-1]})]


def lambda_sweep(setup: PaperSetup) -> list[Table]:
    paper = {
        0.1: (50.0, 88.2),
        0.01: (50.0, 89.5),
        0.001: (50.0, 88.8),
        1e-4: (52.3, 81.4),
        1e-5: (55.1, 62.3),
        0.0: (62.0, 47.1),
    }
    # The paper's values are too small to move the mask, so larger ones are added.
    lambdas = [1000.0, 100.0, 10.0, *paper]
    plans = [setup.plan(0.5, method="qp", qp_lambda=value, tau=_CLIFF_TAU) for value in lambdas]
    masks = setup.measure(
        measurements.measure_qp, "synthetic", [lambda n, c, p=p: (n, p, c) for p in plans]
    )
    tuned = setup.prune("synthetic", plans)
    sweep: list[list[Entry]] = []
    parts: list[list[Entry]] = []
    for value, mask, row in zip(lambdas, masks, tuned, strict=True):
        sparsity, published = paper.get(value, (None, None))
        reached, accuracy = over_seeds(mask, "sparsity"), over_seeds(row, "accuracy")
        sweep.append([f"{value:g}", sparsity, reached, published, accuracy])
        keys = ("fractional", "rounded", "exact_count", "strongest")
        parts.append(
            [f"{value:g}", over_seeds(mask, "near_half", 1), *(over_seeds(mask, k) for k in keys)]
        )
    kinds = [
        "Fractional mask",
        "Rounded at 0.5",
        "Largest half of the mask",
        "Strongest half of the columns",
    ]
    return [
        Table(
            title="The λ sweep at 50% sparsity and τ = 0.9, fine-tuned, synthetic data",
            columns=["λ", "Sparsity, paper", "Sparsity", "Accuracy, paper", "Accuracy"],
            rows=sweep,
            plotted=["Sparsity, paper", "Sparsity", "Accuracy, paper", "Accuracy"],
            y_label="Sparsity reached, and test accuracy (%)",
        ),
        Table(
            title="The same masks before fine-tuning",
            columns=["λ", "Values within 0.1 of 0.5", *kinds],
            rows=parts,
            plotted=kinds,
            y_label=ACCURACY,
        ),
    ]
