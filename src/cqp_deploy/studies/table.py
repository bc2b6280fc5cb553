"""An experiment's result: a table that also says how to draw itself."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from cqp_deploy.reporting.document import Grid, Section
from cqp_deploy.support.record import Record

ACCURACY = "Test accuracy (%)"

Results = Sequence[dict[str, Any]]
"""One result for each seed."""


class Mean(Record):
    """A measurement over seeds, with the sample standard deviation."""

    mean: float
    std: float
    values: list[float]

    @classmethod
    def of(cls, values: Sequence[float]) -> "Mean":
        spread = statistics.stdev(values) if len(values) > 1 else 0.0
        rounded = [float(f"{value:.6g}") for value in (statistics.fmean(values), spread, *values)]
        return cls(mean=rounded[0], std=rounded[1], values=rounded[2:])


Entry = Mean | int | float | str | None
Columns = Mapping[str, Sequence[Entry]]


class ResultTable(Record):
    """The first column names the rows. `plotted` are the columns of the figure."""

    title: str
    columns: list[str]
    rows: list[list[Entry]]
    plotted: list[str]
    y_label: str
    chart: Literal["lines", "bars"] = "lines"
    decimals: int = 1

    @classmethod
    def of(cls, title: str, columns: Columns, **fields: Any) -> "ResultTable":
        """Unless `fields` say otherwise, all columns but the first are plotted, as accuracies."""
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        usual: dict[str, Any] = {"plotted": list(columns)[1:], "y_label": ACCURACY}
        return cls(title=title, columns=list(columns), rows=rows, **usual | fields)

    def column(self, title: str) -> list[Entry]:
        return [row[self.columns.index(title)] for row in self.rows]

    def text(self, entry: Entry) -> str:
        if isinstance(entry, Mean):
            whole = all(value.is_integer() for value in entry.values) and not entry.std
            spread = f" ± {entry.std:.{self.decimals}f}" if entry.std else ""
            return f"{entry.mean:.{0 if whole else self.decimals}f}{spread}"
        return "–" if entry is None else f"{entry:g}" if isinstance(entry, float) else str(entry)

    def section(self) -> Section:
        cells = [list(map(self.text, row)) for row in self.rows]
        return Section(self.title, [Grid(self.columns, cells)])

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns)]
        lines += [[self.text(entry) for entry in row] for row in self.rows]
        return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def over_seeds(results: Results, key: str, factor: float = 100) -> Entry:
    """The mean of `key`, in percent by default; or why there is none."""
    failed = [result["status"] for result in results if key not in result]
    if failed:
        some = "" if len(failed) == len(results) else f" ({len(failed)} of {len(results)} seeds)"
        return f"{failed[0]}{some}"
    return Mean.of([result[key] * factor for result in results])


def column_of(rows: Sequence[Results], key: str = "accuracy", factor: float = 100) -> list[Entry]:
    return [over_seeds(results, key, factor) for results in rows]
