"""Share cores out among chips, so that few routes lead from one chip to another."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_CORES = 2**14  # the time grows with the square of the cores
_MOST_ROUNDS = 8

_Chips = NDArray[np.int64]
"""The chip of each core."""


def chips_of(routes: Any, entering: NDArray[np.float64], size: int) -> _Chips:
    """`routes` is a sparse matrix of cores × cores. `entering` has each core's routes from the input.

    The input enters on chip 0. All chips but the last get `size` cores.
    """
    in_order = np.arange(len(entering), dtype=np.int64) // size
    if not size < len(entering) <= _MOST_CORES:
        return in_order
    links = (routes + routes.T).tolil()
    links.setdiag(0)
    links = links.tocsr()
    starts = in_order, _grown(links, entering, in_order)
    options = (_swapped(links, entering, chips) for chips in starts)
    return min(options, key=lambda chips: crossing(routes, entering, chips))


def crossing(routes: Any, entering: NDArray[np.float64], chips: _Chips) -> int:
    each = routes.tocoo()
    return int(each.data[chips[each.row] != chips[each.col]].sum() + entering[chips > 0].sum())


def _grown(links: Any, entering: NDArray[np.float64], places: _Chips) -> _Chips:
    """Fill one chip after another, always with the core that has most of its routes there."""
    chips, totals = np.full(len(places), -1), np.asarray(links.sum(axis=1)).ravel() + entering + 1
    near = entering.copy()
    for number, chip in enumerate(places):
        if number and chip != places[number - 1]:
            near *= 1e-6  # a new chip begins beside the last
        core = int(np.where(chips < 0, near / totals, -1).argmax())
        chips[core] = chip
        near += _row(links, core)
    return chips


def _swapped(links: Any, entering: NDArray[np.float64], start: _Chips) -> _Chips:
    """Let two cores change places wherever that leaves fewer routes between chips."""
    chips, cores = start.copy(), np.arange(len(start))
    near = np.asarray(links @ np.eye(chips.max() + 1)[chips]).T.copy()  # chips × cores
    near[0] += entering
    for _ in range(_MOST_ROUNDS):
        before = chips.copy()
        for core in range(len(cores)):
            own, row = chips[core], _row(links, core)
            gains = near[chips, core] - near[own, core] + near[own] - near[chips, cores] - 2 * row
            if gains[other := int(gains.argmax())] > 0:
                moved = row - _row(links, other)
                near[own] -= moved
                near[chips[other]] += moved
                chips[core], chips[other] = chips[other], own
        if (chips == before).all():
            break
    return chips


def _row(links: Any, core: int) -> NDArray[np.float64]:
    row, part = np.zeros(links.shape[0]), slice(*links.indptr[core : core + 2])
    row[links.indices[part]] = links.data[part]
    return row
