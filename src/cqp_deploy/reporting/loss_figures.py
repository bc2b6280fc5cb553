"""The pictures of an explanation: what each decision costs, and how each layer fares in integers."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from cqp_deploy.explaining.activity import LayerMatch
from cqp_deploy.explaining.losses import Explanation
from cqp_deploy.reporting.canvas import BLUE, GREY, RED, canvas, drawable
from cqp_deploy.reporting.tables import COST_TITLES, MOST_LOSSES


def loss_bars(found: Explanation) -> Iterator[tuple[Figure, str]]:
    if not (shown := [loss for loss in found.losses[:MOST_LOSSES] if loss.cost > 0]):
        return
    unit, in_units = (1, "fraction") if found.measure in ("r2", "values") else (100, "% of samples")
    figure, axes = canvas(f"{COST_TITLES[found.measure]} ({in_units})", "Decision (cause, layer)")
    colours = [RED if loss.needs_remedy else GREY for loss in shown]
    axes.barh(range(len(shown)), [unit * loss.cost for loss in shown], color=colours)
    names = [", ".join(filter(None, (loss.cause, drawable(loss.layer or "")))) for loss in shown]
    axes.set_yticks(range(len(shown)), names, parse_math=False, fontsize="small")
    axes.set_ylim(max(len(shown), 4) - 0.4, -0.6)
    yield figure, "What each decision costs before tuning."


def float_against_integer(layer: LayerMatch) -> tuple[Figure, str]:
    unit = "spikes a sample" if layer.counts_spikes else "mean value"
    figure, axes = canvas(f"Float ({unit})", f"Integer ({unit})")
    ends = min(layer.floats), max(layer.floats)
    axes.plot(ends, ends, color=GREY, linewidth=0.8)
    axes.scatter(layer.floats, layer.integers, s=12, color=BLUE, alpha=0.4, linewidths=0)
    return figure, f"{layer.name}: R² {layer.r2:.3f}. A point is one neuron on one sample."
