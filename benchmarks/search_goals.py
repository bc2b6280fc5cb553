"""How often does `optimize` miss its goal on test data, and what energy does it reach?

python benchmarks/search_goals.py --data MNIST --neurons graded --min-accuracy 0.982 --seeds 0 1 2 3 4

It runs the stages of `optimize` up to the integer network, and leaves out the check in Lava.
Finished steps are kept in --out, so the same command resumes.
"""

import argparse
import logging
from pathlib import Path

from cqp_deploy.flow import subjects
from cqp_deploy.flow.deployment import ExportSettings
from cqp_deploy.flow.pipeline import Flow
from cqp_deploy.hardware.costs.meter import measure
from cqp_deploy.hardware.fit.check import ChipLimits
from cqp_deploy.hardware.loading import load_target
from cqp_deploy.search.goal import Goal

PRICED_SAMPLES = 1000


def searched(given: argparse.Namespace, seed: int) -> tuple[str, bool]:
    """A row of the table, and whether the goal was missed on test data."""
    named = {"encoding": given.encoding, "normalize": given.normalize, "seed": seed}
    options = {name: value for name, value in named.items() if value is not None}
    subject = subjects.model_or_new(given.model, given.data, options)
    network, data = subject.open("tuned", given.hidden, given.neurons, given.stream, None)
    aim = ExportSettings(ChipLimits(load_target("loihi2")))
    flow = Flow(subject, network, data, subject.settings())
    flow = flow.search(Goal(given.min_accuracy, given.max_drop), aim, given.out)
    deployment, priced = flow.deploy(aim), data.test.spread(PRICED_SAMPLES)
    dense, ours = deployment.stages[0].score, deployment.stages[-1].score
    before, after = (
        measure(each, priced, aim.limits.target).dynamic_joules
        for each in (deployment.network.baseline, deployment.chip)
    )
    goal = given.min_accuracy or dense - given.max_drop / 100
    scores = [f"{100 * x:.2f}" for x in (dense, goal, flow.optimization.chosen.accuracy, ours)]
    cells = [str(seed), *scores, f"{1e9 * after:,.0f}", f"{before / after:.1f}×"]
    return f"| {' | '.join(cells)} |", ours < goal - 1e-9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", type=Path)
    parser.add_argument("--data", required=True)
    for flag in ("--min-accuracy", "--max-drop"):
        parser.add_argument(flag, type=float)
    for flag in ("--hidden", "--neurons", "--encoding"):
        parser.add_argument(flag)
    parser.add_argument("--normalize", type=lambda text: tuple(map(float, text.split(","))))
    parser.add_argument("--stream", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--out", type=Path, default=Path("search-goals"))
    given = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cqp_deploy").setLevel(logging.INFO)
    print("| Seed | Dense | Goal | Validation | Test | Dynamic nJ | Reduction |")
    print("| --- " * 7 + "|")
    misses = 0
    for seed in given.seeds:
        row, missed = searched(given, seed)
        misses += missed
        print(row, flush=True)
    print(f"\nThe goal was missed on test data in {misses} of {len(given.seeds)} searches.")


if __name__ == "__main__":
    main()
