"""Figures for tables and sweeps."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cqp_deploy.reporting.canvas import PALETTE, canvas, legend_above
from cqp_deploy.studies.table import Entry, Mean, Table

_SIZE = (6.8, 4.2)


def table_figure(table: Table) -> Figure:
    """The paper's own series are dashed. Error bars are the standard deviation over seeds."""
    labels = [table.text(row[0]) for row in table.rows]
    bars = table.chart == "bars"
    figure, axes = canvas(
        *((table.y_label, table.columns[0]) if bars else (table.columns[0], table.y_label)), _SIZE
    )
    numeric = not bars and all(isinstance(row[0], int | float) for row in table.rows)
    positions = np.array(
        [row[0] for row in table.rows] if numeric else range(len(labels)), dtype=float
    )
    families = list(dict.fromkeys(title.partition(", ")[0] for title in table.plotted))
    for number, title in enumerate(table.plotted):
        means, spreads = _values([row[table.columns.index(title)] for row in table.rows])
        if bars:
            height = 0.8 / len(table.plotted)
            axes.barh(
                positions - 0.4 + (number + 0.5) * height, means, height, xerr=spreads, label=title
            )
        else:
            colour = PALETTE[families.index(title.partition(", ")[0]) % len(PALETTE)]
            _line(axes, positions, means, spreads, title, colour, dashed=title.endswith("paper"))
    (axes.set_yticks if bars else axes.set_xticks)(positions, labels)
    if bars:
        axes.invert_yaxis()
    legend_above(figure, 4 if len(table.plotted) > 4 else 2)
    return figure


def sweep_figure(series: dict[str, list[tuple[Entry, Entry]]], x_label: str) -> Figure:
    """Accuracy against anything, with a line for each method."""
    figure, axes = canvas(x_label, "Test accuracy (%)", _SIZE)
    for number, (method, points) in enumerate(series.items()):
        positions, _ = _values([x for x, _ in points])
        _line(
            axes,
            positions,
            *_values([y for _, y in points]),
            method,
            PALETTE[number % len(PALETTE)],
        )
    legend_above(figure, 4)
    return figure


def _line(
    axes: Axes,
    positions: NDArray[np.float64],
    means: NDArray[np.float64],
    spreads: NDArray[np.float64],
    label: str,
    colour: str,
    dashed: bool = False,
) -> None:
    style = "x--" if dashed else "o-"
    axes.errorbar(
        positions, means, spreads, fmt=style, markersize=4, capsize=2, label=label, color=colour
    )


def _values(entries: list[Entry]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Means and spreads, with NaN where there is no number."""
    pairs = [
        (entry.mean, entry.std)
        if isinstance(entry, Mean)
        else (entry if isinstance(entry, int | float) else np.nan, 0)
        for entry in entries
    ]
    means, spreads = np.array(pairs, dtype=float).T
    return means, spreads
