"""Prove that a bundle, run in real Lava, gives PyTorch's spikes and operation counts."""

from functools import reduce
from pathlib import Path

import numpy as np

from cqp_deploy.backends.backend import Bundle
from cqp_deploy.backends.lava.verify import sizing
from cqp_deploy.backends.lava.verify.compare import Comparison, joined
from cqp_deploy.backends.lava.verify.jobs import Outcome, Work, run_here, run_on_cluster
from cqp_deploy.backends.lava.verify.runner import workplace
from cqp_deploy.backends.lava.verify.sizing import Job
from cqp_deploy.backends.lava.verify.staging import stage
from cqp_deploy.backends.verification import Checked, Raster, Verification
from cqp_deploy.data.dataset import Split
from cqp_deploy.ir.chip import ChipNetwork
from cqp_deploy.ir.connections import CONTROL_LINE
from cqp_deploy.review.rounding import drift_of, under_chip_rule
from cqp_deploy.simulation.scoring import confusion, metrics
from cqp_deploy.support import cluster


def verify_bundle(
    bundle: Bundle,
    split: Split,
    python: Path | None = None,
    timeout: float | None = None,
    trust_program: bool = False,
    scheduler: str | None = None,
) -> tuple[Verification, list[Raster]]:
    """The first samples go through the graph as it is deployed; then all, unrolled side by side."""
    bundle = bundle.lasting(split.inputs.shape[1])
    chip, netx = bundle.chip.wired, bundle.manifest.format == "netx"

    def planned(cores: int | None) -> tuple[Work, list[Job]]:
        jobs = sizing.plan(chip, bundle.manifest, len(split), cores)
        return Work(
            bundle.chip, netx, python, timeout or sizing.time_limit(jobs), split.inputs
        ), jobs

    with workplace() as place:
        stage(bundle, place.folder / "bundle", trust_program)
        if scheduler:
            with cluster.connected(scheduler) as client:
                work, jobs = planned(cluster.threads(client))
                outcomes = run_on_cluster(work, jobs, place.folder / "bundle", client)
        else:
            work, jobs = planned(None)
            outcomes = run_here(work, jobs, place)
    single, *bulk = outcomes
    alone, first = single.comparison, len(jobs[0].samples)
    whole = reduce(joined, (outcome.comparison for outcome in bulk or outcomes))
    by_sample = whole.mismatches.copy()
    by_sample[:first] = np.maximum(by_sample[:first], alone.mismatches)
    shown = alone if alone.first_mismatch else whole
    mismatches, changed = int(by_sample.sum()), list(bundle.changed_files)
    leaked = alone.leaked_through_delays or whole.leaked_through_delays
    miswired = sorted({index for outcome in outcomes for index in outcome.miswired})
    counts_equal = all(x.synops_torch == _synops_in_lava(chip, x, single) for x in (alone, whole))
    faults = mismatches or single.weights_differing or miswired or changed or leaked
    library = "lava-dl" if netx else "lava-nc"
    verification = Verification(
        passed=counts_equal and not faults,
        backend=f"{library} {single.versions.get(library, '(from source)')}, fixed-point CPU simulation",
        samples=len(split),
        **metrics(whole.answers, split, chip),
        values_compared=whole.values,
        mismatches=mismatches,
        synops_torch=whole.synops_torch,
        synops_lava=_synops_in_lava(chip, whole, single),
        first_mismatch=shown.first_mismatch,
        single_graph_samples=first,
        checked=_checked(jobs),
        miswired_layers=tuple(chip.layers[index].name for index in miswired),
        weights_differing=single.weights_differing,
        changed_files=changed,
        overflows=whole.overflows,
        leaked_spikes=whole.leaked_spikes,
        rounding_proof=chip.rounding_proof,
        chip_rule=under_chip_rule(bundle.chip, split, bundle.manifest.target.rule),
        drift=drift_of(bundle.chip, split),
        confusion=confusion(whole.answers, split, max(2, chip.outputs)),
    )
    return verification, shown.rasters


def _checked(jobs: list[Job]) -> tuple[Checked, ...]:
    return tuple(
        Checked(
            graph="unrolled" if alike[0].copies else "deployed",
            samples=sum(len(job.samples) for job in alike),
            groups=max(len(job.groups) for job in alike),
        )
        for alike in (jobs[:1], jobs[1:])
        if alike
    )


def _synops_in_lava(chip: ChipNetwork, run: Comparison, deployed: Outcome) -> int:
    """Pairs of a recorded spike and a weight that is not zero in the deployed graph."""
    total = 0
    for layer, counts, lines in zip(
        chip.layers, deployed.fan_out, deployed.control_spikes, strict=True
    ):
        for key, connection in zip(layer.keys, layer.incoming, strict=True):
            if connection.source == CONTROL_LINE:
                total += lines.get(key, 0) * len(run.mismatches) * int(counts[key].sum())
            else:
                total += int(run.fired[connection.source] @ counts[key])
    return total
