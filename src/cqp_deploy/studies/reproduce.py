"""Run the paper's experiments, and write each one's tables and figures."""

from collections.abc import Callable, Sequence
from pathlib import Path

from cqp_deploy.data.builtin import DownloadError
from cqp_deploy.reporting.canvas import png
from cqp_deploy.studies import paper_analysis, paper_pruning
from cqp_deploy.studies.charts import table_figure
from cqp_deploy.studies.paper_setup import PaperSetup
from cqp_deploy.studies.table import Table
from cqp_deploy.support.files import write_atomically
from cqp_deploy.support.progress import log
from cqp_deploy.support.record import Record

EXPERIMENTS: dict[str, Callable[[PaperSetup], list[Table]]] = {
    "parameters": paper_analysis.parameters,
    "references": paper_analysis.references,
    "criticality": paper_analysis.criticality,
    "cliff": paper_analysis.cliff,
    "kl": paper_analysis.kl,
    "qp": paper_analysis.qp,
    "lambda": paper_analysis.lambda_sweep,
    "methods": paper_pruning.methods,
    "sensitivity": paper_pruning.sensitivity,
    "ablation": paper_pruning.ablation,
    "mnist": paper_pruning.mnist,
    "fashion-mnist": paper_pruning.fashion_mnist,
    "energy": paper_pruning.energy,
    "surrogates": paper_pruning.surrogates,
}


class Experiment(Record):
    name: str
    seeds: tuple[int, ...]
    full_size: bool
    tables: list[Table]

    def markdown(self) -> str:
        return "\n".join(f"**{table.title}**\n\n{table.markdown()}\n" for table in self.tables)


class Reproduction(Record):
    """`skipped` has the reason for each experiment whose data could not be had."""

    experiments: list[Experiment]
    skipped: dict[str, str]
    folder: Path


def run_experiments(names: Sequence[str], setup: PaperSetup, folder: Path) -> Reproduction:
    done, skipped = [], {}
    for name in names:
        log.info("Experiment: %s", name)
        try:
            tables = EXPERIMENTS[name](setup)
        except DownloadError as error:
            skipped[name] = error.cause
            continue
        full_size = setup.scale.samples is None
        done.append(
            Experiment(name=name, seeds=setup.scale.seeds, full_size=full_size, tables=tables)
        )
        write_atomically(folder / f"{name}.json", done[-1].model_dump_json() + "\n")
        write_atomically(folder / f"{name}.md", done[-1].markdown())
        for number, table in enumerate(tables, start=1):
            write_atomically(folder / f"{name}-{number}.png", png(table_figure(table)))
    return Reproduction(experiments=done, skipped=skipped, folder=folder)
