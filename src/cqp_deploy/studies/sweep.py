"""Methods × sparsities × seeds, with their table, files and plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cqp_deploy.data.dataset import Dataset
from cqp_deploy.hardware.profile import Target
from cqp_deploy.ir.network import Network
from cqp_deploy.ir.surgery import remembering_original, with_unit_thresholds
from cqp_deploy.passes.prune.plan import PruningPlan
from cqp_deploy.reporting.canvas import png
from cqp_deploy.reporting.tabular import csv_text
from cqp_deploy.studies.charts import sweep_figure
from cqp_deploy.studies.jobs import Job, Runner
from cqp_deploy.studies.sweep_jobs import pruning_job
from cqp_deploy.studies.table import Entry, Table, over_seeds
from cqp_deploy.support.files import write_atomically
from cqp_deploy.support.record import Record
from cqp_deploy.training.schedule import TrainingSettings


class Sweep(Record):
    """A cell has its method, sparsity, seed and status and, if that is "done", its measurements."""

    cells: list[dict[str, Any]]
    summary: Table
    computed: int
    reused: int
    folder: Path
    notes: tuple[str, ...]


def run_sweep(
    networks: Mapping[TrainingSettings, Network],
    data: Dataset,
    plans: Sequence[PruningPlan],
    target: Target,
    runner: Runner,
    folder: Path,
) -> Sweep:
    ready = {
        settings: with_unit_thresholds(remembering_original(network))
        for settings, network in networks.items()
    }
    grid = [(plan, settings) for plan in plans for settings in ready]
    jobs = [
        Job(pruning_job, data, (ready[settings], plan, settings, target)) for plan, settings in grid
    ]
    cells = [
        {"method": plan.method, "sparsity": plan.sparsity, "seed": settings.seed} | result
        for (plan, settings), result in zip(grid, runner.run(jobs, "Sweeping"), strict=True)
    ]
    rows: list[list[Entry]] = []
    for number, plan in enumerate(plans):
        seeds = cells[number * len(ready) : (number + 1) * len(ready)]
        measured = (
            over_seeds(seeds, key, factor)
            for key, factor in (("accuracy", 100), ("dynamic_joules", 1e9), ("synops", 1))
        )
        rows.append([plan.method, round(100 * plan.sparsity, 6), *measured])
    columns = [
        "Method",
        "Sparsity (%)",
        "Test accuracy (%)",
        f"Dynamic energy on {target.name} (nJ an inference)",
        "Synops",
    ]
    sweep = Sweep(
        cells=cells,
        summary=Table(
            title="Mean ± standard deviation over seeds",
            columns=columns,
            rows=rows,
            plotted=columns[2:3],
            y_label=columns[2],
        ),
        computed=runner.computed,
        reused=runner.reused,
        folder=folder,
        notes=next(iter(ready.values())).history.noting(*data.notes).notes,
    )
    write_atomically(folder / "sweep.json", sweep.model_dump_json(indent=1))
    write_atomically(folder / "sweep.csv", csv_text(cells))
    for name, column in (("sparsity", 1), ("energy", 3)):
        series: dict[str, list[tuple[Entry, Entry]]] = {
            plan.method: [(r[column], r[2]) for r in rows if r[0] == plan.method] for plan in plans
        }
        write_atomically(
            folder / f"accuracy-{name}.png", png(sweep_figure(series, columns[column]))
        )
    return sweep
