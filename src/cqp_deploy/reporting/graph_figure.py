"""The network as boxes and arrows, from its input at the top to its answer at the bottom."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from cqp_deploy.hardware.fit.check import Edge, Fit
from cqp_deploy.ir.geometry import shape_text
from cqp_deploy.reporting.canvas import BLUE, GREY, ORANGE, drawable
from cqp_deploy.reporting.document import plural

MOST_LAYERS = 24
_HALF_WIDTH, _HALF_HEIGHT = 1.0, 0.24


def graph_figure(fit: Fit) -> Figure:
    rows = len(fit.layers) + 1
    figure = Figure(figsize=(4.8, 0.72 * rows), dpi=170, layout="constrained")
    axes = figure.add_subplot(xlim=(-1.5, 1.9), ylim=(rows - 1.6, -1.4))
    axes.set_axis_off()
    _box(axes, -1, "input", shape_text(fit.input_shape), GREY)
    for index, layer in enumerate(fit.layers):
        detail = f"{shape_text(layer.shape)}, {plural(layer.cores, 'core')}"
        _box(axes, index, layer.name, detail, BLUE)
        for edge in layer.incoming:
            _arrow(axes, edge, index)
        direct = dict.fromkeys(e.description for e in layer.incoming if e.source == index - 1)
        label = drawable(" + ".join(direct), 48)
        axes.text(-0.72, index - 0.5, label, va="center", fontsize=7, color="#57606a")
    return figure


def _box(axes: Axes, row: int, title: str, detail: str, colour: str) -> None:
    across = (-_HALF_WIDTH, _HALF_WIDTH)
    axes.fill_between(
        across, row - _HALF_HEIGHT, row + _HALF_HEIGHT, facecolor="#f4f6f8", edgecolor=colour
    )
    axes.text(-0.94, row, drawable(title), va="center", fontsize=8, weight="bold", parse_math=False)
    axes.text(0.94, row, detail, ha="right", va="center", fontsize=8)


def _arrow(axes: Axes, edge: Edge, target: int) -> None:
    """The layer above comes straight down, a skip by the right, and feedback by the left."""
    if edge.source == target - 1:
        ends, bend = ((-0.8, edge.source + _HALF_HEIGHT), (-0.8, target - _HALF_HEIGHT)), 0.0
    elif edge.source == target:
        ends, bend = ((-_HALF_WIDTH, target + 0.16), (-_HALF_WIDTH, target - 0.16)), -1.6
    else:
        ends = ((_HALF_WIDTH, edge.source), (_HALF_WIDTH, target))
        bend = -min(0.5, 2 / (target - edge.source))
    axes.add_patch(
        FancyArrowPatch(
            *ends,
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle="-|>",
            mutation_scale=9,
            shrinkA=0,
            shrinkB=0,
            color=ORANGE if bend else "black",
        )
    )
