"""The look that all figures share. No pyplot, so no global state and no window."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#8a8f98"
PALETTE = (BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", "#000000", GREY)  # Okabe and Ito's


def canvas(
    x_label: str, y_label: str, size: tuple[float, float] = (4.2, 3.0)
) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, dpi=170, layout="constrained")
    axes = figure.add_subplot()
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_prop_cycle(color=PALETTE)
    return figure, axes


def whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True, nbins="auto", min_n_ticks=1))


def legend_above(figure: Figure, columns: int = 2) -> None:
    figure.legend(loc="outside upper center", ncols=columns, frameon=False, fontsize="small")


def drawable(text: str, most: int = 16) -> str:
    """A user's text, in characters that the figures' font is sure to have."""
    return "".join(c if c == "×" or (c.isascii() and c.isprintable()) else "?" for c in text)[:most]


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", metadata={"Software": None})
    return content.getvalue()
