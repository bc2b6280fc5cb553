"""Ablation of optimize's levers: validation accuracy at one energy, with each turned the other way.

python benchmarks/levers.py --data PATH/mnist
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from cqp_deploy.caching import Store
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.optimization import moves
from cqp_deploy.optimization.goal import Goal
from cqp_deploy.optimization.search import SHIFTED_SHARE
from cqp_deploy.optimization.workshop import Levers, Workshop
from cqp_deploy.options import Options
from cqp_deploy.quantization.adapt import adapt
from cqp_deploy.quantization.calibrate import calibrate
from cqp_deploy.quantization.rounding import to_chip
from cqp_deploy.simulation.scoring import accuracy, class_scores
from cqp_deploy.sources import open_untrained
from cqp_deploy.training.schedule import Context

REFERENCE = {"whole_neurons": True, "firing_penalty": 0.3, "drop_faint": True}
VARIANTS = {
    "Reference": {},
    "Magnitude in place of criticality": {"criticality": False},
    "No weighting by energy": {"energy_weighting": False},
    "No price on whole neurons": {"whole_neurons": False},
    "No firing penalty": {"firing_penalty": 0.0},
    "Faint inputs kept": {"drop_faint": False},
    "8 steps, not 4": {"steps": 8},
    "Input sent every step": {"send_once": False},
    "With distillation": {"distillation": 0.5},
    "With shifted images": {"shifted_share": SHIFTED_SHARE},
}


def faint_dropped(network, train):
    """Stop sending the faintest quarter of the input values."""
    values = np.abs(network.coding.scale(train.inputs[:2000]))
    floor = float(np.quantile(values[values > 0], 0.25))
    return replace(network, coding=replace(network.coding, floor=floor))


def on_chip(network, workshop):
    return to_chip(network, calibrate(network, workshop.data.train))


def pruned_to(joules, dense, workshop, steps=4, send_once=True, drop_faint=False, **levers):
    workshop, train = replace(workshop, levers=Levers(**levers)), workshop.data.train
    network = replace(adapt(dense, train, graded=True, keep_subtract=False)[0], steps=steps)
    network = moves.sent_once(network, train) if send_once else network
    network = faint_dropped(network, train) if drop_faint else network
    network = workshop.tune(network, 2, annealed=False)
    for _ in range(20):
        share = joules / workshop.cost(on_chip(network, workshop)).dynamic_joules
        if share > 0.98:
            break
        network = workshop.prune(network, max(share, 0.6 if share < 0.3 else 0.75))
        network = workshop.tune(network, 1, annealed=False)
    return on_chip(workshop.tune(network, 15), workshop)


def with_fewer_bits(chip, bits):
    step = 2 ** (9 - bits)

    def coarse(projection):
        weights = ((projection.weights / step).round() * step).clamp(-256, 256 - step).int()
        return replace(projection, weights=weights)

    layers = (replace(x, projections=tuple(map(coarse, x.projections))) for x in chip.layers)
    return replace(chip, layers=tuple(layers))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--reduction", type=float, default=70)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, default=Path("out/cache"))
    arguments = parser.parse_args()
    untrained, data = open_untrained(arguments.data, Options(seed=arguments.seed), "tuned")
    workshop = Workshop(
        data, load_target("loihi2"), Context(arguments.seed), Store(arguments.cache), Goal(1.0)
    )
    dense = workshop.train_dense(untrained)
    workshop.teacher_logits = class_scores(dense, data.train)
    baseline = workshop.cost(dense).dynamic_joules

    def show(title, chip):
        cost, right = workshop.cost(chip), accuracy(chip, data.validation)
        error = math.sqrt(right * (1 - right) / len(data.validation))
        print(
            f"| {title} | {100 * right:.2f} ± {100 * error:.2f} "
            f"| {baseline / cost.dynamic_joules:.0f}× | {cost.cores} |",
            flush=True,
        )

    print("| Levers | Validation accuracy (%) | Reduction | Cores |\n| --- | --- | --- | --- |")
    for title, changes in VARIANTS.items():
        chip = pruned_to(baseline / arguments.reduction, dense, workshop, **REFERENCE | changes)
        show(title, chip)
        if not changes:
            show("With 5-bit weights", with_fewer_bits(chip, 5))
    shifted = SHIFTED_SHARE if moves.shifts_are_natural(dense, data.validation) else 0.0
    for title, whole in (
        ("As `optimize` sets them", True),
        ("That, with no price on neurons", False),
    ):
        levers = {"shifted_share": shifted, "whole_neurons": whole}
        show(title, pruned_to(baseline / arguments.reduction, dense, workshop, **levers))


if __name__ == "__main__":
    main()
