"""Figures for tables and sweeps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cqp_deploy.reporting.canvas import PALETTE, canvas, legend_above
from cqp_deploy.studies.table import ACCURACY, Entry, Mean, ResultTable

_SIZE = (6.8, 4.2)


def table_figure(table: ResultTable) -> Figure:
    """Error bars are the standard deviation over seeds."""
    first = table.column(table.columns[0])
    labels, numbers = list(map(table.text, first)), range(len(first))
    if table.chart == "bars":
        figure, axes = canvas(table.y_label, table.columns[0], _SIZE)
        height = 0.8 / len(table.plotted)
        for number, title in enumerate(table.plotted):
            means, spreads = _values(table.column(title))
            middles = np.array(numbers) - 0.4 + (number + 0.5) * height
            axes.barh(middles, means, height, xerr=spreads, label=title)
        axes.set_yticks(numbers, labels)
        axes.invert_yaxis()
    else:
        figure, axes = canvas(table.columns[0], table.y_label, _SIZE)
        positions = first if all(isinstance(entry, int | float) for entry in first) else numbers
        lines = {t: list(zip(positions, table.column(t), strict=True)) for t in table.plotted}
        _draw_lines(axes, lines)
        axes.set_xticks(_values(positions)[0], labels)
    legend_above(figure, 4 if len(table.plotted) > 4 else 2)
    return figure


def sweep_figure(summary: ResultTable, x_title: str) -> Figure:
    """Accuracy against another column, with a line for each method."""
    figure, axes = canvas(x_title, ACCURACY, _SIZE)
    lines: dict[str, list[tuple[Entry, Entry]]] = {}
    for method, x, y in zip(*map(summary.column, ("Method", x_title, ACCURACY)), strict=True):
        lines.setdefault(str(method), []).append((x, y))
    _draw_lines(axes, lines)
    legend_above(figure, 4)
    return figure


def _draw_lines(axes: Axes, lines: dict[str, list[tuple[Entry, Entry]]]) -> None:
    """Titles such as "CQP" and "CQP, paper" share a colour, and the paper's own line is dashed."""
    families = list(dict.fromkeys(title.partition(", ")[0] for title in lines))
    for title, points in lines.items():
        x, y = zip(*points, strict=True)
        colour = PALETTE[families.index(title.partition(", ")[0]) % len(PALETTE)]
        style = "x--" if title.endswith("paper") else "o-"
        values = (_values(x)[0], *_values(y))
        axes.errorbar(*values, fmt=style, markersize=4, capsize=2, label=title, color=colour)


def _values(entries: Sequence[Entry]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Means and spreads, with NaN where there is no number."""
    pairs = [
        (entry.mean, entry.std)
        if isinstance(entry, Mean)
        else (entry if isinstance(entry, int | float) else np.nan, 0)
        for entry in entries
    ]
    means, spreads = np.array(pairs, dtype=float).T
    return means, spreads
