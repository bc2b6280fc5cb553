"""Sweeps and experiments as sections."""

from cqp_deploy.reporting.document import Grid, Section, notes_section
from cqp_deploy.studies.reproduce import Reproduction
from cqp_deploy.studies.sweep import Sweep
from cqp_deploy.studies.table import Table


def sweep_sections(sweep: Sweep) -> list[Section]:
    summary = _section(sweep.summary)
    summary.parts.append(
        f"{sweep.computed} computed, {sweep.reused} reused. CSV, JSON and plots are in {sweep.folder}."
    )
    return [summary, *notes_section(sweep.notes)]


def reproduction_sections(found: Reproduction) -> list[Section]:
    sections = [_section(table) for experiment in found.experiments for table in experiment.tables]
    closing = Section("Files", [f"Tables and figures are in {found.folder}."])
    if not all(experiment.full_size for experiment in found.experiments):
        closing.parts.append(
            "This was a quick run on few samples: it does not compare with the paper's figures."
        )
    if found.skipped:
        closing.parts.append(
            f"Skipped {', '.join(found.skipped)}: {next(iter(found.skipped.values()))} "
            "Pass --data with a folder that holds mnist/ and fashion-mnist/."
        )
    return [*sections, closing]


def _section(table: Table) -> Section:
    return Section(
        table.title, [Grid(table.columns, [list(map(table.text, row)) for row in table.rows])]
    )
