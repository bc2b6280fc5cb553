"""The paper's experiments. Columns marked "paper" hold its own figures."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from cqp_deploy.ir.neurons.base import SURROGATES
from cqp_deploy.studies import measurements
from cqp_deploy.studies.paper_setup import PaperSetup
from cqp_deploy.studies.table import (
    ACCURACY,
    Columns,
    Entry,
    Mean,
    Results,
    ResultTable,
    column_of,
    over_seeds,
)

_DATA_SETS = ("synthetic", "mnist", "fashion-mnist")
_CLIFF_TAU = 0.9
_UNTUNED: dict[str, Any] = {"epochs": 0, "one_shot": True}


def parameters(setup: PaperSetup) -> list[ResultTable]:
    layers = setup.untrained("synthetic", 0).layers
    ours = [*(layer.matrix.numel() for layer in layers), sum(layer.size for layer in layers)]
    columns: Columns = {
        "Layer": ["f1", "f2", "f3", "Biases", "Total"],
        "Paper": [200_704, 32_768, 1_280, 394, 235_146],
        "Ours": [*ours, sum(ours)],
    }
    return [_beside_paper("Parameter counts", columns, "Parameters (count)")]


def references(setup: PaperSetup) -> list[ResultTable]:
    unpruned, seeds, epochs = [setup.plan(0)], setup.scale.seeds, setup.scale.dense_epochs
    logistic = setup.run(measurements.measure_logistic, "synthetic", [()])
    ours: dict[str, Results] = {"Logistic regression, synthetic": logistic}
    (ours["Poisson SNN, synthetic"],) = setup.prune("synthetic", unpruned, encoding="rate")
    for name in _DATA_SETS:
        (ours[f"SNN, {name}"],) = setup.prune(name, unpruned)
        arguments = [(setup.untrained(name, seed), seed, epochs) for seed in seeds]
        ours[f"ANN, {name}"] = setup.run(measurements.measure_ann, name, arguments)
    columns: Columns = {
        "Model": list(ours),
        "Paper": [91.0, 12.6, 92.25, 90.45, 98.1, 97.6, 89.2, 88.5],
        "Ours": column_of(list(ours.values())),
    }
    return [_beside_paper("Unpruned references", columns)]


def criticality(setup: PaperSetup) -> list[ResultTable]:
    (synthetic,) = setup.measure(measurements.measure_criticality, "synthetic")
    (mnist,) = setup.measure(measurements.measure_criticality, "mnist")
    values = [seed["criticality"] for seed in synthetic]
    summaries: list[Any] = [np.min, np.mean, np.median, np.max]
    spread: Columns = {
        "Statistic": ["Minimum", "Mean", "Median", "Maximum"],
        "Paper": [0.649, 0.841, 0.847, 1.0],
        "Ours": [Mean.of(summary(values, axis=1).tolist()) for summary in summaries],
    }
    uncritical = Mean.of([seed["criticality"].count(0) for seed in mnist])
    unused: Columns = {
        "Pixels": ["Always zero", "Criticality 0"],
        "Paper": [144, 144],
        "Ours": [over_seeds(mnist, "always_zero", 1), uncritical],
    }
    return [
        _beside_paper("Criticality, synthetic data", spread, "Criticality (0 to 1)", decimals=3),
        _beside_paper("Unused MNIST pixels", unused, "Pixels (count)"),
    ]


def cliff(setup: PaperSetup) -> list[ResultTable]:
    taus = [0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9]
    lesions = setup.measure(measurements.measure_lesion, "synthetic", [(tau,) for tau in taus])
    columns: Columns = {
        "τ (criticality)": taus,
        "Protected, paper": [784, 777, 712, 412, 198, 112, 65],
        "Protected": column_of(lesions, "protected", 1),
        "CQP, paper": [87.8, 87.5, 87.6, 87.4, 87.1, 87.0, 14.4],
        "CQP": column_of(setup.prune("synthetic", [setup.plan(0.7, tau=tau) for tau in taus])),
        "Those above τ removed": column_of(lesions, "without_hubs"),
        "As many random removed": column_of(lesions, "without_random"),
    }
    title = "The τ sweep at 70% sparsity, and lesions without fine-tuning, synthetic data"
    return [ResultTable.of(title, columns, plotted=list(columns)[3:])]


def kl(setup: PaperSetup) -> list[ResultTable]:
    def shares(divergence: list[float]) -> list[float]:
        return [100 * running / (sum(divergence) or 1) for running in accumulate(divergence)]

    def curve(seeds: Results) -> list[Mean]:
        by_step = zip(*(shares(seed["divergence"]) for seed in seeds), strict=True)
        return list(map(Mean.of, by_step))

    results = [setup.measure(measurements.measure_divergence, name)[0] for name in _DATA_SETS]
    curves = dict(zip(_DATA_SETS, map(curve, results), strict=True))
    running: Columns = {"Time (steps)": range(2, len(curves["synthetic"]) + 2), **curves}
    decisions: Columns = {
        "Data": _DATA_SETS,
        "Paper": [9, 9, 9],
        "Ours": column_of(results, "kl_steps", 1),
        "Points lost": column_of(results, "lost"),
    }
    title = "Running share of the KL divergence (%)"
    return [
        ResultTable.of(title, running, y_label="Running share (%)"),
        _beside_paper("The decision step t*", decisions, "t* (steps)", decimals=2),
    ]


def qp(setup: PaperSetup) -> list[ResultTable]:
    percents = [10, 20, 50]
    plans = [setup.plan(percent / 100, method="qp") for percent in percents]
    masks = setup.measure(measurements.measure_qp, "synthetic", [(plan,) for plan in plans])
    columns: Columns = {
        "Sparsity (%)": percents,
        "ℓ1, paper": [92.1, 92.0, 91.7],
        "ℓ1, untuned": _accuracies(setup, percents, method="l1", **_UNTUNED),
        "QP, paper": [92.6, 92.3, 48.0],
        "QP, τ = 0.3": _accuracies(setup, percents, method="qp"),
        "Sparsity reached (%)": column_of(masks, "sparsity"),
    }
    plotted = list(columns)[1:-1]
    return [ResultTable.of("The constrained QP, synthetic data", columns, plotted=plotted)]


def lambda_sweep(setup: PaperSetup) -> list[ResultTable]:
    # The paper's values are too small to move the mask, so three larger ones come first.
    lambdas = [1000.0, 100.0, 10.0, 0.1, 0.01, 0.001, 1e-4, 1e-5, 0.0]
    plans = [setup.plan(0.5, method="qp", qp_lambda=value, tau=_CLIFF_TAU) for value in lambdas]
    masks = setup.measure(measurements.measure_qp, "synthetic", [(plan,) for plan in plans])
    tuned: Columns = {
        "λ": [f"{value:g}" for value in lambdas],
        "Sparsity, paper": [None, None, None, 50.0, 50.0, 50.0, 52.3, 55.1, 62.0],
        "Sparsity": column_of(masks, "sparsity"),
        "Accuracy, paper": [None, None, None, 88.2, 89.5, 88.8, 81.4, 62.3, 47.1],
        "Accuracy": column_of(setup.prune("synthetic", plans)),
    }
    untuned: Columns = {
        "λ": tuned["λ"],
        "Values within 0.1 of 0.5": column_of(masks, "near_half", 1),
        "Fractional mask": column_of(masks, "fractional"),
        "Rounded at 0.5": column_of(masks, "rounded"),
        "Largest half of the mask": column_of(masks, "exact_count"),
        "Strongest half of the columns": column_of(masks, "strongest"),
    }
    title = "The λ sweep at 50% sparsity and τ = 0.9, fine-tuned, synthetic data"
    return [
        ResultTable.of(title, tuned, y_label="Sparsity reached, and test accuracy (%)"),
        ResultTable.of("The same masks before fine-tuning", untuned, plotted=list(untuned)[2:]),
    ]


def methods(setup: PaperSetup) -> list[ResultTable]:
    percents, high = range(0, 100, 10), [30, 50, 70, 90]
    as_published: Columns = {
        "Sparsity (%)": percents,
        "Random, paper": [92.25, 90.5, 88.5, 88.2, 84.3, 81.4, 74.1, 58.3, 34.2, 18.2],
        "Random, untuned": _accuracies(setup, percents, method="random-synapses", **_UNTUNED),
        "ℓ1, paper": [92.25, 92.1, 92.0, 91.8, 91.7, 91.7, 89.9, 82.4, 80.1, 76.3],
        "ℓ1, untuned": _accuracies(setup, percents, method="l1", **_UNTUNED),
        "Gradient, paper": [92.25, 91.8, 91.2, 91.0, 88.1, 85.3, 74.2, 11.1, 10.9, 10.8],
        "Gradient, untuned": _accuracies(setup, percents, method="gradient", **_UNTUNED),
        "CQP, paper": [92.25, 92.6, 92.4, 92.2, 92.0, 91.8, 91.6, 87.2, 87.0, 86.8],
        "CQP": _accuracies(setup, percents),
    }
    equal_budget: Columns = {
        "Sparsity (%)": high,
        "CQP": _accuracies(setup, high),
        "Column magnitude": _accuracies(setup, high, method="magnitude"),
        "Saliency": _accuracies(setup, high, method="saliency"),
        "Gradient": _accuracies(setup, high, method="gradient"),
        "Random columns": _accuracies(setup, high, method="random"),
        "ℓ1 (unstructured)": _accuracies(setup, high, method="l1"),
    }
    return [
        ResultTable.of("The four-method sweep, synthetic data", as_published),
        ResultTable.of("Every method with CQP's fine-tuning, synthetic data", equal_budget),
    ]


def sensitivity(setup: PaperSetup) -> list[ResultTable]:
    paper = ([91.8, 91.5, 89.3], [92.1, 92.2, 91.7], [91.9, 91.0, 86.4])
    percents = [30, 50, 70]
    columns: dict[str, Sequence[Entry]] = {"Sparsity (%)": percents}
    for layer, published in enumerate(paper):
        variants = [(layer, percent / 100) for percent in percents]
        results = setup.measure(measurements.measure_sensitivity, "synthetic", variants)
        columns |= {f"f{layer + 1}, paper": published, f"f{layer + 1}": column_of(results)}
    return [ResultTable.of("ℓ1 pruning of one layer, untuned, synthetic data", columns)]


def ablation(setup: PaperSetup) -> list[ResultTable]:
    plans = {
        "Full CQP": setup.plan(0.7),
        "One shot": setup.plan(0.7, one_shot=True),
        "No zombie guard": setup.plan(0.7, zombie_guard=False),
        "Magnitude only": setup.plan(0.7, method="magnitude"),
        "Gradient only": setup.plan(0.7, method="gradient"),
    }
    results = setup.prune("synthetic", list(plans.values()))
    columns: Columns = {
        "Configuration": list(plans),
        "Paper": [87.2, 57.5, 53.2, 82.4, 11.1],
        "Ours": column_of(results),
        "Zombie weights": column_of(results, "zombie_weights", 1),
    }
    return [_beside_paper("Ablation at 70% sparsity, synthetic data", columns)]


def mnist(setup: PaperSetup) -> list[ResultTable]:
    paper = ([98.1, 97.8, 97.5, 96.1, 93.4], [98.1, 98.0, 97.9, 97.0, 95.6])
    return [ResultTable.of("MNIST", _on_real_data(setup, "mnist", *paper))]


def fashion_mnist(setup: PaperSetup) -> list[ResultTable]:
    paper = ([89.2, 88.1, 87.0, 83.4, 74.1], [89.2, 87.8, 85.9, 84.8, 73.7])
    return [ResultTable.of("Fashion-MNIST", _on_real_data(setup, "fashion-mnist", *paper))]


def _on_real_data(setup: PaperSetup, name: str, l1: list[float], cqp: list[float]) -> Columns:
    percents = [0, 30, 50, 70, 90]
    return {
        "Sparsity (%)": percents,
        "ℓ1, paper": l1,
        "ℓ1, untuned": _accuracies(setup, percents, name, method="l1", **_UNTUNED),
        "CQP, paper": cqp,
        "CQP": _accuracies(setup, percents, name),
        # With the same fine-tuning as CQP, where pruning is hardest and scores differ most.
        "Column magnitude": [None] * 4 + _accuracies(setup, [90], name, method="magnitude"),
    }


def energy(setup: PaperSetup) -> list[ResultTable]:
    pairs = [setup.prune(name, [setup.plan(0), setup.plan(0.7)]) for name in _DATA_SETS]

    def nominal(name: str, pruned: Results) -> Mean:
        steps = setup.untrained(name, 0).steps
        left = [(1 - seed["column_sparsity"]) * seed["kl_steps"] / steps for seed in pruned]
        return Mean.of([100 * (1 - share) for share in left])

    def counted(before: str, after: str) -> list[Mean]:
        return [
            Mean.of([100 * (1 - b[after] / a[before]) for a, b in zip(dense, pruned, strict=True)])
            for dense, pruned in pairs
        ]

    columns: Columns = {
        "Data": _DATA_SETS,
        "Paper": [73, 73, 73],
        "Nominal": list(map(nominal, _DATA_SETS, (pruned for _, pruned in pairs))),
        "Operations, pruned": counted("synops", "synops"),
        "Operations, and T*": counted("synops", "synops_at_kl_steps"),
        "Energy, and T*": counted("dynamic_joules", "dynamic_joules_at_kl_steps"),
    }
    title = "The saving at 70% sparsity (%), before padding; dynamic energy on loihi2"
    y_label = "Saving against the dense network (%)"
    return [ResultTable.of(title, columns, y_label=y_label, chart="bars")]


def surrogates(setup: PaperSetup) -> list[ResultTable]:
    percents = [0, 70, 90]
    plans = [setup.plan(percent / 100) for percent in percents]
    columns: dict[str, Sequence[Entry]] = {"Sparsity (%)": percents}
    for surrogate in SURROGATES:
        columns[surrogate] = column_of(setup.prune("synthetic", plans, surrogate=surrogate))
    return [ResultTable.of("CQP under each surrogate, synthetic data", columns)]


def _accuracies(
    setup: PaperSetup, percents: Sequence[int], name: str = "synthetic", **changes: Any
) -> list[Entry]:
    """After pruning to each sparsity, which is given in percent."""
    plans = [setup.plan(percent / 100, **changes) for percent in percents]
    return column_of(setup.prune(name, plans))


def _beside_paper(
    title: str, columns: Columns, y_label: str = ACCURACY, decimals: int = 1
) -> ResultTable:
    return ResultTable.of(
        title, columns, plotted=["Paper", "Ours"], y_label=y_label, chart="bars", decimals=decimals
    )
